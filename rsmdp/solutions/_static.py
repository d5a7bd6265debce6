"""The solution of the whole-return criterion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bounded, Ints
from rsmdp.policies import Policy, StaticPolicy
from rsmdp.solutions._checks import check_plan
from rsmdp.solutions._report import Report, plan_report
from rsmdp.solutions._solution import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaticSolution(Solution):
    """The optimal risk of the whole return, with the start distribution inside the measure.

    Attributes:
        value: The optimum, or from `evaluate` the policy's value. It is also the ``start_value``.
        lower: The policy earns at least this, rounding included.
        upper: No policy earns more than this, whatever it remembers. From `evaluate`, this
            policy does not.
        policy: The plan. It is optimal as seen from time 0.
        horizon: The number of steps, or None for no end.
        discount: The discount factor.
        aversion: For EVaR, the aversion whose entropic policy this is; otherwise None.
        threshold: For expected shortfall and mean–ES, the return below which the policy counts
            a shortfall, which is a quantile of its return; otherwise None. `evaluate` may leave
            this and ``aversion`` None.
        cut_off: The chance that an episode of the policy is still going on at the horizon, on a
            model whose episodes can end. It is None unless that is enough to matter to the measure.
    """

    value: float
    lower: float
    upper: float
    policy: StaticPolicy
    horizon: int | None
    discount: float
    aversion: float | None = None
    threshold: float | None = None
    cut_off: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(start_value=self.value, start_lower=self.lower, start_upper=self.upper)

    def _as_policy(self) -> Policy:
        return Policy.of_plan(self.policy)

    def _by_state(self) -> None:
        return None

    def _shown_value(self) -> Bounded[float]:
        return self._shown(Bounded(self.value, self.lower, self.upper))

    def _table(self) -> Iterator[Sequence[object]]:
        """A row with a level applies once the accumulated reward has reached it."""
        figures = {"start_value": self.value, "start_lower": self.lower, "start_upper": self.upper}
        if self.minimize:
            cost = self._shown_value()
            figures["start_cost"] = cost.value
            figures["start_cost_lower"] = cost.lower
            figures["start_cost_upper"] = cost.upper
        yield "time", "state", "accumulated_from", "action", *figures

        plan = self.policy
        usual = self._decisions(self.action_labels).ravel()
        switch_ptr = np.searchsorted(plan.switch_cell, np.arange(len(usual) + 1))
        for cell, usual_action in enumerate(usual):
            time, index = divmod(cell, len(self.state_labels))
            state = self.state_labels[index]
            yield time, state, None, usual_action, *figures.values()
            for switch in range(switch_ptr[cell], switch_ptr[cell + 1]):
                action = self.action_labels[plan.switch_action[switch]]
                yield time, state, plan.switch_level[switch], action, *figures.values()

    def _n_decisions(self) -> int:
        return super()._n_decisions() + len(self.policy.switch_cell)

    def _report(self, rows: Ints) -> Report:
        """A row applies once the accumulated reward has reached its level; the last such counts."""
        shown = self._shown_value()
        figures = {
            f"start_{self._shown_noun}": np.full(len(rows), shown.value),
            "start_lower": np.full(len(rows), shown.lower),
            "start_upper": np.full(len(rows), shown.upper),
        }
        return plan_report(self.policy, self._names, self.terminal_states, rows) | figures

    def _check(self) -> None:
        check_plan(self.policy, self._names, self.horizon, self.discount)
        super()._check()

    def __repr__(self) -> str:
        value = self._shown_value().value
        text = f"{self.measure} of the whole return, {self._shown_noun} {value:.8g}"
        if self.cut_off is not None:
            text += f", the horizon cuts off {100 * self.cut_off:.3g}% of episodes"
        return self._repr(text)
