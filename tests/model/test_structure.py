"""Classes, end components and periods, against matrix powers and subsets."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tests.solvers.models import from_rows, garnet
from tests.solvers.oracles import FAMILIES, is_irreducible, random_model, restarted


def as_sets(arrays):
    return {frozenset(each.tolist()) for each in arrays}


@pytest.mark.parametrize("family", FAMILIES)
def test_small_models(family):
    for seed in range(30):
        mdp = random_model(seed, family)
        size, structure = mdp.n_states, mdp.structure()
        rows = [(s, {t for _, t, _ in restarted(mdp, s, a)}) for s, a in np.argwhere(mdp.available)]

        def edges(rows, size=size):
            return np.array(
                [
                    [any(s == u and t in to for u, to in rows) for t in range(size)]
                    for s in range(size)
                ]
            )

        powers = [np.linalg.matrix_power(edges(rows), n) for n in range(3 * size)]
        reach = np.any(powers, axis=0)
        assert as_sets(structure.classes) == as_sets(map(np.flatnonzero, reach & reach.T))
        for members, closed, period in zip(
            structure.classes, structure.closed, structure.periods, strict=True
        ):
            assert closed == (reach[members[0]].sum() == len(members))
            assert period == math.gcd(
                *(n for n, power in enumerate(powers) if power.diagonal()[members].any())
            )
        stayable = []
        for count in range(1, size + 1):
            for members in map(list, itertools.combinations(range(size), count)):
                inner = edges([row for row in rows if row[1] <= set(members)])[members][:, members]
                if inner.any() and is_irreducible(inner):
                    stayable.append(frozenset(members))
        largest = {each for each in stayable if not any(each < other for other in stayable)}
        assert as_sets(structure.end_components) == largest
        assert set(structure.transient) == set(range(size)).difference(*largest)


def test_a_large_dense_graph():
    mdp = garnet(5000, traps=[0, 1])
    state, _, after, p, *_ = mdp.to_outcomes()
    label = connected_components(sparse.csr_array((p, (state, after))), connection="strong")[1]
    assert as_sets(mdp.structure().classes) == as_sets(
        np.flatnonzero(label == k) for k in set(label)
    )


def test_it_reads_well():
    rows = [(0, 0, 1, 0.5, 0), (0, 0, 3, 0.5, 0), (1, 0, 2, 1, 0), (2, 0, 1, 1, 0), (3, 0, 3, 1, 0)]
    assert str(
        from_rows(rows, state_labels=["start", "day", "night", "end"]).structure()
    ).splitlines() == [
        "4 states in 3 communicating classes (2 closed)",
        "  {start}: can be left, no cycle",
        "  {day, night}: closed, period 2",
        "  {end}: closed, aperiodic",
        "2 end components, where a policy can stay",
        "  {day, night}",
        "  {end}",
        "Transient under every policy: {start}",
        "The gain may depend on the start.",
    ]


def test_a_large_model_prints_briefly():
    assert len(str(from_rows([(s, 0, s, 1, 0) for s in range(5000)]).structure())) < 600
