"""Run the first calls of each kernel both as plain Python and compiled, and compare them."""

import threading
from collections import Counter

import numpy as np
from numba.core.registry import CPUDispatcher

from rsmdp._core import _interpreting, _jit
from rsmdp._core._jit import _Kernel

CALLS_OF_EACH = 3
LARGEST_ARRAY = 20_000
SECONDS = 0.2


class BothWays:
    """Within this context, ``faults`` gathers each kernel that fails as Python, or differs."""

    def __init__(self):
        self.calls = Counter()
        self.faults = {}

    def __enter__(self):
        _Kernel.__call__ = lambda kernel, *given, **named: self._call(kernel, given, named)
        return self

    def __exit__(self, *_):
        del _Kernel.__call__

    def _call(self, kernel, arguments, named):
        function = kernel.py_func
        name = f"{function.__module__}.{function.__name__}"
        arrays = list(_interpreting.arrays_in(arguments))
        is_large = any(array.size > LARGEST_ARRAY for array in arrays)
        is_alone = threading.current_thread() is threading.main_thread()
        is_alone = is_alone and not _jit.is_sharing_work()
        if named or is_large or not is_alone or self.calls[name] >= CALLS_OF_EACH:
            return CPUDispatcher.__call__(kernel, *arguments, **named)
        self.calls[name] += 1

        written = tuple(array for array in arrays if array.flags.writeable)
        before = [array.copy() for array in written]
        attempt = _interpreting.try_interpreting(function, arguments, SECONDS)
        plain = copied((attempt.result, written))
        for array, contents in zip(written, before, strict=True):
            array[...] = contents
        result = CPUDispatcher.__call__(kernel, *arguments)

        if attempt.error is None:
            # Sums in another order, or in another precision, round differently.
            rtol = 1e-12 if "fastmath" in kernel.targetoptions else 0
            if any(array.dtype == np.float32 for array in arrays):
                rtol = 1e-4
            if not agree(plain, (result, written), rtol):
                self.faults[name] = "differs"
        elif not isinstance(attempt.error, TimeoutError):
            self.faults[name] = repr(attempt.error)
        return result


def copied(value):
    if isinstance(value, tuple):
        return tuple(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def agree(plain, compiled, rtol):
    """Whether both have the same types, and entries within ``rtol`` of the largest."""
    if compiled is None:
        return plain is None
    if isinstance(compiled, tuple):
        return all(agree(*pair, rtol) for pair in zip(plain, compiled, strict=True))
    if isinstance(plain, np.ndarray) != isinstance(compiled, np.ndarray):
        return False
    plain, compiled = np.asarray(plain), np.asarray(compiled)
    if (plain.dtype, plain.shape) != (compiled.dtype, compiled.shape):
        return False
    if compiled.dtype.kind != "f" or not rtol:
        return np.array_equal(plain, compiled, equal_nan=compiled.dtype.kind == "f")
    with np.errstate(all="ignore"):
        scale = np.abs(compiled[np.isfinite(compiled)]).max(initial=0)
        return np.allclose(plain, compiled, rtol=0, atol=rtol * scale, equal_nan=True)
