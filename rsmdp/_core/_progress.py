"""The progress bar of long work other than a solve."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def is_on_terminal() -> bool:
    """Whether standard error is a terminal, where a person may be watching."""
    return sys.stderr is not None and sys.stderr.isatty()


def progress_bar(
    name: str, total: int | None, done: int, progress: bool | None, unit: str, delay: float = 0.0
) -> "tqdm":
    """Return a bar on standard error.

    With ``progress=None`` it shows only on a terminal, and only after ``delay`` seconds.
    """
    from tqdm import tqdm

    shown = is_on_terminal() if progress is None else progress
    return tqdm(
        desc=name,
        total=total,
        initial=done,
        disable=not shown,
        unit=f" {unit}",
        leave=False,
        delay=0.0 if progress else delay,
    )
