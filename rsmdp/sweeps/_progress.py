"""The progress bar of a sweep."""

import sys
from typing import Any


def progress_bar(name: str, total: int, done: int, progress: bool | None) -> Any:
    """Return a bar on standard error; with ``progress=None``, shown only on a terminal."""
    from tqdm import tqdm

    shown = progress or (progress is None and sys.stderr and sys.stderr.isatty())
    return tqdm(desc=name, total=total, initial=done, unit=" cells", disable=not shown, leave=False)
