"""What nature can choose, and how choices are compared.

A coherent measure is the least expectation over a set of weights, and ambiguity is a set of
probabilities. Either way, fixing nature's choice in each row leaves an ordinary model.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints, Table, owners, pointers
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
        doubt: How far each state's ``level`` may be off.
    """

    found: Bounded
    rows: Ints
    w: Floats
    level: Floats
    doubt: Floats

    def negated(self) -> "Position":
        value, lower, upper = (0.0 - each for each in self.found)
        return Position(Bounded(value, upper, lower), self.rows, -self.w, -self.level, self.doubt)


@dataclass(frozen=True)
class Choices:
    """Nature's choices in a table.

    Attributes:
        weigher: The coherent measure whose weights nature chooses too, if any.
        measure: The measure that is left to apply.
        sign: −1 if the table's rewards are negated, for nature's own point of view.
    """

    table: Table
    weigher: RiskMeasure | None
    measure: RiskMeasure
    sign: int = 1

    def at(self, x: Floats) -> Floats:
        """Return the weight that nature gives each outcome, if they are worth ``x``."""
        x, aversion = self.sign * x, self.sign * (aversion_of(self.measure) or 0.0)
        chosen = natures_choice(self.table, x, aversion)
        if self.weigher is None:  # What a tilt leaves of an outcome that it would bar is none.
            return np.where(chosen < EPS**2 * self.table.probability, 0.0, chosen)
        kept, weights = chosen > 0, np.zeros(len(x))
        ptr = pointers(kept)[self.table.row_ptr].astype(np.int64)
        weights[kept] = self.weigher._gradient(x[kept], chosen[kept], ptr)
        # What is left over by rounding must not open a way that nature can bar.
        weights[weights < np.minimum(8 * EPS * self.table.longest_row, chosen / 2)] = 0
        return weights / np.repeat(self.sums(weights), np.diff(self.table.row_ptr))

    def sums(self, x: Floats) -> Floats:
        return np.bincount(self._rows, x, self.table.n_rows).astype(float, copy=False)

    @cached_property
    def _rows(self) -> Ints:
        return owners(self.table.row_ptr).astype(np.intp)

    def steps(self, values: np.ndarray) -> Floats:
        return values[self.table.successor] - values[self._sources]

    @cached_property
    def _sources(self) -> Ints:
        return self.table.sources()

    def outcomes(self, position: Position) -> Floats:
        return self.table.rewards() + self.steps(position.w)

    def ranking(self, position: Position, exact: bool) -> Floats:
        """Return the outcomes, but in the order of their levels where those differ.

        If the choice depends on the order alone, ``exact`` gives ranks, which lose no digits.
        """
        x = self.outcomes(position)
        if not (np.ptp(position.level) and (rise := self.steps(position.level)).any()):
            return x
        if not exact:  # The levels are those of infinite totals, and may change on few rows.
            return x + rise * (np.ptp(x) + 1) / np.sqrt(EPS)
        ranks, row = np.empty(len(x)), self._rows
        ranks[np.lexsort((x, position.level[self.table.successor], row))] = np.arange(len(x))
        return ranks - self.table.row_ptr[row]

    def worth(self, weights: Floats, x: Floats) -> Floats:
        """Return, for each row, a number that rises with its value, and has its sign."""
        if (aversion := aversion_of(self.measure)) is None:
            ptr = pointers(kept := weights > 0)[self.table.row_ptr].astype(np.int64)
            return self.measure._values(x[kept], weights[kept], ptr)
        if aversion and abs(aversion) * np.abs(x).max() > EPS:
            x = np.expm1((-aversion * x).clip(max=_LARGEST_EXPONENT)) / -aversion
        return self.sums(weights * x)

    def keys(self, weights: Floats, position: Position) -> Floats:
        """Return each row's change of level, its doubt, its worth, and the rounding of that."""
        table, x, keys = self.table, self.outcomes(position), np.zeros((4, self.table.n_rows))
        rounding = 4 * EPS * (np.diff(table.row_ptr) + 2)
        if np.ptp(position.level):
            rise = self.steps(position.level)
            doubt = (rise != 0) * (position.doubt[table.successor] + position.doubt[self._sources])
            keys[0] = self.worth(weights, rise)
            keys[1] = self.sums(weights * doubt) + rounding * self.sums(weights * np.abs(rise))
        sizes = np.abs(x) + np.abs(position.w[table.successor]) / table.longest_row
        keys[2], keys[3] = self.worth(weights, x), rounding * self.sums(weights * sizes)
        return keys

    def from_natures_side(self, measure: RiskMeasure) -> "Choices":
        table = self.table
        negated = replace(table, row_reward=-table.row_reward, outcome_reward=-table.outcome_reward)
        return Choices(negated, self.weigher, measure, -1)


def beats(new: Floats, old: Floats) -> Bools:
    """Compare `Choices.keys`: the level first, and then the worth."""
    rise, doubt = new[0] - old[0], new[1] + old[1]
    return (rise > doubt) | ((rise >= -doubt) & (new[2] - old[2] > new[3] + old[3]))


def is_ranked(measure: RiskMeasure) -> bool:
    """Whether the measure is coherent, with weights that depend on the order of outcomes alone."""
    if isinstance(measure, Mixture):
        return all(map(is_ranked, measure.measures))
    kinds = Expectation, ExpectedShortfall, WorstCase, Distorted
    return isinstance(measure, kinds) and measure.coherent and not measure._custom


class Rules(ABC):
    """What a game needs to know of its criterion."""

    monitor: Monitor
    #: Whether nature's choices depend on the order of the outcomes alone.
    by_order: bool

    @abstractmethod
    def solve(self, table: Table, measure: RiskMeasure) -> Position:
        """Solve an ordinary model."""

    @abstractmethod
    def is_closed(self, found: Bounded) -> Bools:
        """Mark the bounds that are close enough."""

    def further_choices(self, choices: Choices, position: Position) -> list[Floats]:
        """Return choices that may be better although no single step shows it."""
        return []

    def proven(self, choices: Choices, position: Position) -> Position:
        """Raise the upper bound by whatever the choices that were left out could add."""
        return position
