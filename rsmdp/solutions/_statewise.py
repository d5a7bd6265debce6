"""What the solutions with a value for each state have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bounded, Floats, Ints
from rsmdp._labels import counted
from rsmdp.policies import Policy
from rsmdp.solutions._checks import check_rules, check_shapes
from rsmdp.solutions._report import Report, report
from rsmdp.solutions._solution import Solution, noun_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StatewiseSolution(Solution):
    """A solution with a value for each state; with a horizon, for each time and state."""

    policy: NDArray[Any]  # Integers for actions, or floats for probabilities.
    lower: Floats
    upper: Floats

    def _bounded(self) -> Bounded[Floats]:
        """Return the values with their bounds, at all times."""
        return Bounded(getattr(self, noun_of(type(self))), self.lower, self.upper)

    def _columns(self) -> dict[str, Floats]:
        """Return the fields that hold a number for each state, bounds aside, the value first."""
        return {noun_of(type(self)): self._bounded().value}

    def _as_policy(self) -> Policy:
        return Policy(self.policy[None], None, getattr(self, "discount", 1.0))

    def _by_state(self) -> Bounded[Floats]:
        value, lower, upper = (np.atleast_2d(each)[0] for each in self._bounded())
        return Bounded(value, lower, upper)

    def _curves(self) -> dict[str, Floats]:
        title = self._shown_noun
        if not self._as_policy().is_stationary:
            title += " at time 0"
        values = self._shown(self._by_state()).value
        return {title: values + 0.0}  # Adding 0 turns −0 into 0.

    def _table(self) -> Iterator[Sequence[object]]:
        columns = self._columns() | {"lower": self.lower, "upper": self.upper}
        if self.minimize:
            costs = self._shown(self._bounded())
            columns |= {"cost": costs.value, "cost_lower": costs.lower, "cost_upper": costs.upper}

        has_horizon = self._as_policy().horizon is not None
        header = ["state", "action", *columns]
        yield ["time", *header] if has_horizon else header
        for time, actions in enumerate(self._decisions(self.action_labels)):
            numbers = [np.atleast_2d(column)[time].tolist() for column in columns.values()]
            for row in zip(self.state_labels, actions, *numbers, strict=True):
                yield (time, *row) if has_horizon else row

    def _report(self, rows: Ints) -> Report:
        policy = self._as_policy()
        times, states = np.divmod(rows, len(self.state_labels))
        before = {} if policy.horizon is None else {"time": times}

        shown = self._shown(self._bounded())
        title = "cost" if self.minimize else noun_of(type(self))
        after = {
            title: np.ravel(shown.value)[rows],
            "lower": np.ravel(shown.lower)[rows],
            "upper": np.ravel(shown.upper)[rows],
        }
        rules = policy.rules[times, states]
        return report(self._names, self.terminal_states, before, states, rules, after)

    def _check(self) -> None:
        n_states = len(self.state_labels)
        horizon = self._as_policy().horizon
        values_shape = (n_states,) if horizon is None else (horizon + 1, n_states)
        rules_shape = (n_states,) if horizon is None else (horizon, n_states)
        check_shapes(self, values_shape, *self._columns(), "lower", "upper")
        check_rules(self, "policy", rules_shape, len(self.action_labels))

        history = self._history()
        if history is not None:
            check_shapes(self, (history.size // 2, 2), "history")
        super()._check()

    def __repr__(self) -> str:
        values = self._shown(self._by_state()).value
        low = f"{np.fmin.reduce(values):.8g}"
        high = f"{np.fmax.reduce(values):.8g}"
        extent = low if low == high else f"from {low} to {high}"
        undefined = int(np.isnan(values).sum())
        if undefined:
            extent += f", undefined in {counted(undefined, 'state')}"

        when = "" if self._as_policy().horizon is None else " at time 0"
        return self._repr(f"{self.measure}, {self._shown_noun}{when} {extent}")
