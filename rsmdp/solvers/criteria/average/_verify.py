"""Check the bounds of a long-run solution from its certificate, without iterating.

The certificate gives each state a *level*, which bounds its gain, and a *potential* ``w``. A bound
holds if no path that counts can cross to the wrong side of a level, and every set of states in
which the process can linger has residuals ``measure[r + w(s′)] − w(s)`` on the right side of its
level. The lower bound is checked on the policy's rows, the upper bound on all rows.
"""

from functools import partial

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table, owners
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, table_of
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.algorithms import HighPrecision, Monitor
from rsmdp.solvers.criteria._checking import counted_residuals, rows_of_rule, summing_error
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._neutral import neutral_gains
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.linalg import eliminate
from rsmdp.solvers.operators import EntropicOperator, aversion_of, with_restart

# Solving again this much finer than the narrowest claim fits in the room that the solver left.
_FINER = 16


def verify_gains(mdp: MDP, measure: RiskMeasure, solution: AverageSolution) -> bool:
    """Return whether the certificate proves the solution's bounds."""
    size = mdp.n_states
    table, restart = with_restart(table_of(mdp), mdp.initial, measure)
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
    rows = rows_of_rule(table, policy)
    if rows is None:
        return False
    gap = float((claims[1] - claims[0]).min())
    sides = zip((-1, 1), (table.follow(rows), table), levels, potentials, claims, strict=True)
    with np.errstate(all="ignore"):  # A forged certificate may overflow, which fails every test.
        return all(
            (side * ((claim - level[0, :size]) - level[1, :size]) >= 0).all()
            and _holds(part, restart, measure, side, level, np.array([shaping, w]), gap)
            for side, part, level, w, claim in sides
        )


def _holds(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    side: int,
    level: Floats,
    w: Floats,
    gap: float,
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
    if table.ambiguity is not None:
        return False
    if aversion == 0:  # The level must hold on average.
        sizes = np.add.reduceat(table.probability * np.abs(steps).sum(axis=0), starts)
        drift = np.add.reduceat(table.probability * crossing, starts)
        if not (drift + summing_error(table.row_ptr) * EPS * sizes <= 0).all():
            return _holds_when_solved_again(table, restart, side, level, gap)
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


def _holds_when_solved_again(
    table: Table, restart: int, side: int, level: Floats, gap: float
) -> bool:
    """The way to the end components may take too long for any level in two floats."""
    accuracy = Accuracy(
        Tolerance(max(gap / _FINER, EPS * table.largest_reward), 1.0), table.largest_reward, 1.0
    )
    problem = GainProblem(EntropicOperator(table, 0.0), restart, accuracy, Monitor())
    bound = neutral_gains(problem, np.zeros(table.n_states)).interval()[side > 0]
    return bool((side * ((bound - level[0]) - level[1]) <= 0).all())


def _class_holds(table: Table, rows: Ints, restart: int, side: int, level: Floats) -> bool:
    """An end component may mix too slowly for any potential in float64; work out its gain."""
    part = table.select_rows(rows)
    states = np.unique(part.row_state)
    first, size = part.state_ptr[states], part.largest_reward

    def excess(gain: float) -> float:
        return float((side * ((gain - level[0, states]) - level[1, states])).max())

    exact = eliminate(part, first, restart) if len(rows) == len(states) else None
    if exact:
        least, most = sorted([excess(exact.low), excess(exact.high)])
        if most <= 0 or least >= 0:  # Only a level between the two needs more digits.
            return most <= 0
    found = HighPrecision(part.arrays).gain(states, first, restart, EPS * size)
    return found is not None and excess(found[1] if side > 0 else found[0]) <= 0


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
    residual, error = counted_residuals(table, lingers, counted, steps, measure)
    excess = side * ((residual - level[0, state]) - level[1, state]) + error
    instant = state == restart
    if instant.any():  # A restart takes no time, so the step before pays.
        owed = max(0.0, (side * residual + error)[instant][0])
        excess = np.where(instant, 0, excess + owed * (label[state] == label[restart]))
    return state[~(excess <= 0)]
