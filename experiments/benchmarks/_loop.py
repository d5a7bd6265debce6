"""Value iteration as a user would write it with SciPy: one sparse product a sweep, and no proof."""

import time

import numpy as np
from scipy import sparse

import rsmdp

_STOP = 1e-8


class Loop:
    """The matrices of one model at one aversion. Making them is not part of the loop's time."""

    def __init__(self, mdp: rsmdp.MDP, aversion: float, restarts: bool) -> None:
        state, action, after, chance, reward, ends = mdp.to_outcomes()
        size = mdp.n_states
        row = action * size + state
        n_rows = mdp.n_actions * size
        after = np.where(ends, mdp.initial.argmax() if restarts else size, after)
        weight = chance * np.exp(-aversion * reward)
        self._matrix = sparse.csr_array((weight, (row, after)), shape=(n_rows, size + 1))
        self._unavailable = np.flatnonzero(np.bincount(row, minlength=n_rows) == 0)
        self._mean_reward = np.bincount(row, chance * reward, n_rows)
        self._aversion = aversion
        self._size = size

    def _sweep(self, v: np.ndarray) -> np.ndarray:
        v = np.append(v, 0.0)
        if self._aversion:
            q = np.log(self._matrix @ np.exp(-self._aversion * v)) / -self._aversion
        else:
            q = self._mean_reward + self._matrix @ v
        q[self._unavailable] = -np.inf
        return q.reshape(-1, self._size).max(axis=0)

    def run(self, discount: float | None, seconds: float) -> np.ndarray | None:
        """Return the values, or with no discount the gains. None if it overflows or takes long."""
        deadline = time.perf_counter() + seconds
        v = np.zeros(self._size)
        with np.errstate(all="ignore"):
            while time.perf_counter() < deadline:
                new = self._sweep(v if discount is None else discount * v)
                change = new - v
                distance = np.ptp(change) if discount is None else np.abs(change).max()
                if not np.isfinite(distance):
                    return None
                if distance < _STOP:
                    return change if discount is None else new
                v = new - new[0] if discount is None else new
        return None
