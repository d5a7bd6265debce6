"""Models in which time passes between decisions: at random by jump rates, or by fixed durations."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, internals
from rsmdp._labels import Label
from rsmdp.model._base import Model
from rsmdp.model._checks import Start
from rsmdp.model._internals import new_model
from rsmdp.model._mdp import (
    MDP,
    Actions,
    BuildOptions,
    ColumnRoles,
    GivenOutcomes,
    LabelColumn,
    Step,
    read_outcomes,
)
from rsmdp.model._timed_internals import (
    DurationInternals,
    RateInternals,
    TimedInternals,
    read_rates,
)
from rsmdp.model._timeless import check_time_passes
from rsmdp.model._timing import Instant, RewardRate, check_durations
from rsmdp.model.build import JUMPS, TIMED_STEPS, USUAL_STATES, explore
from rsmdp.model.tabular import (
    ColumnMapping,
    build_with_terminal_states,
    frame_arguments,
    from_set_columns,
    has_durations,
)
from rsmdp.policies import PolicyLike

if TYPE_CHECKING:
    import pandas

#: ``(rate, next_state, reward, terminated)``
Jump = tuple[float, int, float, bool]
#: ``(probability, next_state, reward, duration, terminated)``
TimedOutcome = tuple[float, int, float, float, bool]


class SearchOptions(TypedDict, total=False):
    """The keyword arguments that `TimedMDP.from_function` hands on to the other builders."""

    normalize: bool
    minimize: bool
    state_variables: Iterable[str] | None
    action_variables: Iterable[str] | None


class RateOutcomes(NamedTuple):
    """All the jumps of a model, as the columns that `TimedMDP.from_rates` takes first.

    They are ``state``, ``action``, ``next_state``, ``rate``, ``reward``, ``reward_rate`` and
    ``terminated``.
    """

    state: Ints
    action: Ints
    next_state: Ints
    rate: Floats
    reward: Floats
    reward_rate: Floats
    terminated: Bools


class AutomatonOutcomes(NamedTuple):
    """The arguments of `TimedMDP.from_rates`, in order, for a model with instant actions.

    They are the fields of `RateOutcomes`, and then ``initial`` and ``instant``.
    """

    state: Ints
    action: Ints
    next_state: Ints
    rate: Floats
    reward: Floats
    reward_rate: Floats
    terminated: Bools
    initial: Floats
    instant: Bools


class TimedOutcomes(NamedTuple):
    """All the outcomes of a model, as the columns that `TimedMDP.from_outcomes` takes.

    They are ``state``, ``action``, ``next_state``, ``probability``, ``reward``, ``duration`` and
    ``terminated``.
    """

    state: Ints
    action: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    duration: Floats
    terminated: Bools


class TimedMDP(Model):
    """A continuous-time or semi-Markov decision process. It is solved per unit of time.

    An action is chosen on entering a state, and holds until the next jump. Labels, the start,
    frames and storage work as for an `MDP`.
    """

    _record: TimedInternals

    def __internals__(self) -> TimedInternals:
        return self._record

    @classmethod
    def from_rates(
        cls,
        state: LabelColumn,
        action: LabelColumn,
        next_state: LabelColumn,
        rate: ArrayLike,
        reward: ArrayLike = 0.0,
        reward_rate: RewardRate | None = None,
        terminated: ArrayLike | None = None,
        initial: Start | None = None,
        instant: Instant | None = None,
        **options: Unpack[BuildOptions],
    ) -> "TimedMDP":
        """Build a model from columns with one entry for each possible jump.

        Args:
            rate: The jump's rate. It may lead to the same state. An action whose rates are all 0
                stays for ever.
            reward: Paid when the jump happens.
            reward_rate: Paid per unit of time: a number, an (S,) or (S, A) array, a mapping from
                states' labels, or a function of the labels of a state and an action.
            instant: Marks the actions that take no time, which make the model a Markov automaton:
                a flag for each jump, or a function of the labels of a state and an action. For
                such an action ``rate`` holds probabilities, and its reward rate is never paid.

        The other arguments, and the ``options``, are those of `MDP.from_outcomes`.

        Returns:
            The model.

        Raises:
            ModelError: A number is out of range, or a policy could take instant actions for ever.

        Examples:
            A machine fails at rate 0.5. A repair for 3 then takes no time.

            >>> import rsmdp
            >>> machine = rsmdp.TimedMDP.from_rates(
            ...     state=["up", "down"], action=["run", "repair"], next_state=["down", "up"],
            ...     rate=[0.5, 1], reward=[0, -3], reward_rate=2, instant=[False, True])
            >>> print(f"{rsmdp.solve_average(machine).gain[0]:.6f}")
            0.500000
        """
        given = GivenOutcomes(state, action, next_state, rate, reward, terminated)
        model = new_model(cls, read_rates(given, reward_rate, initial, options, instant))
        check_time_passes(model, rates_of(model).instant)
        return model

    @classmethod
    def from_outcomes(
        cls,
        state: LabelColumn,
        action: LabelColumn,
        next_state: LabelColumn,
        probability: ArrayLike,
        reward: ArrayLike,
        duration: ArrayLike,
        terminated: ArrayLike | None = None,
        initial: Start | None = None,
        **options: Unpack[BuildOptions],
    ) -> "TimedMDP":
        """Build a model whose outcomes each take a fixed time, and pay when that time begins.

        A duration may be 0, but not all round a cycle. For a random one, list an outcome for each
        of its values. The other arguments, and the ``options``, are those of `MDP.from_outcomes`.

        Returns:
            The model, which is a semi-Markov decision process.

        Raises:
            ModelError: A duration is negative or not finite, a cycle takes no time, or the other
                columns are not valid.

        Examples:
            A long job pays more than a short one, but less for each hour.

            >>> import rsmdp
            >>> jobs = rsmdp.TimedMDP.from_outcomes(
            ...     0, ["short", "long"], 0, probability=1, reward=[3, 8], duration=[1, 4]
            ... )
            >>> solution = rsmdp.solve_average(jobs)
            >>> solution.action(0), solution.gain.round(6).tolist()
            ('short', [3.0])
        """
        given = GivenOutcomes(state, action, next_state, probability, reward, terminated)
        jumps, further = read_outcomes(given, {"duration": duration}, initial, **options)
        model = new_model(cls, DurationInternals.of(jumps, further["duration"]))
        check_durations(model, durations_of(model))
        return model

    @classmethod
    def from_function(
        cls,
        step: Step,
        start: Label,
        actions: Actions,
        *,
        reward_rate: RewardRate | None = None,
        instant: Callable[[Label, Label], bool] | None = None,
        durations: bool = False,
        max_states: int = USUAL_STATES,
        progress: bool | None = None,
        **options: Unpack[SearchOptions],
    ) -> "TimedMDP":
        """Build the model of all the states that ``step`` reaches, as `MDP.from_function` does.

        Args:
            step: Yields ``(rate, next_state, reward)``; or with ``durations``,
                ``(probability, next_state, reward, duration)``. ``terminated`` may follow.
            reward_rate: As in `from_rates`.
            instant: Says whether a state's action takes no time. ``step`` then yields
                probabilities in place of rates.

        Returns:
            The model, with the states that were found as its labels.

        Raises:
            ModelError: As in `MDP.from_function` and `from_rates`; or ``durations`` is combined
                with ``reward_rate`` or ``instant``.

        Examples:
            Customers arrive at rate 1 and are served at rate 2, with room for two. Each costs 7 per
            unit of time.

            >>> import rsmdp
            >>> def step(queue, action):
            ...     if queue < 2:
            ...         yield 1.0, queue + 1, 0.0
            ...     if queue > 0:
            ...         yield 2.0, queue - 1, 0.0
            >>> desk = rsmdp.TimedMDP.from_function(
            ...     step, start=0, actions=["serve"], reward_rate=lambda queue, action: -7 * queue
            ... )
            >>> round(rsmdp.solve_average(desk).start_value, 6)
            -4.0
        """
        if durations and reward_rate is not None:
            raise ModelError("reward_rate goes with rates; with durations, add it to the rewards")
        if durations and instant is not None:
            raise ModelError("instant goes with rates; with durations, give a duration of 0")
        if instant is not None and not callable(instant):
            raise ModelError("instant must be a function of a state and an action")

        if durations:
            found = explore(step, start, actions, max_states, progress, TIMED_STEPS)
            return cls.from_outcomes(**found, **options)
        found = explore(step, start, actions, max_states, progress, JUMPS)
        return cls.from_rates(**found, reward_rate=reward_rate, instant=instant, **options)

    @classmethod
    def from_frame(
        cls,
        frame: "pandas.DataFrame",
        *,
        columns: ColumnRoles | None = None,
        duration: str | None = None,
        initial: Start | None = None,
        normalize: bool = False,
    ) -> "TimedMDP":
        """Build a model from a data frame with a ``rate`` column, or with the column ``duration``.

        The arguments are those of `read_csv`. By default that column is the one of this name.

        Returns:
            The model, with the frame's ids as its labels.

        Raises:
            ModelError: The frame has neither rates nor durations, a column is missing or ambiguous,
                or a cell is not valid.

        Examples:
            A machine fails at rate 1 and is mended at rate 3. Each repair costs 4.

            >>> import pandas
            >>> import rsmdp
            >>> rows = [("up", "run", "down", 1, 0), ("down", "mend", "up", 3, -4)]
            >>> titles = ["state", "action", "next_state", "rate", "reward"]
            >>> machine = rsmdp.TimedMDP.from_frame(pandas.DataFrame(rows, columns=titles))
            >>> round(rsmdp.solve_average(machine).start_value, 6)
            -3.0
        """
        mapping = ColumnMapping(columns, duration)
        if "duration" not in mapping.sources and has_durations(frame):
            mapping = ColumnMapping(columns, "duration")

        model = model_of_columns(**frame_arguments(frame, mapping, initial, normalize))
        if not isinstance(model, cls):
            raise ModelError(
                "the frame has no rate column, and duration= names no other. Add a column called "
                "rate, or name the column of times with duration=; for a model in discrete steps, "
                "use MDP.from_frame"
            )
        return model

    @property
    def has_rates(self) -> bool:
        """Whether it was given by rates, and not by durations."""
        return isinstance(self._record, RateInternals)

    @property
    def instant(self) -> Bools:
        """Whether each state's action is sure to take no time, of shape (S, A)."""
        table = self._record.table
        mask = np.zeros((self.n_states, self.n_actions), bool)
        mask[table.row_state, table.row_action] = self._record.instant_rows()
        return mask

    def to_outcomes(self) -> RateOutcomes | AutomatonOutcomes | TimedOutcomes:
        """Return a copy of the arguments that build it. With rates, ``reward_rate`` is (S, A)."""
        table = self._record.table
        indices = self._record.outcome_indices()
        rewards = table.rewards()
        terminated = table.terminations().copy()
        if not self.has_rates:
            durations = durations_of(self).copy()
            return TimedOutcomes(*indices, table.probability.copy(), rewards, durations, terminated)

        record = rates_of(self)
        reward_rate = np.zeros((self.n_states, self.n_actions))
        reward_rate[table.row_state, table.row_action] = record.reward_rates
        jumps = RateOutcomes(*indices, record.rates.copy(), rewards, reward_rate, terminated)
        if not record.has_instant_rows:
            return jumps
        instant = np.repeat(record.instant, np.diff(table.row_ptr))
        return AutomatonOutcomes(*jumps, self.initial.copy(), instant)

    def outcomes(self, state: Label, action: Label) -> list[Jump] | list[TimedOutcome]:
        """Return one action's outcomes as `from_function` takes them, with indices for states."""
        table = self._record.table
        row = self._row(state, action)
        span = np.arange(table.row_ptr[row], table.row_ptr[row + 1])

        numbers = self._record.numbers(span)
        successors = table.successor[span].tolist()
        rewards = (-numbers["cost"] if self.minimize else numbers["reward"]).tolist()
        terminated = table.terminations()[span].tolist()
        if self.has_rates:
            rates = rates_of(self).rates[span].tolist()
            return list(zip(rates, successors, rewards, terminated, strict=True))

        probabilities = numbers["probability"].tolist()
        durations = numbers["duration"].tolist()
        return list(zip(probabilities, successors, rewards, durations, terminated, strict=True))

    def with_policy(self, policy: PolicyLike) -> "TimedMDP":
        """Return the one-action model of following a stationary policy.

        With rates, a random policy draws its action on entering a state and keeps to it. The
        states of the result are then the pairs of a state and an action that may be drawn there.
        """
        return super().with_policy(policy)


def rates_of(model: TimedMDP) -> RateInternals:
    """Return the record of a model that is given by rates."""
    record = internals(model)
    assert isinstance(record, RateInternals), "the model has durations"
    return record


def durations_of(model: TimedMDP) -> Floats:
    """Return the duration of each outcome of a model that is given by durations."""
    record = internals(model)
    assert isinstance(record, DurationInternals), "the model has rates"
    return record.durations


def with_rates(
    jumps: Model, rates: Floats, reward_rates: Floats, instant: Bools | None = None
) -> TimedMDP:
    """Give a model the fields of `RateInternals`, unchecked. By default no row is instant."""
    if instant is None:
        instant = np.zeros(len(reward_rates), bool)
    return new_model(TimedMDP, RateInternals.of(internals(jumps), rates, reward_rates, instant))


def with_durations(jumps: Model, durations: Floats) -> TimedMDP:
    """Give each outcome of a model a duration. Nothing is checked."""
    return new_model(TimedMDP, DurationInternals.of(internals(jumps), durations))


#: What a file may hold.
AnyModel = MDP | TimedMDP


def model_of_columns(**arguments: Any) -> AnyModel:
    """Return the model of a table, whose columns are named as the builders' arguments."""
    return build_with_terminal_states(_build_any_model, arguments)


def _build_any_model(**arguments: Any) -> AnyModel:
    """Call the builder that these arguments are for."""
    if "sets" in arguments:
        return from_set_columns(MDP.from_outcomes, **arguments)
    if "rate" in arguments:
        return TimedMDP.from_rates(**arguments)
    if "duration" in arguments:
        return TimedMDP.from_outcomes(**arguments)
    return MDP.from_outcomes(**arguments)
