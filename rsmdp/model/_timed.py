"""Models in which time passes between decisions: at random by jump rates, or by fixed durations."""

import zlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, frozen, gather_ranges, owners, pointers
from rsmdp.model._base import Model
from rsmdp.model._mdp import MDP
from rsmdp.model._timing import check_durations, rate_columns, read_reward_rates, without_idle_jumps
from rsmdp.model.build import JUMPS, TIMED_STEPS, USUAL_STATES, explore
from rsmdp.model.tabular import ColumnMapping, frame_arguments, from_set_columns
from rsmdp.policies import PolicyLike, available_rows, followed_outcomes

TIMED = "timed"


class RateOutcomes(NamedTuple):
    """All the jumps of a model, as the columns that `TimedMDP.from_rates` takes first."""

    state: Ints
    action: Ints
    next_state: Ints
    rate: Floats
    reward: Floats
    reward_rate: Floats
    terminated: Bools


class TimedOutcomes(NamedTuple):
    """All the outcomes of a model, as the columns that `TimedMDP.from_outcomes` takes."""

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

    # The table is that of the jumps. A model has either rates or durations, one for each outcome.
    _rates: Floats | None = None
    #: With rates, one for each row.
    _reward_rates: Floats | None = None
    _durations: Floats | None = None

    @classmethod
    def from_rates(
        cls,
        state: Any,
        action: Any,
        next_state: Any,
        rate: ArrayLike,
        reward: ArrayLike = 0.0,
        reward_rate: Any = None,
        terminated: ArrayLike | None = None,
        initial: Any = None,
        **options: Any,
    ) -> "TimedMDP":
        """Build a model from columns with one entry for each possible jump.

        Args:
            rate: The jump's rate. It may lead to the same state. An action whose rates are all 0
                stays for ever.
            reward: Paid when the jump happens.
            reward_rate: Paid per unit of time: a number, an (S,) or (S, A) array, a mapping from
                states' labels, or a function of the labels of a state and an action.

        The other arguments, and the ``options``, are those of `MDP.from_outcomes`.
        """
        columns, further, options = rate_columns(
            state, action, next_state, rate, reward, terminated, reward_rate, options
        )
        model = cls._of_outcomes(columns, further, initial, **options | {"normalize": True})
        table, rates, by_outcome = without_idle_jumps(model, further)
        model = model._changed(_table=table, _rates=frozen(rates, float))
        paid = read_reward_rates(model, reward_rate, by_outcome)
        return model._changed(_reward_rates=frozen(0.0 - paid if model.minimize else paid, float))

    @classmethod
    def from_outcomes(
        cls,
        state: Any,
        action: Any,
        next_state: Any,
        probability: ArrayLike,
        reward: ArrayLike,
        duration: ArrayLike,
        terminated: ArrayLike | None = None,
        initial: Any = None,
        **options: Any,
    ) -> "TimedMDP":
        """Build a model whose outcomes each take a fixed time, and pay when that time begins.

        A duration may be 0, but not all round a cycle. For a random one, list an outcome for each
        of its values. The other arguments, and the ``options``, are those of `MDP.from_outcomes`.
        """
        further = {"duration": duration}
        model = cls._of_outcomes(
            (state, action, next_state, probability, reward, terminated),
            further,
            initial,
            **options,
        )
        check_durations(model, durations := frozen(further["duration"], float))
        return model._changed(_durations=durations)

    @classmethod
    def from_function(
        cls,
        step: Callable[[Any, Any], Iterable[Any]],
        start: Any,
        actions: Iterable[Hashable] | Callable[[Any], Iterable[Hashable]],
        *,
        reward_rate: Any = None,
        durations: bool = False,
        max_states: int = USUAL_STATES,
        progress: bool | None = None,
        **options: Any,
    ) -> "TimedMDP":
        """Build the model of all the states that ``step`` reaches, as `MDP.from_function` does.

        Args:
            step: Yields ``(rate, next_state, reward)``; or with ``durations``,
                ``(probability, next_state, reward, duration)``. ``terminated`` may follow.
            reward_rate: As in `from_rates`.
        """
        if durations and reward_rate is not None:
            raise ModelError("reward_rate goes with rates; with durations, add it to the rewards")
        found = explore(
            step, start, actions, max_states, progress, TIMED_STEPS if durations else JUMPS
        )
        if durations:
            return cls.from_outcomes(**found, **options)
        return cls.from_rates(**found, reward_rate=reward_rate, **options)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        columns: Any = None,
        duration: str | None = None,
        initial: Any = None,
        normalize: bool = False,
    ) -> "TimedMDP":
        """Build a model from a data frame with a ``rate`` column, or with the column ``duration``.

        The arguments are those of `read_csv`. By default that column is the one of this name.
        """
        mapping = ColumnMapping(columns, duration)
        if "duration" not in mapping.sources and {"duration", "probability"} <= set(
            getattr(frame, "columns", ())
        ):
            mapping = ColumnMapping(columns, "duration")
        if not isinstance(
            model := model_of_columns(**frame_arguments(frame, mapping, initial, normalize)), cls
        ):
            raise ModelError("the frame has no rate column, and duration= names no other")
        return model

    @property
    def has_rates(self) -> bool:
        """Whether it was given by rates, and not by durations."""
        return self._rates is not None

    def to_outcomes(self) -> RateOutcomes | TimedOutcomes:
        """Return a copy of the arguments that build it. With rates, ``reward_rate`` is (S, A)."""
        table, ids = self._table, self._outcome_columns()
        if self._rates is None:
            numbers = table.probability.copy(), table.rewards(), np.array(self._durations)
            return TimedOutcomes._make((*ids, *numbers, table.terminations().copy()))
        paid = np.zeros((self.n_states, self.n_actions))
        paid[table.row_state, table.row_action] = self._reward_rates
        return RateOutcomes._make(
            (*ids, self._rates.copy(), table.rewards(), paid, table.terminations().copy())
        )

    def outcomes(self, state: Any, action: Any) -> list[tuple[Any, ...]]:
        """Return one action's outcomes as `from_function` takes them, with indices for states."""
        table, row = self._table, self._row(state, action)
        span = np.arange(*table.row_ptr[row : row + 2])
        weight, paid, *rest = self._numbers(span).values()
        columns: list[Any] = [weight, table.successor[span], -paid if self.minimize else paid]
        columns += [*rest[: not self.has_rates], table.terminations()[span]]
        return list(zip(*(each.tolist() for each in columns), strict=True))

    def with_policy(self, policy: PolicyLike) -> "TimedMDP":
        """Return the one-action model of following a stationary policy.

        With rates, a random policy draws its action on entering a state and keeps to it. The
        states of the result are then the pairs of a state and an action that may be drawn there.
        """
        return super().with_policy(policy)

    def _following(self, rule: np.ndarray, time: int | None = None) -> "TimedMDP":
        if self.has_rates and rule.ndim == 2:
            if np.count_nonzero(rule) > len(rule):
                return self._with_pairs_as_states(rule)
            rule = rule.argmax(axis=1)
        chain, outcomes = super()._following(rule, time), followed_outcomes(self, rule)
        if self._rates is None or self._reward_rates is None:
            return chain._changed(_durations=np.take(self._durations, outcomes))  # type: ignore[arg-type]
        rows = self._table.find_rows(np.arange(self.n_states), rule)
        return chain._changed(_rates=self._rates[outcomes], _reward_rates=self._reward_rates[rows])

    def _with_pairs_as_states(self, rule: Floats) -> "TimedMDP":
        assert self._rates is not None
        table, (states, actions) = self._table, np.nonzero(rule)
        rows, ptr = available_rows(self, states, actions), pointers(np.count_nonzero(rule, axis=1))
        chances = rule[states, actions] / rule.sum(axis=1)[states]
        own_ptr, outcomes = gather_ranges(table.row_ptr, rows)
        split_ptr, pair = gather_ranges(ptr, table.successor[outcomes])
        source, outcome = (each[owners(split_ptr)] for each in (owners(own_ptr), outcomes))
        return TimedMDP.from_rates(
            source,
            0,
            pair,
            self._rates[outcome] * chances[pair],
            table.rewards()[outcome],
            np.take(self._reward_rates, rows),  # type: ignore[arg-type]
            table.terminations()[outcome] & (self._rates[outcome] > 0),
            self._initial[states] * chances,
            state_labels=[
                (self.state_labels[s], self.action_labels[a]) for s, a in np.argwhere(rule).tolist()
            ],
            action_labels=["policy"],
        )._with_stand_ins(np.flatnonzero(np.isin(states, self._terminal)), self.minimize)

    def _with_stand_ins(self, terminal: Ints, minimize: bool) -> "TimedMDP":
        ends = self._table.terminations().copy()
        ends[self._table.outcome_ptr[terminal]] = True
        table = replace(self._table, terminated=ends) if len(terminal) else self._table
        return self._changed(
            _table=table, _terminal=terminal, _names=replace(self._names, minimize=minimize)
        )

    @property
    def _kind(self) -> str:
        return TIMED

    def _not_plain(self) -> ModelError:
        return ModelError(
            "this needs a model in discrete steps, and a TimedMDP is not one. solve_average, "
            "solve_total, solve_discounted, evaluate, verify and simulate take it"
        )

    @cached_property
    def _exit_rates(self) -> Floats:
        """The sum of each row's rates."""
        return np.add.reduceat(np.asarray(self._rates), self._table.row_ptr[:-1])

    def _rows_of(self, outcomes: Any) -> Any:
        return np.searchsorted(self._table.row_ptr, outcomes, "right") - 1

    def _times(self, outcomes: Any, random: np.random.Generator) -> tuple[Any, Any]:
        """Draw how long these outcomes take, maybe for ever. Also return the reward rates."""
        if self._reward_rates is None:
            return np.take(self._durations, outcomes), np.zeros(np.shape(outcomes))  # type: ignore[arg-type]
        rows = self._rows_of(outcomes)
        with np.errstate(divide="ignore"):
            times = random.standard_exponential(np.shape(rows)) / self._exit_rates[rows]
        if len(self._terminal):
            times = np.where(np.isinf(times) & self._table.terminated[outcomes], 0.0, times)
        return times, self._reward_rates[rows]

    @property
    def _has_extras(self) -> bool:
        return True

    def _checksum(self) -> str:
        sums = [zlib.crc32(each.tobytes()) for each in self._further_numbers()]
        return f"{super()._checksum()}{sums}"

    def _further_numbers(self) -> list[Floats]:
        return [
            each for each in (self._rates, self._reward_rates, self._durations) if each is not None
        ]

    def _draw(self, outcomes: Any, random: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        """A step has to end, so an action that never jumps is taken for one unit of time."""
        times, paid = self._times(outcomes, random)
        times = np.where(np.isinf(times), 1.0, times)
        return paid * times, {"duration": times}

    def _numbers(self, outcomes: Any) -> dict[str, Any]:
        numbers = super()._numbers(outcomes)
        if self._rates is None or self._reward_rates is None:
            return numbers | {"duration": np.take(self._durations, outcomes)}  # type: ignore[arg-type]
        paid, name = self._reward_rates[self._rows_of(outcomes)], self._names.paid
        by_time = {f"{name}_rate": 0.0 - paid if self.minimize else paid}
        return {"rate": self._rates[outcomes], name: numbers[name], **by_time}

    def _traits(self) -> list[str]:
        return ["by rates" if self.has_rates else "with durations", *super()._traits()]


#: What a file may hold.
AnyModel = MDP | TimedMDP


def model_of_columns(**arguments: Any) -> AnyModel:
    """Call the builder that these arguments are for."""
    if "sets" in arguments:
        return from_set_columns(MDP.from_outcomes, **arguments)
    if "rate" in arguments:
        return TimedMDP.from_rates(**arguments)
    return (TimedMDP if "duration" in arguments else MDP).from_outcomes(**arguments)
