"""The count of a solve's sweeps, their limit, and the display of progress."""

import sys
import time
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import check_count

if TYPE_CHECKING:
    from tqdm import tqdm

# Unless progress is asked for, a solve that is quicker than this shows none.
_QUIET_SECONDS = 1.0


class OutOfIterationsError(Exception):
    """The solve has used all its sweeps. Solvers catch this and report their best bounds."""


class Monitor:
    """Counts sweeps against a limit, and shows progress on long solves.

    ``progress=None`` shows it on a terminal only.

    Attributes:
        work: The outcomes touched so far, by sweeps and by linear solves alike.
        most_work: The budget of a route that is a bet. Once it is spent, no sweep is `left`.
    """

    def __init__(
        self,
        limit: float | None = None,
        progress: bool | None = False,
        total: int = 0,
        most_work: float = np.inf,
    ) -> None:
        self.limit = np.inf if limit is None else check_count("max_iterations", limit, 1)
        self.count = 0
        self.work = 0.0
        self.most_work = most_work
        self._progress = progress
        self._total = total
        self._shown_from = time.monotonic() + (0 if progress else _QUIET_SECONDS)
        self._bar: tqdm | None = None

    @property
    def left(self) -> float:
        """The number of sweeps that may still be made."""
        return self.limit - self.count if self.work < self.most_work else 0

    def require_a_sweep(self) -> None:
        """Raise `OutOfIterationsError` if none is left."""
        if self.left < 1:
            raise OutOfIterationsError

    def add(self, sweeps: int, gap: float) -> None:
        """Count sweeps that have left the bounds ``gap`` apart."""
        self.count += sweeps
        if self._progress is not False and time.monotonic() >= self._shown_from:
            self._show(gap)

    def _show(self, gap: float) -> None:
        if self._bar is None:
            if self._progress is None and not (sys.stderr and sys.stderr.isatty()):
                self._progress = False
                return
            from tqdm import tqdm

            self._bar = tqdm(desc="solving", total=self._total or None, unit=" sweeps", leave=False)
        self._bar.set_postfix_str(f"bounds {gap:.1e} apart", refresh=False)
        self._bar.update(self.count - self._bar.n)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
