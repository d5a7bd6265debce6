"""The one way in which rsmdp compiles a function.

A *kernel* is a function over arrays and numbers that Numba can compile. Compiling takes seconds,
so on small arrays a kernel runs as plain Python until it has spent about as long as compiling
would take. It then never costs more than twice what the better choice would have. Compiled code
is cached on disk, and code from the cache is always used at once.
"""

import functools
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher

from rsmdp._core._cache import KernelCache
from rsmdp._core._interpreting import arrays_in, code_size, interpreted, try_interpreting
from rsmdp._core._progress import is_on_terminal

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy"}
# Set this variable to 1 to compile every kernel on its first call, as a benchmark wants.
_EAGER = "RSMDP_COMPILE_AT_ONCE"
# One pass of plain Python over this many entries takes about as long as the quickest compilation.
_LARGEST_INTERPRETED_ARRAY = 30_000
# The time to compile a kernel: a start, and a rate for its bytecode and that of those it calls.
_SECONDS_TO_START = 0.2
_SECONDS_PER_BYTE = 3e-4
# A person starts to wonder after about this long.
_SECONDS_WORTH_A_NOTICE = 1.0


def kernel(function: Function) -> Function:
    """Make ``function`` a kernel, which runs without the GIL once it is compiled."""
    return _called_from_python(function)


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets long ones use vector instructions."""
    return _called_from_python(function, fastmath={"reassoc", "contract"})


def lean_kernel(function: Function) -> Function:
    """Like `kernel`, for a function that makes no array, and so need not count references.

    Counting them costs more than the work when kernels call each other for each row or state.
    """
    return _called_from_python(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Like `lean_kernel`, for a function that only kernels call, which is quicker to compile."""
    return _called_from_kernels(function)


def inlined_kernel(function: Function) -> Function:
    """Like `inner_kernel`, and copied into its callers, which then need not pass its arrays."""
    return _called_from_kernels(function, forceinline=True)


def _called_from_python(function: Function, **options: object) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled code overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    return cast(Function, _Kernel(function, {}, _OPTIONS | options))


def _called_from_kernels(function: Function, **options: object) -> Function:
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compile_on_call = numba.jit(**_OPTIONS, _nrt=False, **no_wrappers, **options)
    return cast(Function, compile_on_call(function))


class _Kernel(CPUDispatcher):
    """Numba's compiled function, which does not compile until that pays."""

    def __init__(self, py_func: Callable[..., object], locals: dict, targetoptions: dict) -> None:
        super().__init__(py_func, locals, targetoptions)
        self._seconds_interpreted = 0.0
        self._disk_cache: KernelCache | None = None
        with suppress(RuntimeError, OSError):  # No cache folder is writable.
            self._cache = self._disk_cache = KernelCache(py_func)

    @functools.cached_property
    def _seconds_to_compile(self) -> float:
        return _SECONDS_TO_START + _SECONDS_PER_BYTE * code_size(self.py_func)

    @functools.cached_property
    def _is_on_disk(self) -> bool:
        return self._disk_cache is not None and self._disk_cache.has_entries()

    def _compile_for_args(self, *arguments: object) -> Callable[..., object]:
        """Numba calls this when it has no code for these types, and then calls the result."""
        if self._is_worth_compiling(arguments):
            return self._compiled_for(arguments)
        return self._interpret

    def _is_worth_compiling(self, arguments: tuple[object, ...]) -> bool:
        if self._is_on_disk or os.environ.get(_EAGER) == "1":
            return True
        if self._seconds_interpreted >= self._seconds_to_compile:
            return True
        sizes = [array.size for array in arrays_in(arguments)]
        return not sizes or max(sizes) > _LARGEST_INTERPRETED_ARRAY

    def _compiled_for(self, arguments: tuple[object, ...]) -> Callable[..., object]:
        if not self._is_on_disk and self._seconds_to_compile > _SECONDS_WORTH_A_NOTICE:
            _announce_compilation()
        return cast(Callable[..., object], super()._compile_for_args(*arguments))

    def _interpret(self, *arguments: object) -> object:
        """Run as plain Python. If that takes too long or fails, compile and start again."""
        values = [each.value if isinstance(each, OmittedArg) else each for each in arguments]
        seconds_left = self._seconds_to_compile - self._seconds_interpreted
        start = time.perf_counter()
        attempt = try_interpreting(interpreted(self.py_func), values, seconds_left)
        self._seconds_interpreted += time.perf_counter() - start
        if attempt.succeeded:
            return attempt.result
        return self._compiled_for(arguments)(*values)


@functools.cache
def _announce_compilation() -> None:
    """Say once why nothing seems to happen."""
    if is_on_terminal():
        print(
            "rsmdp: compiling for this machine. It takes some seconds, and later runs reuse it.",
            file=sys.stderr,
            flush=True,
        )
