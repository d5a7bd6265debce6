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
from rsmdp.solvers.operators import aversion_of, natures_choice

# A utility with a larger exponent than this is as good as infinite, and its sums stay finite.
_LARGEST_EXPONENT = 600.0


class Position(NamedTuple):
    """A solved model: bounds, a policy, and what states are compared by.

    Attributes:
        w: Finite values; in the long run, the bias.
        level: What counts before ``w``: the gain, or the sign of an infinite total.
        level_error: How far each state's ``level`` may be off.
    """

    found: Bounded[Floats]
    rows: Ints
    w: Floats
    level: Floats
    level_error: Floats

    def negated(self) -> "Position":
        """Return the position as the other player sees it."""
        value, lower, upper = (0.0 - each for each in self.found)
        found = Bounded(value, upper, lower)
        return Position(found, self.rows, -self.w, -self.level, self.level_error)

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
        aversion = self.sign * (aversion_of(self.measure) or 0.0)
        probability = natures_choice(table, outcomes, aversion)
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

    def sums(self, terms: Floats) -> Floats:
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
        outcomes = self.outcomes(position.w)
        sizes = np.abs(outcomes) + np.abs(position.w[table.successor]) / table.longest_row
        worth = self.worth(weights, outcomes)
        worth_error = rounding * self.sums(weights * sizes)
        if not np.ptp(position.level):
            return Scores(np.zeros(table.n_rows), np.zeros(table.n_rows), worth, worth_error)

        rises = self.steps(position.level)
        errors = position.level_error[table.successor] + position.level_error[self._sources]
        rise_error = self.sums(weights * np.where(rises != 0, errors, 0.0))
        rise_error += rounding * self.sums(weights * np.abs(rises))
        return Scores(self.worth(weights, rises), rise_error, worth, worth_error)

    def from_natures_side(self, measure: RiskMeasure) -> "Choices":
        """Return the choices with the rewards negated, so that nature maximises ``measure``."""
        table = self.table
        negated = replace(table, row_reward=-table.row_reward, outcome_reward=-table.outcome_reward)
        return Choices(negated, self.coherent, measure, -1)

    def _ranking(self, position: Position, by_order: bool) -> Floats:
        """Return the outcomes, but in the order of their levels where those differ.

        If the choice depends on the order alone, they are ranks, which lose no digits.
        """
        outcomes = self.outcomes(position.w)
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
