"""The records of a `TimedMDP`: the table of its jumps, with either rates or durations."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError, frozen, gather_ranges, owners, pointers
from rsmdp.model._checks import Start
from rsmdp.model._internals import Extras, ModelInternals, ModelKind
from rsmdp.model._mdp import BuildOptions, GivenOutcomes
from rsmdp.model._timing import Instant, RewardRate, read_jumps
from rsmdp.policies import rows_under_rule

#: The title of the rates in a table with instant actions. No reader takes it for plain rates.
RATE_OR_PROBABILITY = "rate_or_probability"


class HoldingTimes(NamedTuple):
    """How long some outcomes take, which may be for ever, and what they pay per unit of time."""

    times: Floats
    reward_rates: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedInternals(ModelInternals, ABC):
    """What models by rates and by durations share."""

    @property
    def kind(self) -> ModelKind:
        return ModelKind.TIMED

    def not_plain(self) -> ModelError:
        return ModelError(
            "this needs a model in discrete steps, and a TimedMDP is not one. solve_average, "
            "solve_total, solve_discounted, evaluate, verify and simulate take it"
        )

    def checksum(self) -> str:
        sums = [zlib.crc32(numbers.tobytes()) for numbers in self.further_numbers()]
        return f"{super().checksum()}{sums}"

    @abstractmethod
    def draw_times(self, outcomes: Ints, random: np.random.Generator) -> HoldingTimes:
        """Draw how long these outcomes take."""

    @abstractmethod
    def instant_rows(self) -> Bools:
        """Mark the rows that are sure to take no time."""

    @property
    def has_extras(self) -> bool:
        return True

    def draw_extras(self, outcomes: Ints | int, random: np.random.Generator) -> Extras:
        """A step has to end, so an action that never jumps is taken for one unit of time."""
        times, reward_rates = self.draw_times(np.asarray(outcomes), random)
        times = np.where(np.isinf(times), 1.0, times)
        return Extras(reward_rates * times, {"duration": times})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DurationInternals(TimedInternals):
    """A semi-Markov model.

    Attributes:
        durations: The time that each outcome takes.
    """

    durations: Floats

    @classmethod
    def of(cls, jumps: ModelInternals, durations: Floats) -> Self:
        """Return the record with the table, the names and the start of ``jumps``."""
        return cls(
            local_table=jumps.table,
            names=jumps.names,
            initial=jumps.initial,
            terminal=jumps.terminal,
            cuts=jumps.cuts,
            durations=frozen(durations, float),
        )

    def numbers(self, outcomes: Ints) -> dict[str, Floats]:
        return super().numbers(outcomes) | {"duration": self.durations[outcomes]}

    def further_numbers(self) -> list[Floats]:
        return [self.durations]

    def traits(self) -> list[str]:
        return ["with durations", *super().traits()]

    def draw_times(self, outcomes: Ints, random: np.random.Generator) -> HoldingTimes:
        return HoldingTimes(self.durations[outcomes], np.zeros(np.shape(outcomes)))

    def instant_rows(self) -> Bools:
        return np.logical_and.reduceat(self.durations == 0, self.table.row_ptr[:-1])

    def following(self, rule: np.ndarray, time: int | None = None) -> "DurationInternals":
        chain = super().following(rule, time)
        return DurationInternals.of(chain, self.durations[self.outcomes_under(rule)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RateInternals(TimedInternals):
    """A continuous-time model. The table's probabilities are each row's rates over their sum.

    Attributes:
        rates: The rate of each outcome; in an instant row, its probability.
        reward_rates: What each row pays per unit of time; 0 in an instant row.
        instant: Whether each row takes no time.
    """

    rates: Floats
    reward_rates: Floats
    instant: Bools

    @classmethod
    def of(cls, jumps: ModelInternals, rates: Floats, reward_rates: Floats, instant: Bools) -> Self:
        """Return the record with the table, the names and the start of ``jumps``."""
        return cls(
            local_table=jumps.table,
            names=jumps.names,
            initial=jumps.initial,
            terminal=jumps.terminal,
            cuts=jumps.cuts,
            rates=frozen(rates, float),
            reward_rates=frozen(reward_rates, float),
            instant=frozen(instant, bool),
        )

    @cached_property
    def exit_rates(self) -> Floats:
        """The sum of each row's rates, which is infinite in an instant row."""
        sums = np.add.reduceat(self.rates, self.table.row_ptr[:-1])
        sums[self.instant] = np.inf
        return sums

    @cached_property
    def has_instant_rows(self) -> bool:
        """Whether it is a Markov automaton."""
        return bool(self.instant.any())

    def instant_rows(self) -> Bools:
        return self.instant

    def numbers(self, outcomes: Ints) -> dict[str, Floats]:
        paid = self.names.paid
        rows = self.rows_of(outcomes)
        weight = RATE_OR_PROBABILITY if self.has_instant_rows else "rate"
        numbers = {
            weight: self.rates[outcomes],
            paid: super().numbers(outcomes)[paid],
            f"{paid}_rate": self.as_given(self.reward_rates[rows]),
        }
        if self.has_instant_rows:
            numbers["instant"] = self.instant[rows].astype(float)
        return numbers

    def further_numbers(self) -> list[Floats]:
        numbers = [self.rates, self.reward_rates]
        if self.has_instant_rows:
            numbers.append(self.instant.astype(float))
        return numbers

    def traits(self) -> list[str]:
        timing = "by rates, with instant actions" if self.has_instant_rows else "by rates"
        return [timing, *super().traits()]

    def draw_times(self, outcomes: Ints, random: np.random.Generator) -> HoldingTimes:
        rows = self.rows_of(outcomes)
        with np.errstate(divide="ignore"):
            times = random.standard_exponential(np.shape(rows)) / self.exit_rates[rows]
        if len(self.terminal):  # A stand-in has no rate, but ends at once.
            times = np.where(np.isinf(times) & self.table.terminated[outcomes], 0.0, times)
        return HoldingTimes(times, self.reward_rates[rows])

    def following(self, rule: np.ndarray, time: int | None = None) -> "RateInternals":
        if rule.ndim == 2:
            if np.count_nonzero(rule) > len(rule):
                return self._following_random_rule(rule)
            rule = rule.argmax(axis=1)

        chain = super().following(rule, time)
        rates = self.rates[self.outcomes_under(rule)]
        rows = rows_under_rule(self.table, self.names, rule)
        return RateInternals.of(chain, rates, self.reward_rates[rows], self.instant[rows])

    def _following_random_rule(self, rule: Floats) -> "RateInternals":
        """Return the chain whose states are the pairs of a state and an action drawn there.

        Each jump is split into one for each action that may be drawn in its successor.
        """
        table = self.table
        states, actions = np.nonzero(rule)
        rows = rows_under_rule(table, self.names, rule)
        chances = rule[states, actions] / rule.sum(axis=1)[states]
        state_pairs_ptr = pointers(np.count_nonzero(rule, axis=1))

        pair_jumps_ptr, jumps = gather_ranges(table.row_ptr, rows)
        split_ptr, next_pair = gather_ranges(state_pairs_ptr, table.successor[jumps])
        whole = owners(split_ptr)
        outcome = jumps[whole]
        split_jumps = GivenOutcomes(
            state=owners(pair_jumps_ptr)[whole],
            action=0,
            next_state=next_pair,
            probability=self.rates[outcome] * chances[next_pair],
            reward=table.rewards()[outcome],
            terminated=table.terminations()[outcome] & (self.rates[outcome] > 0),
        )

        labels = [
            (self.names.states[state], self.names.actions[action])
            for state, action in zip(states.tolist(), actions.tolist(), strict=True)
        ]
        options = BuildOptions(state_labels=labels, action_labels=["policy"])
        initial = self.initial[states] * chances
        instant = self.instant[self.rows_of(outcome)]
        chain = read_rates(split_jumps, self.reward_rates[rows], initial, options, instant)

        # Its numbers are rewards already, so the direction is restored only now.
        chain = replace(chain, names=replace(chain.names, minimize=self.names.minimize))
        return _with_terminal_states(chain, np.flatnonzero(np.isin(states, self.terminal)))


def _with_terminal_states(record: RateInternals, terminal: Ints) -> RateInternals:
    """Turn the rows of these states into stand-ins."""
    table = record.table
    if len(terminal):
        terminated = table.terminations().copy()
        terminated[table.outcome_ptr[terminal]] = True
        table = replace(table, terminated=terminated)
    return replace(record, local_table=table, terminal=terminal)


def read_rates(
    given: GivenOutcomes,
    reward_rate: RewardRate | None,
    initial: Start | None,
    options: BuildOptions,
    instant: Instant | None,
) -> RateInternals:
    """Check the arguments of `TimedMDP.from_rates`. The rates stand in ``given.probability``."""
    return RateInternals.of(*read_jumps(given, reward_rate, initial, options, instant))
