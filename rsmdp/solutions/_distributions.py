"""The distributions of a policy's return from every state and action."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, internals, real_array
from rsmdp._labels import Label, Names, counted
from rsmdp.measures import MeasureLike, as_measure, edge_slack
from rsmdp.solutions._distribution import ReturnDistribution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReturnDistributions:
    """For each state and action, the distribution of the return if the policy takes over after it.

    Results are indexed by state and action, and are NaN where the action is not available. They
    are rewards, even if the model was given as costs.

    Attributes:
        outcomes: The possible returns of each available pair in turn, in increasing order.
        probabilities: The probability of each.
        ptr: Pair ``i``, counted row by row in ``available``, has the entries ``ptr[i]:ptr[i + 1]``.
        available: (S, A). Whether the action can be taken in the state.
        error: No return has been moved further than this, apart from rounding. So every quantile,
            distance and monotone, cash-additive measure is within this of the true one.
        error_probability: With no horizon and no discount, at most this much probability is on
            episodes that were cut short, for which ``error`` does not hold. Otherwise 0.
        names: The model's labels.
    """

    outcomes: Floats
    probabilities: Floats
    ptr: Ints
    available: Bools
    error: float
    error_probability: float
    names: Names

    def at(self, state: Label, action: Label) -> ReturnDistribution:
        """Return the distribution of the state and the action with these labels."""
        place = self.names.state_index(state), self.names.action_index(action)
        if not self.available[place]:
            raise ValueError(f"{self.names.pair(*place)} is not available")
        pair = np.count_nonzero(self.available.ravel()[: np.ravel_multi_index(place, self.shape)])
        entries = slice(self.ptr[pair], self.ptr[pair + 1])
        return ReturnDistribution(
            outcomes=self.outcomes[entries],
            probabilities=self.probabilities[entries],
            error=self.error,
            error_probability=self.error_probability,
            minimize=self.names.minimize,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and of actions."""
        n_states, n_actions = self.available.shape
        return n_states, n_actions

    def value(self, measure: MeasureLike = None) -> Floats:
        """Return the (S, A) values of a risk measure; by default the means."""
        totals = np.add.reduceat(self.probabilities, self.ptr[:-1])
        chances = self.probabilities / np.repeat(totals, np.diff(self.ptr))
        return self._by_pair(
            internals(as_measure(measure)).values(self.outcomes, chances, self.ptr)
        )

    def quantiles(self, levels: ArrayLike) -> Floats:
        """Return the (S, A, n) quantiles at n levels from 0 to 1, or (S, A) at a single one.

        The quantile at a level is the `ValueAtRisk` with that tail.
        """
        wanted = real_array("levels", levels)
        if wanted.ndim > 1 or not ((wanted >= 0) & (wanted <= 1)).all():
            raise ValueError(f"levels must be a list of numbers from 0 to 1, not {levels!r:.60}")
        edges = np.array([level + edge_slack(level) for level in wanted.ravel().tolist()])
        found = []
        for outcomes, chances in self._pairs():
            below = np.cumsum(chances)
            places = np.searchsorted(below, edges * below[-1], "right")
            found.append(outcomes[places.clip(max=len(outcomes) - 1)].reshape(wanted.shape))
        return self._by_pair(np.array(found))

    def distance(self, critic: ArrayLike) -> Floats:
        """Return the (S, A) Wasserstein-1 distances to a critic's (S, A, n) quantiles.

        The critic's distribution gives each of its n numbers the probability 1/n, as in quantile
        regression. The distance is the area between the two distribution functions.
        """
        distances = []
        learnt = self.checked_critic(critic)[self.available]
        for (outcomes, chances), atoms in zip(self._pairs(), learnt, strict=True):
            points = np.append(outcomes, atoms)
            steps = np.append(chances, np.full(len(atoms), -1 / len(atoms)))
            order = np.argsort(points, kind="stable")
            distances.append(np.abs(np.cumsum(steps[order])[:-1]) @ np.diff(points[order]))
        return self._by_pair(np.array(distances))

    def checked_critic(self, critic: ArrayLike) -> Floats:
        """Return a critic's (S, A, n) quantiles in increasing order, or raise `ValueError`."""
        learnt = real_array("critic", critic)
        if learnt.ndim != 3 or learnt.shape[:2] != self.shape or not learnt.size:
            n_states, n_actions = self.shape
            raise ValueError(
                f"critic has the shape {learnt.shape}; expected ({n_states}, {n_actions}, n), "
                "with n quantiles for each state and action"
            )
        is_bad = self.available & ~np.isfinite(learnt).all(axis=2)
        if is_bad.any():
            state, action = np.argwhere(is_bad)[0].tolist()
            raise ValueError(f"critic is not finite at {self.names.pair(state, action)}")
        return np.sort(learnt, axis=2)

    def _pairs(self) -> Iterator[tuple[Floats, Floats]]:
        for start, stop in zip(self.ptr[:-1].tolist(), self.ptr[1:].tolist(), strict=True):
            yield self.outcomes[start:stop], self.probabilities[start:stop]

    def _by_pair(self, values: Floats) -> Floats:
        result = np.full(self.shape + values.shape[1:], np.nan)
        result[self.available] = values
        return result

    def __repr__(self) -> str:
        accuracy = f"each return within {self.error:.2g}" if self.error else "exact"
        if self.error_probability:
            accuracy += f" except with probability {self.error_probability:.2g}"
        pairs = counted(len(self.ptr) - 1, "pair")
        return f"ReturnDistributions({pairs} of a state and an action, {accuracy})"
