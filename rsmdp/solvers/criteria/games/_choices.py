"""What nature can choose, and how its choices are compared.

A coherent measure is the least expectation over a set of weights, and ambiguity is a set of
probabilities. Either way, fixing nature's choice in each row leaves an ordinary model.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints, Table, internals, owners, pointers
from rsmdp.measures import (
    Distorted,
    Expectation,
    ExpectedShortfall,
    Mixture,
    RiskMeasure,
    WorstCase,
)
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria.games._rounding import probability_errors, unit_errors, weight_errors
from rsmdp.solvers.operators import EntropicOperator, aversion_of, natures_choice

# A utility with a larger exponent than this is as good as infinite, and its sums stay finite.
_LARGEST_EXPONENT = 600.0
# Weights that agree this closely, relatively, were computed alike and have the same error.
_ALIKE = 1e-4


class Position(NamedTuple):
    """A solved model: bounds, a policy, and what states are compared by.

    Attributes:
        w: Finite values; in the long run, the bias.
        level: What counts before ``w``: the gain, or the sign of an infinite total.
        level_error: How far each state's ``level`` may be off.
        charge: In the long run, what a step from each state must earn to keep its gain.
        shaping: Added to ``w``, when that needs more digits than one float.
    """

    found: Bounded[Floats]
    rows: Ints
    w: Floats
    level: Floats
    level_error: Floats
    charge: Floats | None = None
    shaping: Floats | None = None

    @property
    def whole_w(self) -> Floats:
        """``w`` with its shaping, rounded to one float."""
        return self.w if self.shaping is None else self.w + self.shaping

    def negated(self) -> "Position":
        """Return the position as the other player sees it."""
        value, lower, upper = (0.0 - each for each in self.found)
        return self._replace(
            found=Bounded(value, upper, lower),
            w=-self.w,
            level=-self.level,
            charge=None if self.charge is None else -self.charge,
            shaping=None if self.shaping is None else -self.shaping,
        )

    def with_upper(self, upper: Floats) -> "Position":
        return self._replace(found=self.found._replace(upper=upper))

    def without_upper(self) -> "Position":
        """Return the position with no claim to an upper bound."""
        return self.with_upper(np.full(len(self.w), np.inf))


class Scores(NamedTuple):
    """What rows are compared by: first the change of level, then the worth. Each has an error."""

    rise: Floats
    rise_error: Floats
    worth: Floats
    worth_error: Floats

    def of_rows(self, rows: Ints) -> "Scores":
        return Scores(*(each[rows] for each in self))

    def rises_above(self, other: "Scores") -> Bools:
        """Mark the rows that lead to a higher level, beyond doubt."""
        return self.rise - other.rise > self.rise_error + other.rise_error

    def beats(self, other: "Scores") -> Bools:
        """Mark the rows that are better, beyond doubt."""
        is_level = self.rise - other.rise >= -(self.rise_error + other.rise_error)
        is_worth_more = self.worth - other.worth > self.worth_error + other.worth_error
        return self.rises_above(other) | (is_level & is_worth_more)


@dataclass(frozen=True)
class Choices:
    """Nature's choices in a table. One choice is a weight for each outcome.

    Attributes:
        coherent: The coherent measure whose weights nature chooses too, if any.
        measure: The measure that is left to apply.
        sign: −1 if the table's rewards are negated, for nature's own point of view.
    """

    table: Table
    coherent: RiskMeasure | None
    measure: RiskMeasure
    sign: int = 1

    def at(self, outcomes: Floats) -> Floats:
        """Return the weight that nature gives each outcome, if they are worth ``outcomes``."""
        table = self.table
        outcomes = self.sign * outcomes
        probability = self._probabilities(outcomes)
        if self.coherent is None:  # What a tilt leaves of an outcome that it would bar is none.
            return np.where(probability < EPS**2 * table.probability, 0.0, probability)

        kept = probability > 0
        weights = np.zeros(len(outcomes))
        gradient = internals(self.coherent).gradient
        weights[kept] = gradient(outcomes[kept], probability[kept], self._pointers_of(kept))
        # What is left over by rounding must not open a way that nature can bar.
        weights[weights < np.minimum(8 * EPS * table.longest_row, probability / 2)] = 0
        return weights / self.for_outcomes(self.sums(weights))

    def against(self, position: Position, by_order: bool) -> Floats:
        """Return nature's best choice at a position; see `Rules.by_order`."""
        return self.at(self._ranking(position, by_order))

    def rounded(self, weights: Floats, position: Position, by_order: bool, side: int) -> Floats:
        """Move each weight by its error, so that the position gains if ``side`` is 1, or loses.

        No exact choice that the weights stand for is then better, or worse, than the result.
        """
        errors = self._errors(weights, self._ranking(position, by_order))
        surplus = self.outcomes_at(position)
        if position.charge is not None:
            surplus -= position.charge[self._sources]
        rises = self.steps(position.level)
        direction = np.sign(np.where(rises != 0, rises, surplus))
        moved = np.maximum(weights + side * direction * errors, 0.0)

        total = self.for_outcomes(self.sums(moved))
        return np.divide(moved, total, out=weights.copy(), where=total > 0)

    def sums(self, terms: Floats | Bools) -> Floats:
        """Add up one term for each outcome, row by row."""
        return np.bincount(self._rows, terms, self.table.n_rows).astype(float, copy=False)

    def for_outcomes(self, by_row: np.ndarray) -> np.ndarray:
        """Repeat each row's entry for its outcomes."""
        return np.repeat(by_row, np.diff(self.table.row_ptr))

    def steps(self, values: np.ndarray) -> Floats:
        """Return how much ``values`` changes along each outcome."""
        return values[self.table.successor] - values[self._sources]

    def outcomes(self, w: Floats) -> Floats:
        """Return ``r + w(s′) − w(s)`` for each outcome."""
        return self.table.rewards() + self.steps(w)

    def outcomes_at(self, position: Position) -> Floats:
        """Return the `outcomes` at a position's values, with all their digits."""
        if position.shaping is None:
            return self.outcomes(position.w)
        return self.outcomes(position.shaping) + self.steps(position.w)

    def worth(self, weights: Floats, outcomes: Floats) -> Floats:
        """Return, for each row, a number that rises with its value, and has its sign."""
        aversion = aversion_of(self.measure)
        if aversion is None:
            kept = weights > 0
            values = internals(self.measure).values
            return values(outcomes[kept], weights[kept], self._pointers_of(kept))
        if aversion and abs(aversion) * np.abs(outcomes).max() > EPS:
            exponents = (-aversion * outcomes).clip(max=_LARGEST_EXPONENT)
            outcomes = np.expm1(exponents) / -aversion
        return self.sums(weights * outcomes)

    def scores(self, weights: Floats, position: Position) -> Scores:
        """Score each row under these weights."""
        table = self.table
        rounding = 4 * EPS * (np.diff(table.row_ptr) + 2)
        outcomes = self.outcomes_at(position)
        # A step to another state has the rounding of the values at its ends.
        moves = table.successor != self._sources
        stored = np.where(moves, np.abs(position.w[table.successor]), 0.0)
        sizes = np.abs(outcomes) + stored / table.longest_row
        if position.shaping is not None:
            sizes += np.abs(self.steps(position.shaping))
        aversion = aversion_of(self.measure)
        if aversion and position.charge is not None:
            return self._entropic_scores(aversion, weights, position, sizes)

        rises = self.steps(position.level)
        if aversion:  # An infinite total has a finite utility in one direction, like any other.
            has_utility = (aversion * rises > 0) & (position.level[self._sources] == 0)
            outcomes = np.where(has_utility, aversion * np.inf, outcomes)
            sizes = np.where(has_utility, 1 / abs(aversion), sizes)
            rises = np.where(has_utility, 0.0, rises)
        worth = self.worth(weights, outcomes)
        worth_error = rounding * self.sums(weights * sizes)
        if not rises.any():
            return Scores(np.zeros(table.n_rows), np.zeros(table.n_rows), worth, worth_error)

        errors = position.level_error[table.successor] + position.level_error[self._sources]
        rise_error = self.sums(weights * np.where(rises != 0, errors, 0.0))
        rise_error += rounding * self.sums(weights * np.abs(rises))
        return Scores(self.worth(weights, rises), rise_error, worth, worth_error)

    def _entropic_scores(
        self, aversion: float, weights: Floats, position: Position, sizes: Floats
    ) -> Scores:
        """Score the rows in the long run, where only the successors of one gain count.

        That is the least possible gain under aversion, and the greatest otherwise.
        """
        table = self.table
        sign = np.sign(aversion)
        badness = np.where(weights > 0, -sign * position.level[table.successor], -np.inf)
        ruling = np.maximum.reduceat(badness, table.row_ptr[:-1])
        rise = -sign * ruling - position.level[table.row_state]
        counts = badness == self.for_outcomes(ruling)

        paying = replace(
            table,
            probability=weights,
            row_reward=np.zeros(table.n_rows),
            outcome_reward=self.outcomes_at(position),
        )
        operator = EntropicOperator(paying.conditioned_on(counts), aversion)
        values, errors, tilt = operator.row_values(np.zeros(table.n_states), weights=True)
        lost = self.sums(np.where(counts, 0.0, weights))
        leak = np.log1p(lost / self.sums(np.where(counts, weights, 0.0))) / aversion
        size = np.add.reduceat(tilt * sizes[counts], operator.table.row_ptr[:-1]) + np.abs(leak)
        errors = errors + 4 * EPS * (np.diff(table.row_ptr) + 2) * size
        return Scores(rise, np.zeros(table.n_rows), values + leak, errors)

    def from_natures_side(self, measure: RiskMeasure) -> "Choices":
        """Return the choices with the rewards negated, so that nature maximises ``measure``."""
        table = self.table
        negated = replace(table, row_reward=-table.row_reward, outcome_reward=-table.outcome_reward)
        return Choices(negated, self.coherent, measure, -1)

    def _ranking(self, position: Position, by_order: bool) -> Floats:
        """Return the outcomes, but in the order of their levels where those differ.

        If the choice depends on the order alone, they are ranks, which lose no digits.
        """
        outcomes = self.outcomes_at(position)
        if not np.ptp(position.level):
            return outcomes
        rises = self.steps(position.level)
        if not rises.any():
            return outcomes
        if not by_order:  # The levels are those of infinite totals, and may change on few rows.
            return outcomes + rises * (np.ptp(outcomes) + 1) / np.sqrt(EPS)
        order = np.lexsort((outcomes, position.level[self.table.successor], self._rows))
        ranks = np.empty(len(outcomes))
        ranks[order] = np.arange(len(outcomes))
        return ranks - self.table.row_ptr[self._rows]

    def _probabilities(self, outcomes: Floats) -> Floats:
        """Return nature's choice from the sets, given the outcomes as the policy sees them."""
        aversion = self.sign * (aversion_of(self.measure) or 0.0)
        return natures_choice(self.table, outcomes, aversion)

    def _errors(self, weights: Floats, ranking: Floats) -> Floats:
        """Bound the errors of ``weights``, which are mostly those that `at` gives this ranking."""
        outcomes = self.sign * ranking
        probability = self._probabilities(outcomes)
        errors = probability_errors(self.table, probability)
        if self.coherent is not None:
            kept = probability > 0
            errors[kept] = weight_errors(
                self.coherent,
                outcomes[kept],
                probability[kept],
                errors[kept],
                self._pointers_of(kept),
            )

        # Where a tie was broken otherwise, any weight may be a difference.
        is_alike = np.abs(weights - self.at(ranking)) <= _ALIKE * weights
        errors = np.where(is_alike, errors, 2 * unit_errors(self.table.row_ptr))
        has_several = self.for_outcomes(self.sums(weights > 0) > 1)
        return np.where(has_several & (weights > 0), errors, 0.0)

    def _pointers_of(self, kept: Bools) -> Ints:
        """Return the boundaries of the rows among the ``kept`` outcomes."""
        return pointers(kept)[self.table.row_ptr].astype(np.int64)

    @cached_property
    def _rows(self) -> Ints:
        return owners(self.table.row_ptr).astype(np.intp)

    @cached_property
    def _sources(self) -> Ints:
        return self.table.sources()


def is_ranked(measure: RiskMeasure) -> bool:
    """Whether the measure is coherent, with weights that depend on the order of outcomes alone."""
    if isinstance(measure, Mixture):
        return all(map(is_ranked, measure.measures))
    kinds = Expectation, ExpectedShortfall, WorstCase, Distorted
    return isinstance(measure, kinds) and measure.coherent and not internals(measure).custom


class Rules(ABC):
    """What a game needs to know of its criterion."""

    monitor: Monitor
    #: Whether nature's choices depend on the order of the outcomes alone.
    by_order: bool

    @abstractmethod
    def solve(self, table: Table, measure: RiskMeasure) -> Position:
        """Solve an ordinary model."""

    @abstractmethod
    def is_closed(self, found: Bounded[Floats]) -> Bools:
        """Mark the bounds that are close enough."""

    def further_choices(self, choices: Choices, position: Position) -> list[Floats]:
        """Return choices that may be better although no single step shows it."""
        return []

    def proven(self, choices: Choices, position: Position) -> Position:
        """Raise the upper bound by whatever the choices that were left out could add."""
        return position
