"""What all solutions have in common, so that their users need not ask which kind they hold."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bounded, Floats, Ints, check_count, check_indices, check_number, difference
from rsmdp._labels import Label, Names, counted, data_frame, html_table, shown_rows
from rsmdp.policies import MixedPolicy, Policy, PolicyRun, StaticPolicy
from rsmdp.solutions._checks import check_variables
from rsmdp.solutions._internals import Limit, SolutionInternals, Values
from rsmdp.solutions._proof import Proof
from rsmdp.solutions._report import Report, chances_by_label

if TYPE_CHECKING:
    import pandas

#: The values of `Solution.bounds_cover`.
ALL_POLICIES = "all policies"
DETERMINISTIC = "deterministic policies"
PROPER_POLICIES = "policies that surely end or come to rest"
THIS_POLICY = "this policy"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(ABC):
    """The fields that every result of a solver, or of `evaluate`, has.

    Attributes:
        policy: The index of the action to take in each state. For `evaluate`, the policy that was
            given, which may be (S, A) probabilities.
        lower: The policy earns at least this, rounding included.
        upper: No policy earns more than this, rounding included.
        bounds_cover: The policies that ``upper`` speaks of: ``"all policies"``;
            ``"deterministic policies"`` under a measure for which randomising can help;
            ``"policies that surely end or come to rest"`` for a total within limits, where one that
            goes on for ever might earn more; or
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

    policy: NDArray[Any] | StaticPolicy | MixedPolicy
    lower: float | Floats
    upper: float | Floats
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

    #: Whether the optimum itself may need random choices.
    _may_randomise: ClassVar[bool] = False

    def action(self, state: Label, time: int = 0, accumulated: float = 0.0) -> Label:
        """Return the label of the action to take in the state with this label.

        A random policy gives a dictionary from labels to probabilities, and a terminal state None.

        Args:
            state: A label, even if it is an integer; or a mapping from variables to values.
            time: The number of steps so far, for a policy that changes with time.
            accumulated: The discounted reward so far, for a plan that depends on it.

        Returns:
            The action's label.

        Raises:
            ModelError: No state has this label.
            ValueError: The policy does not cover this time.

        Examples:
            >>> import rsmdp
            >>> mdp = rsmdp.MDP.from_outcomes("home", ["rest", "work"], "home", 1, reward=[1, 3])
            >>> rsmdp.solve_average(mdp).action("home")
            'work'
        """
        index = self._names.state_index(state)
        policy = self._as_policy()
        if policy.mixture:
            policy.stationary_rule("")  # Raises, since a mixture has no one rule.
        last_time = np.inf if policy.horizon is None else policy.horizon - 1
        time = check_count("time", time, 0, last_time)

        if self.terminal_states is not None and index in self.terminal_states:
            return None
        if policy.is_random:
            return chances_by_label(self.action_labels, policy.rule(time)[index])
        earned = np.array([check_number("accumulated", accumulated)])
        chosen = policy.actions(time, np.array([index]), earned)[0]
        return self.action_labels[chosen]

    def start(self, seed: int | np.random.Generator | None = None) -> PolicyRun:
        """Begin an episode of the policy, which keeps the time and draws any random choices.

        ``seed`` is a number or a NumPy generator.
        """
        return self._as_policy().as_mixed().start(seed)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas data frame with a row for each decision.

        The columns are the ``time`` if the policy depends on it; the ``state``, or one for each of
        its variables; the ``action``; and the values with their bounds ``lower`` and ``upper``. For
        a model that was given as costs, those are costs.
        """
        return data_frame(self._report(np.arange(self._n_decisions())))

    def _repr_html_(self) -> str:
        count = self._n_decisions()
        columns = self._report(shown_rows(count))
        return html_table(repr(self), list(columns.items()), count)

    def __internals__(self) -> SolutionInternals:
        return SolutionInternals(
            noun=noun_of(type(self)),
            shown_noun=self._shown_noun,
            may_randomise=self._may_randomise,
            names=lambda: self._names,
            as_policy=self._as_policy,
            by_state=self._by_state,
            from_start=self._from_start,
            widest_gap=self._widest_gap,
            has_one_value=self._has_one_value,
            shown=self._shown,
            curves=self._curves,
            history=self._history,
            limits=self._limits,
            decisions=self._decisions,
            table=self._table,
            check=self._check,
            proof=self._proof,
        )

    # Each kind of solution writes these four. `SolutionInternals` describes what it lists.

    @abstractmethod
    def _as_policy(self) -> Policy: ...

    @abstractmethod
    def _by_state(self) -> Bounded[Floats] | None: ...

    @abstractmethod
    def _table(self) -> Iterator[Sequence[object]]: ...

    @abstractmethod
    def _report(self, rows: Ints) -> Report:
        """Return these rows of `to_frame`."""

    # A kind of solution overrides these where it has more to say.

    @property
    def _shown_noun(self) -> str:
        return "cost" if self.minimize else "value"

    def _n_decisions(self) -> int:
        """Return the number of rows of `to_frame`."""
        return len(self._as_policy().rules) * len(self.state_labels)

    def _has_one_value(self) -> bool:
        return False

    def _curves(self) -> dict[str, Floats]:
        return {}

    def _history(self) -> Floats | None:
        return None

    def _limits(self) -> list[Limit] | None:
        return None

    def _check(self) -> None:
        if not np.all(self.lower <= self.upper):
            raise ValueError("a lower bound is above its upper bound, or is not a number")
        policy = self._as_policy()
        if not 0 <= policy.discount <= 1:
            raise ValueError(f"the discount is {policy.discount}")
        if self.terminal_states is not None:
            check_indices("terminal_states", self.terminal_states, len(self.state_labels))
        check_variables(self.state_labels, self.state_variables)
        check_variables(self.action_labels, self.action_variables)
        if policy.is_random:
            policy.checked(self._names)

    # These serve all kinds as they are.

    @cached_property
    def _proof(self) -> Proof:
        return Proof()

    @cached_property
    def _names(self) -> Names:
        return Names(
            self.state_labels,
            self.action_labels,
            self.state_variables,
            self.action_variables,
            self.minimize,
        )

    def _from_start(self) -> Bounded[float] | None:
        if self.start_value is None or self.start_lower is None or self.start_upper is None:
            return None
        return Bounded(self.start_value, self.start_lower, self.start_upper)

    def _shown(self, found: Bounded[Values]) -> Bounded[Values]:
        if not self.minimize:
            return found
        # Subtracting from 0, unlike negating, never gives −0.
        return Bounded(0.0 - found.value, 0.0 - found.upper, 0.0 - found.lower)

    def _decisions(self, labels: Iterable[object]) -> np.ndarray:
        decisions = self._as_policy().labelled(labels)
        if self.terminal_states is not None:
            decisions[:, self.terminal_states] = None
        return decisions

    def _widest_gap(self) -> float:
        return float(np.max(difference(self.upper, self.lower), initial=0))

    def _repr(self, values: str) -> str:
        """Return the whole `repr`, around a description of the values."""
        cover = "" if self.bounds_cover in (None, ALL_POLICIES) else f" over {self.bounds_cover}"
        return (
            f"{type(self).__name__}({values}, bounds {self._widest_gap():.2g} apart{cover}, "
            f"{counted(len(self.state_labels), 'state')}, converged={self.converged})"
        )


def noun_of(kind: type[Solution]) -> str:
    """Return the name of the field in which this kind of solution holds its values."""
    names = {field.name for field in fields(kind)}
    return "gain" if "gain" in names else "value"
