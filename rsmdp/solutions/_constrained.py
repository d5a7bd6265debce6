"""The solution of a problem with limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bounded, Ints, pointers
from rsmdp._labels import printable
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solutions._solution import Solution, check_rules
from rsmdp.solutions._static import check_plan, plan_report

#: The criteria under which limits can be set.
FAMILIES = ("average", "discounted", "horizon", "total")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConstrainedSolution(Solution):
    """The best mean from the start, within limits. It is also what `evaluate` gives for a mixture.

    Attributes:
        value: The policy's expected reward; in the long run, per step.
        lower: The policy earns at least this.
        upper: No policy that meets the limits earns more than this, whatever it remembers.
        policy: (S, A) probabilities, or (H, S, A) with a horizon. It is a `MixedPolicy` under a
            limit on risk, and where no such probabilities were found to attain the optimum.
        over: How rewards and costs add up: ``"average"``, ``"discounted"``, ``"horizon"`` or
            ``"total"``.
        horizon: The number of steps, or None for no end.
        discount: The discount factor.
        limits: The limit on each cost.
        costs: The policy's expectation of each of the model's further costs.
        prices: For each limit, the value that one more unit of it would add.
        risk_measure: The measure of the whole return that is limited or minimised, as text.
        risk_limit: The limit on its risk.
        risk: The policy's risk. On a grid of returns, a bound from above.
        risk_price: The value that one more unit of risk would add; for value-at-risk, one more
            unit of its ``tail``.
        least_risk: If the risk was minimised, a bound from below on that of any policy.
    """

    value: float
    lower: float
    upper: float
    policy: NDArray[Any] | MixedPolicy
    over: str
    horizon: int | None
    discount: float
    limits: dict[str, float]
    costs: dict[str, float]
    prices: dict[str, float]
    risk_measure: str | None = None
    risk_limit: float | None = None
    risk: float | None = None
    risk_price: float | None = None
    least_risk: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(start_value=self.value, start_lower=self.lower, start_upper=self.upper)

    def _as_policy(self) -> Policy:
        if isinstance(self.policy, MixedPolicy):
            return Policy.of_plan(self.policy)
        return Policy(
            self.policy if self.policy.ndim == 3 else self.policy[None], self.horizon, self.discount
        )

    def _by_state(self) -> None:
        return None

    def _sizes(self) -> list[int]:
        plans = self._as_policy().as_mixed().plans
        return [
            len(plan.actions) * len(self.state_labels) + len(plan.switch_cell) for plan in plans
        ]

    def _n_decisions(self) -> int:
        return sum(self._sizes())

    def _report(self, rows: Ints) -> dict[str, np.ndarray]:
        """A mixture lists its plans in turn, each with its chance."""
        mixed, edges = self._as_policy().as_mixed(), pointers(self._sizes())
        parts = []
        for k, plan in enumerate(mixed.plans):
            own = rows[(rows >= edges[k]) & (rows < edges[k + 1])] - edges[k]
            part = plan_report(plan, self, own)
            if all(len(each.actions) == 1 for each in mixed.plans) and self.horizon is None:
                del part["time"]
            if any(each.uses_reward for each in mixed.plans):
                part.setdefault("accumulated_from", np.full(len(own), -np.inf))
            chance = {"plan": np.full(len(own), k), "chance": np.full(len(own), mixed.weights[k])}
            parts.append(chance | part if len(mixed.plans) > 1 else part)
        return {
            name: np.concatenate([part[name] for part in parts])
            for name in parts[0]
            if all(name in part for part in parts)
        }

    def _table(self) -> Iterator[Sequence[Any]]:
        """A random decision has a row for each action, with its probability."""
        columns = self._report(np.arange(self._n_decisions()))
        actions = columns.pop("action").tolist()
        yield [*columns, "action", "probability"]
        for action, *cells in zip(
            actions, *(each.tolist() for each in columns.values()), strict=True
        ):
            for choice in action.items() if isinstance(action, dict) else [(action, 1.0)]:
                yield *cells, *choice

    def _check(self) -> None:
        if self.over not in FAMILIES:
            raise ValueError(f"over is {self.over[:40]!r}")
        if isinstance(self.policy, MixedPolicy):
            for plan in self.policy.plans:
                check_plan(plan, self)
        else:
            times = () if self.horizon is None else (self.horizon,)
            check_rules(self, "policy", (*times, len(self.state_labels)), len(self.action_labels))
        super()._check()

    def __repr__(self) -> str:
        value = self._shown(Bounded(self.value, self.lower, self.upper)).value
        parts = [f"{self.measure} {self._shown_noun} {value:.8g}".removeprefix("Expectation() ")]
        for name, cost in self.costs.items():
            parts.append(
                f"{printable(name)} {cost:.6g}"
                + (f" of {self.limits[name]:.6g}" if name in self.limits else "")
            )
        if self.risk is not None:
            parts.append(f"risk {self.risk:.6g} under {self.risk_measure}")
        return self._repr(", ".join(parts))
