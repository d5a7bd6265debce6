"""The solution of the whole-return criterion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp._core import Bounded, Ints, check_indices
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions._report import report
from rsmdp.solutions._solution import Solution, check_rules, check_shapes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaticSolution(Solution):
    """The optimal risk of the whole return, with the start distribution inside the measure.

    Attributes:
        value: The optimum, which is also the ``start_value``.
        lower: The policy earns at least this, rounding included.
        upper: No policy earns more than this, whatever it remembers.
        policy: The plan. It is optimal as seen from time 0.
        horizon: The number of steps, or None for no end.
        discount: The discount factor.
        aversion: For EVaR, the aversion whose entropic policy this is; otherwise None.
        threshold: For expected shortfall and mean–ES, the return below which the policy counts
            a shortfall, which is a quantile of its return; otherwise None.
    """

    value: float
    lower: float
    upper: float
    policy: StaticPolicy
    horizon: int | None
    discount: float
    aversion: float | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(start_value=self.value, start_lower=self.lower, start_upper=self.upper)

    def _as_policy(self) -> Policy:
        return Policy.of_plan(self.policy)

    def _by_state(self) -> None:
        return None

    def _table(self) -> Iterator[Sequence[Any]]:
        """A row with a level applies once the accumulated reward has reached it."""
        plan, states, actions = self.policy, self.state_labels, self.action_labels
        result = {"start_value": self.value, "start_lower": self.lower, "start_upper": self.upper}
        if self.minimize:
            costs = self._shown(Bounded(self.value, self.lower, self.upper))
            result |= zip(
                ("start_cost", "start_cost_lower", "start_cost_upper"), costs, strict=True
            )
        yield "time", "state", "accumulated_from", "action", *result
        usual = self._decisions(actions).ravel()
        edges = np.searchsorted(plan.switch_cell, np.arange(len(usual) + 1))
        for cell, action in enumerate(usual):
            time, state = divmod(cell, len(states))
            yield time, states[state], None, action, *result.values()
            for k in range(edges[cell], edges[cell + 1]):
                switch = plan.switch_level[k], actions[plan.switch_action[k]]
                yield time, states[state], *switch, *result.values()

    def _n_decisions(self) -> int:
        return super()._n_decisions() + len(self.policy.switch_cell)

    def _report(self, rows: Ints) -> dict[str, np.ndarray]:
        """A row applies once the accumulated reward has reached its level; the last such counts."""
        titles = f"start_{self._shown_noun}", "start_lower", "start_upper"
        found = self._shown(Bounded(self.value, self.lower, self.upper))
        after = {name: np.full(len(rows), each) for name, each in zip(titles, found, strict=True)}
        return plan_report(self.policy, self, rows) | after

    def _check(self) -> None:
        check_plan(self.policy, self)
        super()._check()

    def __repr__(self) -> str:
        value = self._shown(Bounded(self.value, self.lower, self.upper)).value
        return self._repr(f"{self.measure} of the whole return, {self._shown_noun} {value:.8g}")


def plan_report(plan: StaticPolicy, solution: Solution, rows: Ints) -> dict[str, np.ndarray]:
    """Return these rows of a plan's decisions and switches."""
    size = len(solution.state_labels)
    usual = plan.actions.reshape(-1, *plan.actions.shape[2:])
    cells = np.append(np.arange(len(usual)), plan.switch_cell)
    order = np.argsort(cells, kind="stable")[rows]
    time, state = np.divmod(cells[order], size)
    rules, after = usual[cells[order]], {}
    if plan.uses_reward:
        rules = np.append(usual, plan.switch_action)[order]
        after["accumulated_from"] = np.append(np.full(len(usual), -np.inf), plan.switch_level)[
            order
        ]
    return report(solution._names, solution.terminal_states, {"time": time}, state, rules, after)


def check_plan(plan: StaticPolicy, solution: Any) -> None:
    """Raise `ValueError` unless a plan is whole, and fits its solution."""
    if plan.step is not None and not 0 < plan.step < np.inf:
        raise ValueError(f"the policy's step is {plan.step}")
    size, count = len(solution.state_labels), len(solution.action_labels)
    cell, level = plan.switch_cell, plan.switch_level
    check_rules(plan, "actions", (len(plan.actions), size), count)
    check_shapes(plan, (cell.size,), "switch_cell", "switch_level", "switch_action")
    if (plan.horizon, plan.discount) != (solution.horizon, solution.discount):
        raise ValueError("the policy's horizon or discount is not the solution's")
    if plan.horizon != 0 and not (plan.actions.size and (plan.horizon or 1) > 0):
        raise ValueError("the policy covers no step")
    check_indices("switch_cell", cell, plan.actions.size)
    check_indices("switch_action", plan.switch_action, count)
    if not ((cell[1:] > cell[:-1]) | ((cell[1:] == cell[:-1]) & (level[1:] >= level[:-1]))).all():
        raise ValueError("the policy's switches are out of order")
