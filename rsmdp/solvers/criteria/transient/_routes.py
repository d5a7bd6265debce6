"""The totals of a problem that ends, one strongly connected component at a time.

Compiled policy iteration solves nearly every component. Any other is offered to each of `ROUTES`
in turn, so that its trouble costs the rest of the model nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Bounded, Floats, Graph, Ints
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.solvers.algorithms import (
    Component,
    Components,
    HighPrecision,
    Monitor,
    by_components,
    tuning,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._route import Route
from rsmdp.solvers.criteria.transient._by_sweeps import Exits, bounds_by_sweeps
from rsmdp.solvers.criteria.transient._cutting import cut_out
from rsmdp.solvers.operators import bellman_operator

#: An aversion this near to the one at which a value becomes unbounded counts as having reached it.
CRITICAL = 2.5e-13
#: A lone component cannot be expected to do better than this, so a smaller tol asks for no more.
LEAST_TOL = 1e-11
# A component gets more digits if its bounds take more than this share of the relative gap allowed.
_SHARE_OF_TOL = 1 / 2


class RunawayError(Exception):
    """The values of a component ran away, so that many states are probably worth −inf."""


class ComponentTotals(NamedTuple):
    """Bounds and a policy.

    Attributes:
        found: All three are NaN at a state that leads to an unsolved one. In a component that
            failed by itself the upper bound is +inf, or −inf where a witness proves that.
        in_float64: Whether no component needed more digits.
    """

    found: Bounded[Floats]
    rows: Ints
    in_float64: bool


def totals_by_components(
    parts: Components,
    tolerance: Tolerance,
    monitor: Monitor,
    measure: RiskMeasure | None = None,
    *,
    patient: bool = False,
    stops_at_runaway: bool = False,
) -> ComponentTotals:
    """Solve under a measure that has a compiled form, by default the expectation.

    Unless ``patient``, little time goes to components that need more digits. If it
    ``stops_at_runaway``, it raises `RunawayError` before any slow route is spent on one.
    """
    measure = measure or Expectation()
    form = bellman_operator(measure, parts.table).compiled_form
    assert form is not None
    share = Tolerance(_SHARE_OF_TOL * max(tolerance.tol, LEAST_TOL), tolerance.unit)
    n_large = max(int((np.diff(parts.ptr) >= tuning.LARGE_COMPONENT).sum()), 1)
    search = _Search(measure, *form, share, n_large, monitor, patient, stops_at_runaway)

    step = *form, 1.0, 0.0
    found, rows = by_components(parts, step, monitor, search.rescue, share.tol / 2, share.unit)
    return ComponentTotals(found, rows, not search.took_more_digits)


@dataclass
class _Search:
    """What the routes share during one solve.

    Attributes:
        tolerance: What one component may add to the gap.
        n_large: How many components may be swept. Their gaps add up, so they divide ``tolerance``.
    """

    measure: RiskMeasure
    aversion: float
    tail: float
    tolerance: Tolerance
    n_large: int
    monitor: Monitor
    patient: bool
    stops_at_runaway: bool
    took_more_digits: bool = False
    _precise: HighPrecision | None = None

    def rescue(self, component: Component) -> None:
        if component.ran_away and self.stops_at_runaway:
            raise RunawayError
        for route in ROUTES:
            if not component.is_settled and route.applies(self, component):
                route.run(self, component)
        if np.isnan(component.upper[component.states[0]]) and not component.is_settled:
            component.upper[component.states] = np.inf

    def precise(self, arrays: Arrays) -> HighPrecision:
        """Return the one solver with more digits, whose budget all components share."""
        if self._precise is None:
            self._precise = HighPrecision(arrays) if self.patient else HighPrecision.briefly(arrays)
        return self._precise


def _sweep(search: _Search, component: Component) -> None:
    part = cut_out(component.arrays, component.states)
    inside, outside = np.split(part.states, [part.n_inside])
    places = np.arange(part.n_inside, len(part.states))
    exits = Exits(places, component.lower[outside], component.upper[outside])
    share = search.tolerance.tol / (tuning.ROOM_IN_TOL * search.n_large)
    tolerance = Tolerance(share, search.tolerance.unit)

    found = bounds_by_sweeps(part.table, search.measure, exits, tolerance, search.monitor)
    if found is None:
        return
    if found.lost.any():
        component.mark_lost(part.states[found.lost])
        return
    lower, upper = found.lower[: part.n_inside], found.upper[: part.n_inside]
    component.adopt(inside, lower, upper, part.original_rows(found.rows))


def _eliminate(_: _Search, component: Component) -> None:
    component.eliminate_at_length()


def _use_more_digits(search: _Search, component: Component) -> None:
    """A value on the very edge of divergence counts as unbounded, whatever digits may say."""
    precise = search.precise(component.arrays)
    states = component.states
    if not (component.has_policy or search.patient) or not precise.can_afford(states):
        return
    if not component.has_policy and not _head_for_exits(component):
        return

    rows = component.rows
    if search.aversion and not precise.is_finite(search.aversion * (1 + CRITICAL), states, rows):
        return
    lower, upper = component.lower, component.upper
    if precise.total(search.aversion, search.tolerance.tol, states, lower, upper, rows):
        component.adopt(states, lower[states], upper[states], rows[states])
        search.took_more_digits = True


def _head_for_exits(component: Component) -> bool:
    """Take a policy that surely leaves, if there is one.

    Beside a way out that takes 10¹⁵ steps, float64 takes idling for ever to be cheaper.
    """
    part = cut_out(component.arrays, component.states)
    exits = np.arange(part.n_inside, len(part.states))
    reached, rows = Graph(part.table).backward_search(exits, np.zeros(len(exits)))
    if (reached < 0).any():
        return False
    component.rows[part.states[: part.n_inside]] = part.original_rows(rows)
    return True


#: Each has a budget of its own: `PolicySteps`, `solve_chain` and `HighPrecision` keep them.
ROUTES: tuple[Route[[_Search, Component], None], ...] = (
    Route(_sweep, lambda _, component: component.was_cut_short),
    Route(_eliminate, lambda _, component: component.was_cut_short),
    Route(_use_more_digits, lambda search, _: search.tail == 1),
)
