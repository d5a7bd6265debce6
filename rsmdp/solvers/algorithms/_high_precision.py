"""Policy iteration in decimal arithmetic, for components that float64 cannot prove.

If the process takes 10¹⁰⁰ steps to leave a component, or to cross it, a residual proves something
only if it is known to more than 100 digits. The proofs are the usual ones, with that many.
"""

import decimal
import heapq
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, gather_ranges
from rsmdp.solvers.operators import NO_FLOATS

# The numbers of digits to try in turn. Half of them may go to the time that it takes to leave.
_DIGITS = (120, 480, 1920)
# Multiplications allowed to one solve of a model: some ten seconds. Longer numbers count for more.
_MOST_WORK = 2e7
_BRIEF_SHARE = 1 / 100
# What an exponential or a logarithm costs in multiplications; it grows faster with the digits.
_PRODUCTS_FOR_EXP = 100
# What reading an outcome, or choosing a pivot, costs in multiplications.
_PRODUCTS_TO_READ = 10
# While values × slack stay below this, rounding is far smaller than the slack.
_SAFE = Decimal("1e-12")
# A component with more outcomes than this is not attempted.
_MOST_OUTCOMES = 200_000


class _Row(NamedTuple):
    """``reward + Σ weight · x[place]``"""

    reward: Decimal
    weights: dict[int, Decimal]

    def at(self, x: list[Decimal]) -> Decimal:
        return sum((weight * x[place] for place, weight in self.weights.items()), self.reward)


class _OutOfWorkError(Exception):
    """The budget is spent."""


@dataclass
class HighPrecision:
    """Solves components of one table, from one budget of work."""

    arrays: Arrays
    work: float = _MOST_WORK
    _diverges: bool = False  # Beyond doubt, so that more digits would not help.

    @classmethod
    def briefly(cls, arrays: Arrays) -> "HighPrecision":
        """With a budget for a first try, before any other route."""
        return cls(arrays, _MOST_WORK * _BRIEF_SHARE)

    def total(
        self, aversion: float, tol: float, states: Ints, lower: Floats, upper: Floats, rows: Ints
    ) -> bool:
        """Write bounds and rows for a component whose exits have theirs, if that can be done.

        In terms of the utility ``(1 − exp(−a · v)) / a`` the entropic problem is linear too.
        """
        a, first = Decimal.from_float(aversion), self.arrays[0][states]
        choice = (rows[states] - first).tolist()

        def bound(exits: Floats, side: int, slack: Decimal) -> Floats:
            actions = self._rows(states, a, exits)
            x = self._iterate(actions, choice, side * slack)
            checked = (
                actions if side > 0 else [[own[k]] for own, k in zip(actions, choice, strict=True)]
            )
            margins = (side * (x[i] - row.at(x)) for i, own in enumerate(checked) for row in own)
            if min(margins) < slack / 2 or max(map(abs, x)) * slack > _SAFE:
                raise ArithmeticError
            self._spend(_PRODUCTS_FOR_EXP * _length() * len(x) * bool(a))
            values = [-(1 - a * each).ln() / a if a else each for each in x]
            return np.nextafter(np.array(values, float), side * np.inf)

        for digits in self._precisions(states):
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                slack = Decimal(10) ** (-digits // 2)
                high, low = bound(upper, 1, slack), bound(lower, -1, slack)
                if (high - low <= self._allowed(states, tol * np.abs(low), upper - lower)).all():
                    lower[states], upper[states], rows[states] = low, high, first + choice
                    return True
        return False

    def is_finite(self, aversion: float, states: Ints, rows: Ints) -> bool:
        """Whether the policy leaves the component fast enough for a finite entropic value."""
        exits, choice = np.zeros(len(self.arrays[0])), rows[states] - self.arrays[0][states]
        for digits in self._precisions(states):
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                actions = self._rows(states, Decimal.from_float(aversion), exits)
                self._evaluate([own[k] for own, k in zip(actions, choice, strict=True)], Decimal(0))
                return True
        return False

    def gain(
        self, states: Ints, rows: Ints, restart: int, wanted: float
    ) -> tuple[float, float, Ints] | None:
        """Return bounds on the optimal mean reward of a closed class, and its policy.

        A discount very near 1 gives values under which all residuals nearly equal the gain.
        """
        first, timed = self.arrays[0][states], (states != restart).tolist()
        choice = (rows - first).tolist()
        for digits in self._precisions(states):
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                actions, kept = (
                    self._rows(states, Decimal(0), NO_FLOATS),
                    1 - Decimal(10) ** (-digits // 3),
                )
                discounted = [
                    [
                        _Row(
                            row.reward,
                            {j: w * (kept if takes_time else 1) for j, w in row.weights.items()},
                        )
                        for row in own
                    ]
                    for own, takes_time in zip(actions, timed, strict=True)
                ]
                x = self._iterate(discounted, choice, Decimal(0))
                best = [max(row.at(x) for row in own) - x[i] for i, own in enumerate(actions)]
                earned = [own[choice[i]].at(x) - x[i] for i, own in enumerate(actions)]
                error = Decimal(10) ** (20 - digits) * max(map(abs, x))
                error += sum(abs(each) for each, t in zip(best, timed, strict=True) if not t)
                low = float(min(itertools.compress(earned, timed)) - error)
                high = float(max(itertools.compress(best, timed)) + error)
                if high - low <= wanted:
                    return np.nextafter(low, -np.inf), np.nextafter(high, np.inf), first + choice
        return None

    def _precisions(self, states: Ints) -> Iterator[int]:
        state_ptr, row_ptr = self.arrays[:2]
        outcomes = (row_ptr[state_ptr[states + 1]] - row_ptr[state_ptr[states]]).sum()
        self._diverges = False
        for digits in _DIGITS:
            affordable = outcomes <= min(_MOST_OUTCOMES, self.work / _PRODUCTS_TO_READ)
            if affordable and not self._diverges:
                yield digits

    def _allowed(self, states: Ints, relative: Floats, gaps: Floats) -> Floats:
        """The exits' own gaps cannot be helped, nor can what float64 does not hold."""
        state_ptr, row_ptr, successor = self.arrays[:3]
        reached = successor[gather_ranges(row_ptr, gather_ranges(state_ptr, states)[1])[1]]
        inherited = gaps[np.setdiff1d(reached, states)].max(initial=0)
        return np.maximum(relative, 4 * np.spacing(relative)) + 2 * inherited + np.finfo(float).tiny

    def _spend(self, products: float) -> None:
        self.work -= products * _length() ** 1.5
        if self.work < 0:
            raise _OutOfWorkError

    def _rows(self, states: Ints, a: Decimal, exits: Floats) -> list[list[_Row]]:
        state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = self.arrays
        places = {state: place for place, state in enumerate(states.tolist())}

        @cache
        def factor(paid: Decimal) -> Decimal:
            self._spend(_PRODUCTS_FOR_EXP * _length())
            return (-a * paid).exp()

        def row_of(row: int) -> _Row:
            outcomes, reward = range(row_ptr[row], row_ptr[row + 1]), Decimal(0)
            weights: dict[int, Decimal] = {}
            mass = sum(Decimal(probability[k]) for k in outcomes)
            self._spend(_PRODUCTS_TO_READ * len(outcomes))
            for k in outcomes:
                paid = Decimal(row_reward[row]) + Decimal(
                    outcome_reward[k] if outcome_reward.size else 0
                )
                p, place = Decimal(probability[k]) / mass, places.get(successor[k])
                if place is None:
                    paid += Decimal(exits[successor[k]])
                else:
                    weights[place] = weights.get(place, 0) + (p * factor(paid) if a else p)
                reward += p * ((1 - factor(paid)) / a if a else paid)
            return _Row(reward, weights)

        return [list(map(row_of, range(state_ptr[s], state_ptr[s + 1]))) for s in places]

    def _iterate(
        self, actions: list[list[_Row]], choice: list[int], extra: Decimal
    ) -> list[Decimal]:
        """Run policy iteration on ``choice``, with ``extra`` added to each reward."""
        size = sum(len(row.weights) + 1 for own in actions for row in own)
        threshold = Decimal(10) ** (-decimal.getcontext().prec // 2) / 8
        turns = list(range(len(actions)))
        while True:
            x, changed = (
                self._evaluate([own[k] for own, k in zip(actions, choice, strict=True)], extra),
                False,
            )
            self._spend(2 * size)
            for i in turns + turns[::-1]:  # Gauss–Seidel carries a change along a whole chain.
                values = [row.at(x) for row in actions[i]]
                if (best := max(values)) > values[choice[i]] + threshold:
                    choice[i], changed = values.index(best), True
                if changed:
                    x[i] = values[choice[i]] + extra
            if not changed:
                return x

    def _evaluate(self, policy: list[_Row], extra: Decimal) -> list[Decimal]:
        """Solve ``x = row.at(x) + extra`` by elimination, fewest links first."""
        b, out = [row.reward + extra for row in policy], [dict(row.weights) for row in policy]
        into: list[set[int]] = [set() for _ in policy]
        for i, weights in enumerate(out):
            for j in weights.keys() - {i}:
                into[j].add(i)
        waiting, order = [(0, i) for i in range(len(policy))], []
        least = Decimal(10) ** (20 - decimal.getcontext().prec)
        while waiting:
            promised, k = heapq.heappop(waiting)
            if (links := len(into[k]) * len(out[k])) > promised:
                heapq.heappush(waiting, (links, k))
                continue
            self._spend(links + _PRODUCTS_TO_READ)
            if (pivot := 1 - out[k].pop(k, Decimal(0))) < least:
                self._diverges = pivot < -least.sqrt()
                raise ArithmeticError
            b[k], out[k] = b[k] / pivot, {j: weight / pivot for j, weight in out[k].items()}
            for i in into[k]:
                b[i] += (share := out[i].pop(k)) * b[k]
                for j, weight in out[k].items():
                    out[i][j] = out[i].get(j, 0) + share * weight
            for j in out[k]:
                into[j] |= into[k]
                into[j] -= {j, k}
            order.append(k)
        for k in reversed(order):
            b[k] = _Row(b[k], out[k]).at(b)
        return b


def _length() -> float:
    """Return how many times longer the numbers in use are than the shortest."""
    return decimal.getcontext().prec / _DIGITS[0]


def _context(digits: int) -> Any:
    """Return a context of our own, whatever the user has set."""
    traps = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
    limits = decimal.MIN_EMIN, decimal.MAX_EMAX
    return decimal.localcontext(
        decimal.Context(digits, decimal.ROUND_HALF_EVEN, *limits, traps=traps)
    )
