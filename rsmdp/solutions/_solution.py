"""What all solutions have in common, so that their users need not ask which kind they hold."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bounded, Floats, Ints, check_count, check_indices, check_number, difference
from rsmdp._labels import Names, counted, data_frame, html_table, parts_of, shown_rows
from rsmdp.policies import Policy, PolicyRun
from rsmdp.solutions._internals import SolutionInternals
from rsmdp.solutions._report import report

#: The values of `Solution.bounds_cover`.
ALL_POLICIES, DETERMINISTIC, THIS_POLICY = "all policies", "deterministic policies", "this policy"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(ABC):
    """The fields that every result of a solver, or of `evaluate`, has.

    Attributes:
        policy: The index of the action to take in each state. For `evaluate`, the policy that was
            given, which may be (S, A) probabilities.
        lower: The policy earns at least this, rounding included.
        upper: No policy earns more than this, rounding included.
        bounds_cover: The policies that ``upper`` speaks of: ``"all policies"``;
            ``"deterministic policies"`` under a measure for which randomising can help; or
            ``"this policy"`` for `evaluate`.
        start_value: The value from the model's start. A random start counts as risk, so this is
            the measure of the states' values and not their mean. It is None if there is no such
            value: the starts' values are undefined, or the measure takes another number of them.
        start_lower: A lower bound on ``start_value``.
        start_upper: An upper bound on it.
        converged: Whether the bounds met ``tol``, or the rounding level of the rewards that
            matter to each state.
        iterations: The number of Bellman sweeps over all actions.
        measure: The risk measure, as text.
        state_labels: The model's state labels.
        action_labels: The model's action labels.
        terminal_states: The model's `MDP.terminal_states`, which have no decision; None if none.
        state_variables: The model's `MDP.state_variables`.
        action_variables: The model's `MDP.action_variables`.
        minimize: Whether the model was given as costs. If so the solution prints, plots and
            tabulates as costs; its fields hold rewards all the same.

    ``bounds_cover`` and the start's figures are None in a file from a release without them.
    """

    policy: Any
    lower: Any
    upper: Any
    converged: bool
    iterations: int
    measure: str
    state_labels: Sequence[Hashable]
    action_labels: Sequence[Hashable]
    bounds_cover: str | None = None
    start_value: float | None = None
    start_lower: float | None = None
    start_upper: float | None = None
    terminal_states: Ints | None = None
    state_variables: tuple[str, ...] | None = None
    action_variables: tuple[str, ...] | None = None
    minimize: bool = False

    # FORWARDER
    _noun: ClassVar[str] = "value"
    _cost_noun: ClassVar[str] = "cost"

    def __internals__(self) -> SolutionInternals:
        return SolutionInternals(
            noun=noun_of(type(self)),
            shown_noun=self._shown_noun,
            as_policy=self._as_policy,
            by_state=self._by_state,
            widest_gap=self._widest_gap,
            has_one_value=lambda: getattr(self, "_has_one_value", False),
            shown=self._shown,
            decisions=self._decisions,
            table=self._table,
            check=self._check,
        )

    @abstractmethod
    def _as_policy(self) -> Policy:
        """Return the policy in the form that `read_policy` gives."""

    @abstractmethod
    def _by_state(self) -> Bounded | None:
        """Return the (S,) values at time 0, or None if only the start has one."""

    @abstractmethod
    def _table(self) -> Iterator[Sequence[Any]]:
        """Yield a header, and then a row for each decision."""

    @cached_property
    def _names(self) -> Names:
        variables = self.state_variables, self.action_variables
        return Names(self.state_labels, self.action_labels, *variables, self.minimize)

    def action(self, state: Any, time: int = 0, accumulated: float = 0.0) -> Any:
        """Return the label of the action to take in the state with this label.

        A random policy gives a dictionary from labels to probabilities, and a terminal state None.

        Args:
            state: A label, even if it is an integer; or a mapping from variables to values.
            time: The number of steps so far, for a policy that changes with time.
            accumulated: The discounted reward so far, for a plan that depends on it.
        """
        index, policy = self._names.state_index(state), self._as_policy()
        if policy.mixture:
            policy.stationary_rule("")
        time = check_count(
            "time", time, 0, np.inf if policy.horizon is None else policy.horizon - 1
        )
        if self.terminal_states is not None and index in self.terminal_states:
            return None
        if policy.is_random:
            chances = policy.rule(time)[index]
            return {
                self.action_labels[k]: float(chances[k]) for k in np.flatnonzero(chances).tolist()
            }
        earned = np.array([check_number("accumulated", accumulated)])
        return self.action_labels[policy.actions(time, np.array([index]), earned)[0]]

    def start(self, seed: Any = None) -> PolicyRun:
        """Begin an episode of the policy, which keeps the time and draws any random choices.

        ``seed`` is a number or a NumPy generator.
        """
        return self._as_policy().as_mixed().start(seed)

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each decision.

        The columns are the ``time`` if the policy depends on it; the ``state``, or one for each of
        its variables; the ``action``; and the values with their bounds ``lower`` and ``upper``. For
        a model that was given as costs, those are costs.
        """
        return data_frame(self._report(np.arange(self._n_decisions())))

    def _repr_html_(self) -> str:
        columns = self._report(shown_rows(count := self._n_decisions()))
        return html_table(repr(self), list(columns.items()), count)

    def _n_decisions(self) -> int:
        return len(self._as_policy().rules) * len(self.state_labels)

    @abstractmethod
    def _report(self, rows: Ints) -> dict[str, np.ndarray]:
        """Return these rows of `to_frame`."""

    @property
    def _shown_noun(self) -> str:
        """What people call its values."""
        return self._cost_noun if self.minimize else self._noun

    def _shown(self, found: Bounded) -> Bounded:
        """Return values and bounds as people read them: as costs, if the model was given so."""
        return (
            Bounded(0.0 - found.value, 0.0 - found.upper, 0.0 - found.lower)
            if self.minimize
            else found
        )

    def _decisions(self, labels: Iterable[Any]) -> np.ndarray:
        """Return `Policy.labelled`, with None for the states that have no decision."""
        decisions = self._as_policy().labelled(labels)
        if self.terminal_states is not None:
            decisions[:, self.terminal_states] = None
        return decisions

    def _check(self) -> None:
        """Raise `ValueError` unless the fields fit together, as they may not in a damaged file."""
        if not np.all(self.lower <= self.upper):
            raise ValueError("a lower bound is above its upper bound, or is not a number")
        if not 0 <= (policy := self._as_policy()).discount <= 1:
            raise ValueError(f"the discount is {policy.discount}")
        if self.terminal_states is not None:
            check_indices("terminal_states", self.terminal_states, len(self.state_labels))
        for labels, variables in (
            (self.state_labels, self.state_variables),
            (self.action_labels, self.action_variables),
        ):
            if variables and any(len(parts_of(label)) != len(variables) for label in labels[:1000]):
                raise ValueError("the labels do not have a part for each variable")
        if policy.is_random:
            policy.checked(self._names)

    def _widest_gap(self) -> float:
        return float(np.max(difference(self.upper, self.lower), initial=0))

    def _repr(self, values: str) -> str:
        cover = "" if self.bounds_cover in (None, ALL_POLICIES) else f" over {self.bounds_cover}"
        return (
            f"{type(self).__name__}({values}, bounds {self._widest_gap():.2g} apart{cover}, "
            f"{len(self.state_labels)} states, converged={self.converged})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StatewiseSolution(Solution):
    """A solution with a value for each state; with a horizon, for each time and state."""

    policy: NDArray[Any]
    lower: Floats
    upper: Floats

    @property
    def _has_one_value(self) -> bool:
        """Whether one number is known to serve for all states."""
        return False

    def _columns(self) -> dict[str, Floats]:
        """Return what is known of each state beside its bounds, the value first."""
        return {self._noun: getattr(self, self._noun)}

    def _as_policy(self) -> Policy:
        return Policy(self.policy[None], None, getattr(self, "discount", 1.0))

    def _by_state(self) -> Bounded:
        vectors = (getattr(self, self._noun), self.lower, self.upper)
        return Bounded(*(np.atleast_2d(each)[0] for each in vectors))

    def _table(self) -> Iterator[Sequence[Any]]:
        columns = self._columns() | {"lower": self.lower, "upper": self.upper}
        if self.minimize:
            costs = self._shown(Bounded(columns[self._noun], self.lower, self.upper))
            columns |= zip(("cost", "cost_lower", "cost_upper"), costs, strict=True)
        timed = self._as_policy().horizon is not None
        yield ["time"] * timed + ["state", "action", *columns]
        for time, actions in enumerate(self._decisions(self.action_labels)):
            numbers = (np.atleast_2d(column)[time].tolist() for column in columns.values())
            for row in zip(self.state_labels, actions, *numbers, strict=True):
                yield (time,) * timed + row

    def _report(self, rows: Ints) -> dict[str, np.ndarray]:
        policy, (time, state) = self._as_policy(), np.divmod(rows, len(self.state_labels))
        found = self._shown(Bounded(getattr(self, self._noun), self.lower, self.upper))
        titles = "cost" if self.minimize else self._noun, "lower", "upper"
        after = {name: np.ravel(each)[rows] for name, each in zip(titles, found, strict=True)}
        before = {} if policy.horizon is None else {"time": time}
        return report(
            self._names, self.terminal_states, before, state, policy.rules[time, state], after
        )

    def _check(self) -> None:
        size, horizon = len(self.state_labels), self._as_policy().horizon
        values, rules = ((), ()) if horizon is None else ((horizon + 1,), (horizon,))
        check_shapes(self, (*values, size), *self._columns(), "lower", "upper")
        check_rules(self, "policy", (*rules, size), len(self.action_labels))
        if hasattr(self, "history"):
            check_shapes(self, (self.history.size // 2, 2), "history")
        super()._check()

    def __repr__(self) -> str:
        values, timed = self._shown(self._by_state()).value, self._as_policy().horizon is not None
        low, high = f"{np.fmin.reduce(values):.8g}", f"{np.fmax.reduce(values):.8g}"
        shown = low if low == high else f"from {low} to {high}"
        if undefined := int(np.isnan(values).sum()):
            shown += f", undefined in {counted(undefined, 'state')}"
        return self._repr(f"{self.measure}, {self._shown_noun}{' at time 0' * timed} {shown}")


def noun_of(kind: type[Solution]) -> str:
    """Return the name of the field in which this kind of solution holds its values."""
    names = {field.name for field in fields(kind)}
    return "gain" if "gain" in names else "value"


def check_shapes(owner: Any, shape: tuple[int, ...], *names: str) -> None:
    for name in names:
        if (found := np.shape(getattr(owner, name))) != shape:
            raise ValueError(f"{name} has the shape {found}; expected {shape}")


def check_rules(owner: Any, name: str, shape: tuple[int, ...], n_actions: int) -> None:
    """Check that a field holds action indices of this shape, or a distribution in place of each."""
    if (rules := getattr(owner, name)).dtype.kind == "f":
        check_shapes(owner, (*shape, n_actions), name)
    else:
        check_shapes(owner, shape, name)
        check_indices(name, rules, n_actions)
