"""Interleaved timing, and the description of the machine."""

import platform
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import rsmdp

Result = TypeVar("Result")
#: A call to time. Its result is whatever the timed library returns.
Run = Callable[[], Any]


def timed(run: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result of one call and its seconds."""
    start = time.perf_counter()
    result = run()
    return result, time.perf_counter() - start


def peak_memory(run: Run) -> int:
    """Return the most bytes that one call had allocated at a time."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def interleaved(runs: Mapping[str, Run], rounds: int) -> dict[str, np.ndarray]:
    """Time every run once a round, after one round to warm up."""
    times = np.array([[timed(run)[1] for run in runs.values()] for _ in range(rounds + 1)])
    return dict(zip(runs, times[1:].T, strict=True))


def ratio(times: np.ndarray, reference: np.ndarray) -> float:
    """Return the median over the rounds of one time divided by the other."""
    return float(np.median(times / reference))


def duration(times: float | Sequence[float] | np.ndarray) -> str:
    """Format the median of some times."""
    seconds = float(np.median(times))
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def machine() -> str:
    """Describe the processor and the versions in use."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    versions = [f"Python {platform.python_version()}"]
    for name in (
        "rsmdp",
        "numpy",
        "scipy",
        "numba",
        "quantecon",
        "mdpsolver",
        "pymdptoolbox",
        "stormpy",
    ):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return f"{processor}, {rsmdp.get_num_threads()} threads; {', '.join(versions)}"
