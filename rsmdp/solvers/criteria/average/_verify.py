"""Check the bounds of a long-run solution from its certificate, without iterating.

The certificate gives each state a *level*, which bounds its gain, and a *potential* ``w``. A bound
holds if no path that counts can cross to the wrong side of a level, and every set of states in
which the process can linger has residuals ``measure[r + w(s′)] − w(s)`` on the right side of its
level. The lower bound is checked on the policy's rows, the upper bound on all rows.
"""

from functools import partial

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table, owners, pointers
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.linalg import eliminate
from rsmdp.solvers.operators import aversion_of, with_restart


def verify_gains(mdp: MDP, measure: RiskMeasure, solution: AverageSolution) -> bool:
    """Return whether the certificate proves the solution's bounds."""
    size, (table, restart) = mdp.n_states, with_restart(mdp._table, mdp.initial, measure)
    proof, policy = solution.certificate, np.asarray(solution.policy)
    levels = [np.asarray(proof.lower_level), np.asarray(proof.upper_level)]
    potentials = [np.asarray(proof.lower_potential), np.asarray(proof.upper_potential)]
    shaping = np.zeros(table.n_states) if proof.shaping is None else np.asarray(proof.shaping)
    claims = [np.asarray(solution.lower), np.asarray(solution.upper)]
    if not (
        all(np.shape(each) == (size,) for each in [*claims, policy, solution.gain])
        and all(each.shape == (2, table.n_states) and np.isfinite(each).all() for each in levels)
        and all(
            w.shape == (table.n_states,) and np.isfinite(w).all() for w in [*potentials, shaping]
        )
        and ((claims[0] <= solution.gain) & (solution.gain <= claims[1])).all()
    ):
        return False
    actions = table.padded(policy)
    if ((rows := table.find_rows(np.arange(table.n_states), actions)) < 0).any():
        return False
    sides = zip((-1, 1), (table.follow(rows), table), levels, potentials, claims, strict=True)
    with np.errstate(all="ignore"):  # A forged certificate may overflow, which fails every test.
        return all(
            (side * ((claim - level[0, :size]) - level[1, :size]) >= 0).all()
            and _holds(part, restart, measure, side, level, np.array([shaping, w]))
            for side, part, level, w, claim in sides
        )


def _holds(
    table: Table, restart: int, measure: RiskMeasure, side: int, level: Floats, w: Floats
) -> bool:
    """Check one bound: the upper if ``side`` is 1, the lower if it is -1."""
    aversion, graph, starts = aversion_of(measure), Graph(table), table.row_ptr[:-1]
    source = table.sources()
    steps = level[:, table.successor] - level[:, source]
    crossing = side * steps.sum(axis=0)  # Positive where an outcome goes beyond the bound.
    check = partial(_failing_states, table, restart, measure, side, level, w)
    if (
        not steps.any()
        and not check(np.zeros(table.n_states, int), np.ones(table.n_rows, bool)).size
    ):
        return True  # No outcome changes the level, and every row is on the right side of it.
    if aversion == 0:  # The level must hold on average.
        sizes = np.add.reduceat(table.probability * np.abs(steps).sum(axis=0), starts)
        drift = np.add.reduceat(table.probability * crossing, starts)
        if not (drift + _terms(table.row_ptr) * EPS * sizes <= 0).all():
            return False
        label, lingers = graph.end_components()
        doubted = np.unique(label[check(label, lingers)])
        classes = (np.flatnonzero(lingers & (label[table.row_state] == each)) for each in doubted)
        return all(_class_holds(table, rows, restart, side, level) for rows in classes)
    if aversion is None or level[1].any():
        return False
    if side * aversion < 0:  # The dominant path works against the bound: every outcome counts.
        if (crossing > 0).any():
            return False
        label = graph.strong_components()
        lingers = graph.count_inside(label) > 0
    else:  # The dominant path works for the bound: one outcome of each row is enough.
        best = np.minimum.reduceat(crossing, starts)
        if (best > 0).any():
            return False
        label, lingers = graph.end_components(
            best == 0, np.unique(level[0], return_inverse=True)[1]
        )
    return not check(label, lingers).size


def _class_holds(table: Table, rows: Ints, restart: int, side: int, level: Floats) -> bool:
    """A class with one row a state may mix too slowly for any potential; work out its gain."""
    states = table.row_state[rows]
    exact = eliminate(table, rows, restart) if np.diff(states).all() else None
    if exact is None:
        return False
    gain = exact.high if side > 0 else exact.low
    return bool((side * ((gain - level[0, states]) - level[1, states]) <= 0).all())


def _failing_states(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    side: int,
    level: Floats,
    w: Floats,
    label: Ints,
    lingers: Bools,
) -> Ints:
    """Check the rows in ``lingers``, counting the outcomes that keep the state's ``label``."""
    source = table.sources()
    counted = lingers[owners(table.row_ptr)] & (label[table.successor] == label[source])
    state = table.row_state[lingers]
    steps = w[:, table.successor[counted]] - w[:, source[counted]]
    residual, error = _residuals(table, lingers, counted, steps, measure)
    excess = side * ((residual - level[0, state]) - level[1, state]) + error
    if (instant := state == restart).any():  # A restart takes no time, so the step before pays.
        owed = max(0.0, (side * residual + error)[instant][0])
        excess = np.where(instant, 0, excess + owed * (label[state] == label[restart]))
    return state[~(excess <= 0)]


def _residuals(
    table: Table, rows: Bools, counted: Bools, steps: Floats, measure: RiskMeasure
) -> tuple[Floats, Floats]:
    """Return the residual of each chosen row over its counted outcomes, and its error bound."""
    aversion, all_starts = aversion_of(measure), table.row_ptr[:-1]
    ptr = pointers(np.add.reduceat(counted, all_starts, dtype=int)[rows])
    starts, row, terms = ptr[:-1], owners(ptr), _terms(ptr)
    paid = table.outcome_reward[counted] if table.outcome_reward.size else np.zeros(len(row))
    x, p = (paid + steps[0]) + steps[1], table.probability[counted]
    kept, inputs = np.add.reduceat(p, starts), np.abs(paid) + np.abs(steps[0])
    if aversion is None:
        value = measure._values(x, p, ptr)
        size = np.maximum.reduceat(np.abs(x), starts)
        error = size * ((np.diff(ptr) + 4) * EPS + measure._accuracy)
        inputs = np.maximum.reduceat(inputs, starts)
    elif aversion == 0:
        value = np.add.reduceat(p * x, starts) / kept
        error = terms * EPS * np.add.reduceat(p * np.abs(x), starts)
        inputs = np.add.reduceat(p * inputs, starts)
    else:
        extreme = (np.minimum if aversion > 0 else np.maximum).reduceat(x, starts)
        exponent = -aversion * (x - extreme[row])
        spread = -np.minimum.reduceat(exponent, starts)
        near = np.log1p(np.add.reduceat(p * np.expm1(exponent), starts) / kept) / -aversion
        tilted = p * np.exp(exponent)
        total = np.add.reduceat(tilted, starts)
        far, inputs = (
            np.log(total / kept) / -aversion,
            np.add.reduceat(tilted * inputs, starts) / total,
        )
        mean = np.add.reduceat(p * (x - extreme[row]), starts) / kept
        rest = np.select([spread < 1e-17, spread <= 1], [mean, near], far)
        lost = np.add.reduceat(table.probability * ~counted, all_starts)[rows]
        surprise = np.where(kept > 1e-300, np.log1p(lost / kept), np.log(lost) - np.log(kept))
        leak = (surprise / aversion).clip(-1e200, 1e200)
        value = extreme + rest + leak
        size = np.abs(rest) + np.where(spread > 1, 1 / abs(aversion), 0)
        error = EPS * (
            terms * size + 2 * np.abs(extreme) + _terms(table.row_ptr)[rows] * np.abs(leak)
        )
    value += table.row_reward[rows]
    return value, error + 2 * EPS * (np.abs(value) + inputs)


def _terms(ptr: Ints) -> Ints:
    """Bound the relative error of each segment's pairwise sum, in units of `EPS`."""
    return np.minimum(np.diff(ptr), 40) + 4
