"""The solution of a problem with limits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bounded, Ints, pointers
from rsmdp._labels import printable
from rsmdp.policies import MixedPolicy, Policy
from rsmdp.solutions._checks import check_plan, check_rules
from rsmdp.solutions._internals import Limit
from rsmdp.solutions._report import Report, plan_report
from rsmdp.solutions._solution import Solution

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
        limits: The most that each cost may be.
        at_least: The least that each cost may be; None if there are no such limits.
        costs: The policy's expectation of each of the model's further costs.
        prices: For each limit, the value that one more unit of it would add. That is at most 0 for
            a limit from below. A cost with two limits has the price of the one that binds.
        bound_prices: Under limits on costs alone, the prices that prove ``upper``: it is at least
            the best mean of ``reward − Σ price · cost``, plus ``Σ price · limit``. A negative price
            goes with the limit from below. Unlike ``prices``, they need not be 0 at a slack limit.
        risk_measure: The measure of the whole return that is limited or minimised, as text.
        risk_limit: The limit on its risk.
        risk: The policy's risk. On a grid of returns, a bound from above. It can be above the limit
            only if ``converged`` is false; see `solve_constrained`.
        risk_price: The value that one more unit of risk would add; for value-at-risk, one more
            unit of its ``tail``. None if the limit is too near the least risk to tell.
        least_risk: If the risk was minimised, a bound from below on that of any policy. Under a
            limit on risk it is given only if ``converged`` is false: no policy with less risk than
            this beats ``value`` by more than the default ``tol``.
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
    at_least: dict[str, float] | None = None
    bound_prices: dict[str, float] | None = None
    risk_measure: str | None = None
    risk_limit: float | None = None
    risk: float | None = None
    risk_price: float | None = None
    least_risk: float | None = None

    _may_randomise = True

    def __post_init__(self) -> None:
        vars(self).update(start_value=self.value, start_lower=self.lower, start_upper=self.upper)

    def _as_policy(self) -> Policy:
        if isinstance(self.policy, MixedPolicy):
            return Policy.of_plan(self.policy)
        rules = self.policy if self.policy.ndim == 3 else self.policy[None]
        return Policy(rules, self.horizon, self.discount)

    def _by_state(self) -> None:
        return None

    def _limits(self) -> list[Limit]:
        at_least = self.at_least or {}
        limits = [
            Limit(name, cost, self.limits.get(name), self.prices.get(name), at_least.get(name))
            for name, cost in self.costs.items()
        ]
        if self.risk is not None:
            figures = self.risk, self.risk_limit, self.risk_price
            limits.append(Limit(self.risk_measure, *figures, notes=(*self._what_is_left_open(),)))
        return limits

    def _rows_of_plans(self) -> list[int]:
        """Return the number of decisions and switches of each plan."""
        n_states = len(self.state_labels)
        plans = self._as_policy().as_mixed().plans
        return [len(plan.actions) * n_states + len(plan.switch_cell) for plan in plans]

    def _n_decisions(self) -> int:
        return sum(self._rows_of_plans())

    def _report(self, rows: Ints) -> Report:
        """A mixture lists its plans in turn, each with its chance."""
        mixed = self._as_policy().as_mixed()
        plan_ptr = pointers(self._rows_of_plans())
        is_timeless = self.horizon is None and all(len(plan.actions) == 1 for plan in mixed.plans)
        uses_reward = any(plan.uses_reward for plan in mixed.plans)

        parts = []
        for number, plan in enumerate(mixed.plans):
            first, stop = plan_ptr[number : number + 2]
            own_rows = rows[(rows >= first) & (rows < stop)] - first
            count = len(own_rows)
            part = {}
            if len(mixed.plans) > 1:
                part["plan"] = np.full(count, number)
                part["chance"] = np.full(count, mixed.weights[number])
            part |= plan_report(plan, self._names, self.terminal_states, own_rows)
            if is_timeless:
                del part["time"]
            if uses_reward:
                part.setdefault("accumulated_from", np.full(count, -np.inf))
            parts.append(part)
        return _stacked(parts)

    def _table(self) -> Iterator[Sequence[object]]:
        """A random decision has a row for each action, with its probability."""
        columns = self._report(np.arange(self._n_decisions()))
        decisions = columns.pop("action").tolist()
        yield [*columns, "action", "probability"]

        others = [column.tolist() for column in columns.values()]
        for decision, *cells in zip(decisions, *others, strict=True):
            if isinstance(decision, dict):
                for action, probability in decision.items():
                    yield *cells, action, probability
            else:
                yield *cells, decision, 1.0

    def _check(self) -> None:
        if self.over not in FAMILIES:
            raise ValueError(f"over is {self.over[:40]!r}")
        if isinstance(self.policy, MixedPolicy):
            for plan in self.policy.plans:
                check_plan(plan, self._names, self.horizon, self.discount)
        else:
            n_states = len(self.state_labels)
            shape = (n_states,) if self.horizon is None else (self.horizon, n_states)
            check_rules(self, "policy", shape, len(self.action_labels))
        super()._check()

    def __repr__(self) -> str:
        value = self._shown(Bounded(self.value, self.lower, self.upper)).value
        parts = [f"{self.measure} {self._shown_noun} {value:.8g}".removeprefix("Expectation() ")]
        for name, cost in self.costs.items():
            text = f"{printable(name)} {cost:.6g}"
            if name in self.limits:
                text += f" of {self.limits[name]:.6g}"
            if self.at_least and name in self.at_least:
                text += f" (at least {self.at_least[name]:.6g})"
            parts.append(text)
        if self.risk is not None:
            parts.append(f"risk {self.risk:.6g} under {self.risk_measure}")
        return self._repr(", ".join(parts + self._what_is_left_open()))

    def _what_is_left_open(self) -> list[str]:
        """Say what is proven of a limit on risk in place of close bounds."""
        if self.converged or self.risk is None or self.least_risk is None:
            return []
        if self.risk_limit is None:
            return [f"no policy has a risk below {self.least_risk:.6g}"]
        notes = [f"a clearly better mean takes a risk above {self.least_risk:.6g}"]
        if self.risk > self.risk_limit and not math.isclose(self.risk, self.risk_limit):
            notes.append(f"the risk may pass its limit by {self.risk - self.risk_limit:.2g}")
        return notes


def _stacked(parts: list[Report]) -> Report:
    """Put tables one below another, keeping the columns that they all have."""
    shared = [title for title in parts[0] if all(title in part for part in parts)]
    return {title: np.concatenate([part[title] for part in parts]) for title in shared}
