"""Policy iteration in decimal arithmetic, for components that float64 cannot prove.

If the process takes 10¹⁰⁰ steps to leave a component, or to cross it, a residual proves something
only if it is known to more than 100 digits. The proofs are the usual ones, with that many.
"""

import decimal
import heapq
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, gather_ranges
from rsmdp.solvers.operators import NO_FLOATS

# The numbers of digits to try in turn. Half of them may go to the time that it takes to leave.
_DIGITS = (120, 480, 1920)
# Multiplications allowed to one solve of a model: some ten seconds. Longer numbers count for more.
_MOST_WORK = 2e7
# The share of that for a first try.
_BRIEF_SHARE = 1 / 100
# What an exponential or a logarithm costs in multiplications; it grows faster with the digits.
_PRODUCTS_FOR_EXP = 100
# What reading an outcome, or choosing a pivot, costs in multiplications.
_PRODUCTS_TO_READ = 10
# While values × slack stay below this, rounding is far smaller than the slack.
_SAFE = Decimal("1e-12")
# A component with more outcomes than this is not attempted.
_MOST_OUTCOMES = 200_000
# This many of the last digits are taken to be lost to rounding.
_GUARD_DIGITS = 20


class _Row(NamedTuple):
    """``reward + Σ weight · x[place]``"""

    reward: Decimal
    weights: dict[int, Decimal]

    def at(self, x: list[Decimal]) -> Decimal:
        return sum((weight * x[place] for place, weight in self.weights.items()), self.reward)


#: The rows of each state of a component. A policy is a list with the index of one for each state.
_Actions = list[list[_Row]]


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
        first_rows = self._first_rows(states)
        a = Decimal.from_float(aversion)
        for digits in self._precisions(states):
            policy = (rows[states] - first_rows).tolist()  # Too few digits may spoil it.
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                slack = Decimal(10) ** (-digits // 2)
                high = self._bound_total(self._read(states, a, upper), policy, a, 1, slack)
                low = self._bound_total(self._read(states, a, lower), policy, a, -1, slack)
                allowed = self._allowed_width(states, tol * np.abs(low), upper - lower)
                if (high - low <= allowed).all():
                    lower[states], upper[states] = low, high
                    rows[states] = first_rows + policy
                    return True
        return False

    def _bound_total(
        self, actions: _Actions, policy: list[int], a: Decimal, side: int, slack: Decimal
    ) -> Floats:
        """Solve with each reward moved by ``slack`` to one ``side``, and prove that a bound.

        An upper bound must hold against every action, a lower one against the policy's.
        """
        x = self._policy_iteration(actions, policy, side * slack)
        checked = actions if side > 0 else [[row] for row in _follow(actions, policy)]
        margin = min(side * (x[i] - row.at(x)) for i, own in enumerate(checked) for row in own)
        if margin < slack / 2 or max(map(abs, x)) * slack > _SAFE:
            raise ArithmeticError

        if a:  # From utilities back to values.
            self._spend(_PRODUCTS_FOR_EXP * _relative_length() * len(x))
            x = [-(1 - a * utility).ln() / a for utility in x]
        return np.nextafter(np.array(x, float), side * np.inf)

    def is_finite(self, aversion: float, states: Ints, rows: Ints) -> bool:
        """Whether the policy leaves the component fast enough for a finite entropic value."""
        exits = np.zeros(len(self.arrays[0]))
        policy = (rows[states] - self._first_rows(states)).tolist()
        for digits in self._precisions(states):
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                actions = self._read(states, Decimal.from_float(aversion), exits)
                self._evaluate(_follow(actions, policy), Decimal(0))
                return True
        return False

    def gain(
        self, states: Ints, rows: Ints, restart: int, wanted: float
    ) -> tuple[float, float, Ints] | None:
        """Return bounds on the optimal mean reward of a closed class, and its policy.

        A discount very near 1 gives values under which all residuals nearly equal the gain.
        """
        first_rows = self._first_rows(states)
        policy = (rows - first_rows).tolist()
        takes_time = (states != restart).tolist()
        for digits in self._precisions(states):
            with suppress(ArithmeticError, _OutOfWorkError), _context(digits):
                actions = self._read(states, Decimal(0), NO_FLOATS)
                discount = 1 - Decimal(10) ** (-digits // 3)
                discounted = [
                    _discounted(own, discount if timed else Decimal(1))
                    for own, timed in zip(actions, takes_time, strict=True)
                ]
                x = self._policy_iteration(discounted, policy, Decimal(0))
                low, high = _bound_gain(actions, policy, takes_time, x)
                if high - low <= wanted:
                    low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
                    return low, high, first_rows + policy
        return None

    @staticmethod
    def can_read(table: Table) -> bool:
        """Whether no component of the table is too large to be attempted."""
        return table.n_outcomes <= _MOST_OUTCOMES

    def can_afford(self, states: Ints) -> bool:
        """Whether the work that is left suffices at least to read these states."""
        state_ptr, row_ptr = self.arrays[:2]
        outcomes = (row_ptr[state_ptr[states + 1]] - row_ptr[state_ptr[states]]).sum()
        return bool(outcomes <= min(_MOST_OUTCOMES, self.work / _PRODUCTS_TO_READ))

    def _first_rows(self, states: Ints) -> Ints:
        state_ptr = self.arrays[0]
        return state_ptr[states]

    def _precisions(self, states: Ints) -> Iterator[int]:
        """Yield the numbers of digits to try, while that is affordable and may help."""
        self._diverges = False
        for digits in _DIGITS:
            if self.can_afford(states) and not self._diverges:
                yield digits

    def _allowed_width(self, states: Ints, relative: Floats, gaps: Floats) -> Floats:
        """The exits' own gaps cannot be helped, nor can what float64 does not hold."""
        state_ptr, row_ptr, successor = self.arrays[:3]
        _, rows = gather_ranges(state_ptr, states)
        _, outcomes = gather_ranges(row_ptr, rows)
        exits = np.setdiff1d(successor[outcomes], states)
        inherited = gaps[exits].max(initial=0)
        return np.maximum(relative, 4 * np.spacing(relative)) + 2 * inherited + np.finfo(float).tiny

    def _spend(self, products: float) -> None:
        self.work -= products * _relative_length() ** 1.5
        if self.work < 0:
            raise _OutOfWorkError

    def _read(self, states: Ints, a: Decimal, exits: Floats) -> _Actions:
        """Return the component's rows, in utilities at aversion ``a``. Exits have given values."""
        state_ptr = self.arrays[0]
        places = {state: place for place, state in enumerate(states.tolist())}

        @cache
        def exponential(paid: Decimal) -> Decimal:
            self._spend(_PRODUCTS_FOR_EXP * _relative_length())
            return (-a * paid).exp()

        actions = []
        for state in places:
            rows = range(state_ptr[state], state_ptr[state + 1])
            actions.append([self._read_row(row, places, a, exits, exponential) for row in rows])
        return actions

    def _read_row(
        self,
        row: int,
        places: dict[int, int],
        a: Decimal,
        exits: Floats,
        exponential: Callable[[Decimal], Decimal],
    ) -> _Row:
        _, row_ptr, successor, probability, row_reward, outcome_reward = self.arrays
        outcomes = range(row_ptr[row], row_ptr[row + 1])
        mass = sum(Decimal(probability[k]) for k in outcomes)
        self._spend(_PRODUCTS_TO_READ * len(outcomes))

        reward = Decimal(0)
        weights: dict[int, Decimal] = {}
        for k in outcomes:
            own_reward = outcome_reward[k] if outcome_reward.size else 0
            paid = Decimal(row_reward[row]) + Decimal(own_reward)
            p = Decimal(probability[k]) / mass
            place = places.get(successor[k])
            if place is None:
                paid += Decimal(exits[successor[k]])
            else:
                weight = p * exponential(paid) if a else p
                weights[place] = weights.get(place, 0) + weight
            utility = (1 - exponential(paid)) / a if a else paid
            reward += p * utility
        return _Row(reward, weights)

    def _policy_iteration(
        self, actions: _Actions, policy: list[int], extra: Decimal
    ) -> list[Decimal]:
        """Improve ``policy`` in place, with ``extra`` added to each reward. Return its values."""
        size = sum(len(row.weights) + 1 for own in actions for row in own)
        threshold = Decimal(10) ** (-decimal.getcontext().prec // 2) / 8
        forwards = list(range(len(actions)))
        while True:
            x = self._evaluate(_follow(actions, policy), extra)
            self._spend(2 * size)

            changed = False
            for i in forwards + forwards[::-1]:  # Gauss–Seidel carries a change along a chain.
                values = [row.at(x) for row in actions[i]]
                best = max(values)
                if best > values[policy[i]] + threshold:
                    policy[i] = values.index(best)
                    changed = True
                if changed:
                    x[i] = values[policy[i]] + extra
            if not changed:
                return x

    def _evaluate(self, rows: list[_Row], extra: Decimal) -> list[Decimal]:
        """Solve ``x = row.at(x) + extra`` by elimination, fewest links first."""
        system = _Elimination(rows, extra)
        least_pivot = Decimal(10) ** (_GUARD_DIGITS - decimal.getcontext().prec)
        waiting = [(0, k) for k in range(len(rows))]
        while waiting:
            links_when_queued, k = heapq.heappop(waiting)
            links = system.links(k)
            if links > links_when_queued:
                heapq.heappush(waiting, (links, k))
                continue

            self._spend(links + _PRODUCTS_TO_READ)
            pivot = system.take_pivot(k)
            if pivot < least_pivot:
                self._diverges = pivot < -least_pivot.sqrt()
                raise ArithmeticError
            system.eliminate(k, pivot)
        return system.substitute_back()


class _Elimination:
    """Sparse Gaussian elimination of ``x[i] = b[i] + Σ weights[i][j] · x[j]``."""

    def __init__(self, rows: list[_Row], extra: Decimal) -> None:
        self._b = [row.reward + extra for row in rows]
        self._weights = [dict(row.weights) for row in rows]
        self._order: list[int] = []
        self._sources: list[set[int]] = [set() for _ in rows]
        for i, weights in enumerate(self._weights):
            for j in weights.keys() - {i}:
                self._sources[j].add(i)

    def links(self, k: int) -> int:
        """Return how many entries eliminating ``k`` would touch."""
        return len(self._sources[k]) * len(self._weights[k])

    def take_pivot(self, k: int) -> Decimal:
        """Remove the weight of ``k`` on itself, and return 1 less that."""
        return 1 - self._weights[k].pop(k, Decimal(0))

    def eliminate(self, k: int, pivot: Decimal) -> None:
        b, weights, sources = self._b, self._weights, self._sources
        b[k] /= pivot
        weights[k] = {j: weight / pivot for j, weight in weights[k].items()}
        for i in sources[k]:
            share = weights[i].pop(k)
            b[i] += share * b[k]
            for j, weight in weights[k].items():
                weights[i][j] = weights[i].get(j, 0) + share * weight
        for j in weights[k]:
            sources[j] |= sources[k]
            sources[j] -= {j, k}
        self._order.append(k)

    def substitute_back(self) -> list[Decimal]:
        x = self._b
        for k in reversed(self._order):
            x[k] = _Row(x[k], self._weights[k]).at(x)
        return x


def _follow(actions: _Actions, policy: list[int]) -> list[_Row]:
    return [own[choice] for own, choice in zip(actions, policy, strict=True)]


def _discounted(rows: list[_Row], discount: Decimal) -> list[_Row]:
    result = []
    for row in rows:
        weights = {place: weight * discount for place, weight in row.weights.items()}
        result.append(_Row(row.reward, weights))
    return result


def _bound_gain(
    actions: _Actions, policy: list[int], takes_time: list[bool], x: list[Decimal]
) -> tuple[float, float]:
    """Return the policy's least residual at ``x`` and the greatest of any action, with rounding."""
    error = Decimal(10) ** (_GUARD_DIGITS - decimal.getcontext().prec) * max(map(abs, x))
    earned, best = [], []
    for i, own in enumerate(actions):
        residual = max(row.at(x) for row in own) - x[i]
        if takes_time[i]:
            best.append(residual)
            earned.append(own[policy[i]].at(x) - x[i])
        else:  # Any step may be followed by the restart.
            error += abs(residual)
    return float(min(earned) - error), float(max(best) + error)


def _relative_length() -> float:
    """Return how many times longer the numbers in use are than the shortest."""
    return decimal.getcontext().prec / _DIGITS[0]


def _context(digits: int) -> AbstractContextManager[decimal.Context]:
    """Return a context of our own, whatever the user has set."""
    context = decimal.Context(
        prec=digits,
        rounding=decimal.ROUND_HALF_EVEN,
        Emin=decimal.MIN_EMIN,
        Emax=decimal.MAX_EMAX,
        traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
    )
    return decimal.localcontext(context)
