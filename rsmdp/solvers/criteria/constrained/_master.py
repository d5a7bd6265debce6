"""The master programme: the best mixture of the policies found so far that meets the limits.

    maximise  Σ xₖ·valueₖ − M·Σ sⱼ/scaleⱼ    with    Σ xₖ·costₖⱼ − sⱼ ≤ limitⱼ,    Σ xₖ = 1.

A *ray* is a column that is left out of the last equation, so any amount of it can be added. Its
weight counts steps. A last limit, on the sum of those, keeps the programme bounded.

The excesses s keep it feasible, and M is so large that they go first. It has a row for each limit,
so the revised simplex method runs in exact fractions. HiGHS cannot take its place: its tolerances
stop at 1e-10, and near the optimum the policies differ by less than that.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats

# M, relative to the largest value.
_BIG_M = Fraction(2) ** 200
#: More steps along rays than this mean that the optimum is unbounded.
MOST_STEPS = 2.0**60
# A reduced profit is computed exactly unless in floats it is below 0 by this much, relatively.
_FLOAT_MARGIN = 1e-12


class MasterSolution(NamedTuple):
    """The optimum of the master programme.

    Attributes:
        weights: The probability of each policy in the mixture, or the steps along a ray.
        excess: How far the mixture's costs are above each limit.
        prices: The dual variable of each limit.
        is_feasible: Whether the mixture meets every limit.
        is_unbounded: Whether more steps along the rays would do better still.
    """

    weights: Floats
    excess: Floats
    prices: Floats
    is_feasible: bool
    is_unbounded: bool = False


def solve_master(
    totals: Floats, is_ray: Bools, limits: Floats, scales: Floats, most_steps: float = MOST_STEPS
) -> MasterSolution:
    """Return the best mixture. ``totals`` has a row for each column: its value, then its costs."""
    if not is_ray.any():
        return _optimise(totals, is_ray, limits, scales)

    with_steps = np.column_stack([totals, is_ray])
    best = _optimise(with_steps, is_ray, np.append(limits, most_steps), np.append(scales, 1.0))
    return best._replace(
        excess=best.excess[:-1], prices=best.prices[:-1], is_unbounded=bool(best.prices[-1] > 0)
    )


def _optimise(totals: Floats, is_ray: Bools, limits: Floats, scales: Floats) -> MasterSolution:
    simplex = _Simplex(totals, is_ray, limits, scales)
    while True:
        duals = simplex.duals()
        entering = simplex.entering_variable(duals)
        if entering is None:
            break
        simplex.pivot(entering)

    variables = simplex.variables()
    first_excess = len(totals) + len(limits)
    return MasterSolution(
        weights=variables[: len(totals)],
        excess=variables[first_excess:],
        prices=_floats(duals[: len(limits)]),
        is_feasible=max(simplex.basis) < first_excess,
    )


class _Simplex:
    """The revised simplex method, started from the last policy alone.

    The variables are the policies' weights, then each limit's slack, then each limit's excess.
    ``basis`` lists the basic ones. Each row of ``_tableau`` holds a row of the basis's inverse, and
    then the value of its basic variable.
    """

    def __init__(self, totals: Floats, is_ray: Bools, limits: Floats, scales: Floats) -> None:
        n_policies, n_limits = len(totals), len(limits)
        policies = np.column_stack([totals[:, 1:], ~is_ray])
        last_policy = int(np.flatnonzero(~is_ray)[-1])
        slacks = np.eye(n_limits, n_limits + 1)
        self._float_columns = np.vstack([policies, slacks, -slacks])
        self._columns = [_fractions(column) for column in self._float_columns]

        penalty = _BIG_M * (Fraction(np.abs(totals[:, 0]).max()) or 1)
        self._profits = _fractions(totals[:, 0]) + _zeros(n_limits)
        self._profits += [-penalty / scale for scale in _fractions(scales)]
        self._float_profits = _floats(self._profits)

        self.basis: list[int] = []
        self._tableau: list[list[Fraction]] = []
        for index, limit in enumerate(_fractions(limits)):
            cost = self._columns[last_policy][index]
            if cost > limit:
                sign = -1
                self.basis.append(n_policies + n_limits + index)
            else:
                sign = 1
                self.basis.append(n_policies + index)
            row = [*_zeros(n_limits), -sign * cost, sign * (limit - cost)]
            row[index] = Fraction(sign)
            self._tableau.append(row)
        self.basis.append(last_policy)
        self._tableau.append([*_zeros(n_limits), Fraction(1), Fraction(1)])
        self._was_degenerate = False

    def variables(self) -> Floats:
        values = np.zeros(len(self._columns))
        values[self.basis] = [float(row[-1]) for row in self._tableau]
        return values

    def duals(self) -> list[Fraction]:
        """Return the dual variable of each limit, and then that of ``Σ xₖ = 1``."""
        profits = [self._profits[variable] for variable in self.basis]
        *inverse_columns, _ = zip(*self._tableau, strict=True)
        return [_dot(profits, column) for column in inverse_columns]

    def entering_variable(self, duals: list[Fraction]) -> int | None:
        """Return a variable with a positive reduced profit, or None at the optimum."""
        float_duals = _floats(duals)
        reduced = self._float_profits - self._float_columns @ float_duals
        sizes = np.abs(self._float_profits) + np.abs(self._float_columns) @ np.abs(float_duals)
        candidates = np.flatnonzero(reduced >= -_FLOAT_MARGIN * sizes)
        # After a step of length 0, Bland's rule of the lowest index prevents a cycle.
        if not self._was_degenerate:
            candidates = candidates[np.argsort(-reduced[candidates])]

        for variable in candidates:
            if self._profits[variable] > _dot(duals, self._columns[variable]):
                return int(variable)
        return None

    def pivot(self, entering: int) -> None:
        """Bring a variable into the basis, in place of the one that the ratio test picks."""
        direction = [_dot(row, self._columns[entering]) for row in self._tableau]
        ratios = [
            (self._tableau[place][-1] / rate, self.basis[place], place)
            for place, rate in enumerate(direction)
            if rate > 0
        ]
        length, _, leaving = min(ratios)

        pivot_row = [entry / direction[leaving] for entry in self._tableau[leaving]]
        for place, rate in enumerate(direction):
            entries = zip(self._tableau[place], pivot_row, strict=True)
            self._tableau[place] = [entry - rate * pivot for entry, pivot in entries]
        self._tableau[leaving] = pivot_row
        self.basis[leaving] = entering
        self._was_degenerate = length == 0


def _dot(first: Sequence[Fraction], second: Sequence[Fraction]) -> Fraction:
    """Return the scalar product. Entries past the end of the shorter vector are left out."""
    return sum((a * b for a, b in zip(first, second, strict=False) if b), Fraction(0))


def _fractions(numbers: Floats) -> list[Fraction]:
    return [Fraction(number) for number in numbers.tolist()]


def _floats(numbers: Sequence[Fraction]) -> Floats:
    return np.array([float(number) for number in numbers])


def _zeros(count: int) -> list[Fraction]:
    return [Fraction(0) for _ in range(count)]
