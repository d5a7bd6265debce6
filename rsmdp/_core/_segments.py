"""Segments of a flat array: segment ``i`` holds the items ``ptr[i]:ptr[i + 1]``."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rsmdp._core._instructions import prefetch
from rsmdp._core._jit import kernel
from rsmdp._core._threads import in_balanced_blocks
from rsmdp._core._types import Bools, Floats, Ints

# How many segments ahead to start loading: about the latency of memory over the time of a copy.
_LOOKAHEAD = 12


def frozen(array: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """Return a contiguous read-only view of ``array``, converted if need be."""
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


def pointers(counts: np.ndarray | Sequence[int]) -> Ints:
    """Return the boundaries of consecutive segments with the given lengths."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def owners(ptr: Ints) -> Ints:
    """Return the segment that each item belongs to."""
    return np.repeat(np.arange(len(ptr) - 1, dtype=np.int32), np.diff(ptr))


def segment_of(ptr: Ints, item: int) -> int:
    """Return the segment that holds ``item``."""
    return int(np.searchsorted(ptr, item, side="right")) - 1


def first_least(values: Floats, ptr: Ints) -> Ints:
    """Return the position of the first least value of each segment."""
    least = np.repeat(np.minimum.reduceat(values, ptr[:-1]), np.diff(ptr))
    places = np.where(values == least, np.arange(len(values)), len(values))
    return np.minimum.reduceat(places, ptr[:-1])


def compact_labels(label: Ints, inside: Bools) -> Ints:
    """Renumber the labels of the states ``inside`` from 0, and give the others -1."""
    used = np.zeros(int(label.max()) + 1, bool)
    used[label[inside]] = True
    return np.where(inside, (np.cumsum(used) - 1)[label], -1)


def scattered(size: int, places: Ints, values: np.ndarray, fill: float) -> np.ndarray:
    """Return ``size`` entries: ``values`` at ``places``, and ``fill`` elsewhere."""
    result = np.full(size, fill, values.dtype)
    result[places] = values
    return result


def gather_ranges(ptr: Ints, segments: Ints) -> tuple[Ints, Ints]:
    """Return the boundaries and the items of the chosen segments, laid end to end."""
    starts = ptr[segments]
    counts = ptr[segments + 1] - starts
    new_ptr = pointers(counts)
    items = np.repeat(starts - new_ptr[:-1], counts)
    items += np.arange(new_ptr[-1])
    return new_ptr, items


def gather(ptr: Ints, segments: Ints, *arrays: np.ndarray) -> tuple[Ints, list[np.ndarray]]:
    """Copy the chosen segments of each array, end to end. An empty array stays empty."""
    starts = ptr.take(segments)
    new_ptr = np.zeros(len(segments) + 1, np.int32)
    np.cumsum(ptr[1:].take(segments) - starts, out=new_ptr[1:])
    results = [np.empty(new_ptr[-1] if each.size else 0, each.dtype) for each in arrays]

    def copy(start: int, stop: int) -> None:
        for source, result in zip(arrays, results, strict=True):
            if source.size:
                _copy_segments(starts, new_ptr, source, result, start, stop)

    in_balanced_blocks(copy, new_ptr)
    return new_ptr, results


@kernel
def take_into(source: np.ndarray, places: Ints, out: np.ndarray) -> None:
    """``out[:] = source[places]``, without NumPy's checks and its 64-bit copy of ``places``."""
    for k in range(len(places)):
        out[k] = source[np.uint32(places[k])]


@kernel
def _copy_segments(
    starts: Ints, new_ptr: Ints, source: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for segment in range(start, stop):
        prefetch(source, starts[min(segment + _LOOKAHEAD, stop - 1)])
        shift = starts[segment] - new_ptr[segment]
        for k in range(new_ptr[segment], new_ptr[segment + 1]):
            out[np.uint32(k)] = source[np.uint32(k + shift)]
