"""Read what a solution within limits on costs claims, as goals.

The policy's reward and each of its costs are bounded on the chain of following it. The upper bound
is Lagrange's: at prices of the right signs, no policy within the limits earns more than the best
mean of ``reward − Σ price · cost``, plus ``Σ price · limit`` (Altman, 1999, chapter 3).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, internals, pointers
from rsmdp.checking._claims import SIDES, check_start_value, checked_policy, with_free_cycles_unpaid
from rsmdp.checking._goals import (
    AverageGoal,
    DiscountedGoal,
    EndingGoal,
    Goal,
    HorizonGoal,
    TotalGoal,
)
from rsmdp.checking._numbers import outward
from rsmdp.checking._process import Process, outcomes_of, process_of
from rsmdp.checking._verdict import Objection
from rsmdp.measures import Expectation, RiskMeasure, aversion_of
from rsmdp.model import Model, ModelKind, changed, table_of, with_sink
from rsmdp.policies import Policy
from rsmdp.solutions import ALL_POLICIES, THIS_POLICY, ConstrainedSolution

#: A limit counts as met within this share of its scale, which is what the default tol allows.
LIMIT_ROUNDING = 1e-8
#: A reported cost has no bounds of its own. It must be right to this share of its scale.
COST_ACCURACY = 1e-4
# A cost's scale is its size, but at least this share of the most that one step pays.
_LEAST_SCALE = 1e-3
_KINDS: dict[str, Callable[..., Goal]] = {
    "average": AverageGoal,
    "discounted": DiscountedGoal,
    "total": TotalGoal,
}


def goals_within_limits(
    model: Model, measure: RiskMeasure, solution: ConstrainedSolution
) -> Iterator[Goal]:
    """Check the claims that need no witness, and yield the others."""
    record = internals(model)
    if record.kind != ModelKind.PLAIN or aversion_of(measure) != 0:
        raise Objection("a solution within limits", "is for the mean of a plain model")
    named = {*solution.costs, *solution.limits, *(solution.at_least or ())}
    if not named <= record.costs.keys():
        raise Objection("the model", f"has no cost {min(named - record.costs.keys())!r}")
    check_start_value(solution)
    if solution.converged and solution.upper - solution.lower == np.inf:
        raise Objection("converged, so upper − lower < ∞")
    policy = checked_policy(model, solution)
    rewards = record.table.rewards()

    yield _of_policy(model, solution, policy, rewards, "lower", -1, solution.lower)
    if solution.bounds_cover == THIS_POLICY:
        yield _of_policy(model, solution, policy, rewards, "upper", 1, solution.upper)
    elif solution.upper < np.inf:
        yield _of_all_policies(model, solution)
    for number, name in enumerate(sorted(named)):
        for end, side in SIDES.items():
            bound = _bound_on_cost(solution, name, record.costs[name], side)
            label = f"{end}_of_cost_{number}"
            if np.isfinite(bound):
                goal = _of_policy(model, solution, policy, record.costs[name], label, side, bound)
                yield replace(goal, subject=f"the policy's expected {name!r}")


def _bound_on_cost(solution: ConstrainedSolution, name: str, cost: Floats, side: int) -> float:
    """Return the closest bound on one side that the limits and the reported cost imply."""
    limits = solution.limits if side > 0 else solution.at_least or {}
    claims = [(solution.costs.get(name), COST_ACCURACY)]
    if solution.lower > -np.inf:  # Otherwise no policy within the limits was found.
        claims.append((limits.get(name), LIMIT_ROUNDING))
    least_scale = _LEAST_SCALE * float(np.abs(cost).max())
    bounds = [
        side * claim + share * max(abs(claim), least_scale)
        for claim, share in claims
        if claim is not None and np.isfinite(claim)
    ]
    return side * min(bounds, default=np.inf)


def _paying(model: Model, amounts: Floats) -> Model:
    table = table_of(model)
    paid = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=amounts)
    return changed(model, table=paid, costs={})


def _of_policy(
    model: Model,
    solution: ConstrainedSolution,
    policy: Policy,
    amounts: Floats,
    name: str,
    side: int,
    bound: float,
) -> Goal:
    paying = _paying(model, amounts)

    def chain_at(time: int) -> Process:
        restarts = solution.over == "average"
        chains = [
            process_of(
                paying,
                Expectation(),
                discount=solution.discount,
                restarts=restarts,
                rule=part.rule(time),
            )
            for _, part in policy.parts
        ]
        return _side_by_side(chains, [weight for weight, _ in policy.parts])

    goal = _goal(solution, chain_at, name, side, bound)
    return replace(goal, subject="the policy's expected reward")


def _side_by_side(chains: list[Process], weights: list[float]) -> Process:
    """Return one process with the states of all chains, which starts in each with its weight."""
    if len(chains) == 1:
        return chains[0]
    tables = [chain.table for chain in chains]
    first_state = pointers([table.n_states for table in tables])
    size = int(first_state[-1])
    table = Table(
        state_ptr=np.arange(size + 1),
        row_action=np.zeros(size, int),
        row_ptr=pointers(np.concatenate([np.diff(each.row_ptr) for each in tables])),
        successor=np.concatenate(
            [t.successor + at for t, at in zip(tables, first_state, strict=False)]
        ),
        probability=np.concatenate([each.probability for each in tables]),
        row_reward=np.zeros(size),
        outcome_reward=np.concatenate([each.rewards() for each in tables]),
    )
    starts = [
        w * chain.table.padded(chain.initial) for w, chain in zip(weights, chains, strict=True)
    ]
    durations = None
    if any(chain.restart >= 0 for chain in chains):  # Several restarts, none of which takes time.
        durations = (
            np.concatenate([chain.table.sources() != chain.restart for chain in chains]) * 1.0
        )
    return Process(table, Expectation(), np.concatenate(starts), chains[0].discount, -1, durations)


def _goal(
    solution: ConstrainedSolution,
    process_at: Callable[[int], Process],
    name: str,
    side: int,
    bound: float,
) -> Goal:
    """Return the goal of a bound on the value from the start alone, over all rows."""
    process = process_at(0)
    rows = np.arange(process.table.n_rows)
    size = process.table.n_states
    if solution.horizon is None:
        if solution.over == "total":
            process = with_free_cycles_unpaid(process)
        if solution.over != "discounted":
            rows = np.flatnonzero(_reached(process.table, process.initial, rows >= 0))
        claim = np.full(size, side * np.inf)
        kind = _KINDS[solution.over]
        return kind(name=name, side=side, process=process, rows=rows, claim=claim, start=bound)

    def step_at(time: int) -> tuple[Process, Ints]:
        step = process_at(time)
        return step, np.arange(step.table.n_rows)

    size = len(process.initial)
    return HorizonGoal(
        name=name,
        side=side,
        process=process,
        rows=rows,
        claim=np.broadcast_to(side * np.inf, (solution.horizon + 1, size)),
        start=bound,
        step_at=step_at,
        last=np.zeros(size),
    )


def _of_all_policies(model: Model, solution: ConstrainedSolution) -> Goal:
    record = internals(model)
    priced = record.table.rewards()
    allowance = Fraction(solution.upper) if solution.upper > -np.inf else Fraction(-1e308)
    for name, price in (solution.bound_prices or solution.prices).items():
        limits = solution.limits if price > 0 else solution.at_least or {}
        if price and not (name in limits and np.isfinite(price * limits[name])):
            raise Objection(f"the price of {name!r}", "has a sign that none of its limits allows")
        if price:
            charge = price * record.costs[name]
            priced = outward(priced - charge, np.abs(priced) * (charge != 0) + np.abs(charge), 1)
            allowance -= Fraction(price) * Fraction(limits[name])
    bound = float(allowance)
    if bound > allowance:
        bound = float(np.nextafter(bound, -np.inf))

    @lru_cache(1)
    def whole() -> Process:
        restarts = solution.over == "average"
        paying = _paying(model, priced)
        return process_of(paying, Expectation(), discount=solution.discount, restarts=restarts)

    goal = _goal(solution, lambda _: whole(), "upper", 1, bound)
    if solution.over == "total":
        limited = [record.costs[name] for name in {*solution.limits, *(solution.at_least or ())}]
        may_end, resting = _rows_that_may_end(record.table, limited)
        rows = np.flatnonzero(_reached(goal.process.table, model.initial, may_end))
        if solution.bounds_cover == ALL_POLICIES:
            _check_circling_is_useless(model, solution)
        goal = EndingGoal(**vars(replace(goal, rows=rows)), resting=resting)
    return replace(goal, subject="the best mean of reward − Σ price · (cost − limit)")


def _reached(table: Table, initial: Floats, alive: Bools) -> Bools:
    """Mark the ``alive`` rows to which such rows can lead from the start. No others bear on it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    _, outcomes, source = outcomes_of(table, np.flatnonzero(alive))
    edges = source.astype(np.int32), table.successor[outcomes].astype(np.int32)
    moves = csr_array((np.ones(len(source)), edges), shape=(table.n_states, table.n_states))
    steps = dijkstra(moves, indices=np.flatnonzero(initial), unweighted=True, min_only=True)
    return alive & np.isfinite(steps)[table.row_state]


def _check_circling_is_useless(model: Model, solution: ConstrainedSolution) -> None:
    """Circling for ever must break a limit, or lose without bound, or pay nothing."""
    record = internals(model)
    table = with_sink(record.table)
    graph = Graph(table)
    _, circles = graph.end_components(_reached(table, model.initial, np.ones(table.n_rows, bool)))

    def means(amounts: Floats) -> Floats:
        by_row = np.add.reduceat(record.table.probability * amounts, record.table.row_ptr[:-1])
        return np.append(by_row, np.zeros(table.n_rows - len(by_row)))

    costs = np.zeros((1, table.n_rows))
    for sign, limits in ((1, solution.limits), (-1, solution.at_least or {})):
        costs = np.vstack([costs, *(sign * means(record.costs[name]) for name in limits)])
    _, is_free = graph.end_components(circles & ~costs.any(axis=0))
    helps = (circles & (costs < 0).any(axis=0)) | (is_free & (means(record.table.rewards()) > 0))
    if helps.any():
        row = int(helps.argmax())
        finding = "speaks of all policies, but one that never ends may earn more"
        raise Objection(
            "bounds_cover", finding, int(table.row_state[row]), int(table.row_action[row])
        )


def _rows_that_may_end(table: Table, costs: list[Floats]) -> tuple[Bools, Bools]:
    """Mark the rows after which a policy can surely end or rest, and where it can rest."""
    closed = with_sink(table)
    is_paid = np.any([table.rewards(), *costs], axis=0)
    is_free = np.ones(closed.n_rows, bool)
    is_free[: table.n_rows] = ~np.logical_or.reduceat(is_paid, table.row_ptr[:-1])
    graph = Graph(closed)
    resting = graph.end_components(is_free)[0] >= 0
    alive = np.ones(closed.n_rows, bool)
    while True:
        may_end = graph.reaches(resting, alive)
        safe = alive & (graph.successor_range(may_end.astype(float))[0] > 0)
        if np.array_equal(safe, alive):
            return alive, resting
        alive = safe
