"""Solve a problem that ends, and prove its bounds with as little slack as ``tol`` needs."""

from dataclasses import dataclass

import numpy as np

from rsmdp._types import EPS, Floats, Ints
from rsmdp.model._graph import Graph
from rsmdp.model._table import Table
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._options import WIDEST_ROUNDING, Monitor, allowed_gap
from rsmdp.solvers._transient import solve_transient, strict_solution
from rsmdp.solvers.total._ceiling import raise_to_ceiling


@dataclass
class Totals:
    """Values, bounds and rows on the nodes. A value that does not exist is NaN."""

    value: Floats
    lower: Floats
    upper: Floats
    rows: Ints
    finished: bool = False

    @classmethod
    def unknown(cls, table: Table) -> "Totals":
        value, lower, upper = (np.full(table.n_states, x) for x in (np.nan, -np.inf, np.inf))
        return cls(value, lower, upper, table.state_ptr[:-1].astype(np.int64))


def enclose(bellman: ExponentialBellman, monitor: Monitor, tol: float, scale: float) -> Totals:
    """Return the value of the best policy that ends, and bounds on the optimum.

    ``scale`` is the model's largest reward.
    """
    table, graph, unit = bellman.table, Graph(bellman.table), min(1.0, scale)
    found = solve_transient(bellman, monitor, 1e-4 * tol * unit)
    if scale == 0:
        return Totals(found.w, found.w, found.w, found.rows, True)
    totals = Totals.unknown(table)
    totals.value, totals.rows = found.w, found.rows
    # Nodes that can only end at no reward need no slack.
    idle = (table.rewards() == 0) & (table.successor == table.n_states - 1)
    over = np.logical_and.reduceat(idle, table.outcome_ptr[:-1])
    cyclic = graph.end_components()[1]
    noise = max(float(found.equation.noise(found.w, found.error)[0]), 1e-30 * unit)
    slack, least, size = (
        max(1e-3 * tol * unit, 4 * noise),
        1.5 * noise,
        np.abs(found.w).max() + unit,
    )
    circling = False
    while True:
        _bound_below(totals, bellman, monitor, slack, unit)
        start = np.where(
            np.isfinite(totals.lower), 3 * totals.value - 2 * totals.lower, totals.value
        )

        def try_ceiling(sweeps: float, start: Floats = start, slack: float = slack) -> None:
            work = sweeps * (table.n_outcomes + 100)
            if (
                w := raise_to_ceiling(bellman, graph, cyclic, start, slack, min(work, 1e9))
            ) is not None:
                totals.upper = np.minimum(totals.upper, w)

        def excess() -> float:
            totals.lower[over] = totals.upper[over] = totals.value[over] = 0
            return float(
                ((totals.upper - totals.lower) / allowed_gap(totals.value, tol, scale)).max()
            )

        # Sweeps that only raise are quick on plateaus; Newton's method on long, tied ways out.
        try_ceiling(300)
        if np.isinf(excess()) and not circling:
            if (above := strict_solution(bellman, monitor, slack, totals.value)) is not None:
                totals.upper = above.w
            elif circling := bool(cyclic[:-1].any()):
                # Cycles whose rewards cancel leave Tv = v with many solutions. A toll on every
                # step, lowered by stages, leads to the one that ends.
                for toll in (1e-2 * size, 1e-5 * size, 1e-8 * size, slack):
                    _bound_below(totals, bellman, monitor, toll, unit)
        if excess() > 1 and not circling and (slack <= least or np.isinf(excess())):
            try_ceiling(30_000)
        if excess() <= 1 or slack <= least:
            break
        slack = max(least, slack / min(4 * excess(), 1e3))
    totals.value = totals.value.clip(totals.lower, totals.upper)
    proven = np.where(np.isinf(totals.upper) & circling, totals.value, totals.upper)
    rounding = allowed_gap(totals.value, max(tol, WIDEST_ROUNDING), scale)
    totals.finished = bool((proven - totals.lower <= rounding).all())
    return totals


def _bound_below(
    totals: Totals, bellman: ExponentialBellman, monitor: Monitor, toll: float, unit: float
) -> None:
    """Adopt the best policy under a toll on every step, which favours policies that end soon."""
    if (below := strict_solution(bellman, monitor, -toll, totals.value)) is not None:
        totals.lower, totals.rows = below.w.copy(), below.rows
        totals.value = solve_transient(bellman.follow(below.rows), monitor, EPS * unit, below.w).w
