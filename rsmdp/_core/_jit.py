"""The one way in which rsmdp compiles a function.

A *kernel* is a function over arrays and numbers that Numba can compile. Compiling takes seconds,
so on small arrays a kernel runs as plain Python until it has spent about as long as compiling
would take. It then never costs more than twice what the better choice would have. Compiled code
is cached on disk and always used at once. The time spent is kept there too, so a short script that
is run again and again also earns its compilation.
"""

import atexit
import functools
import gc
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher

from rsmdp._core._cache import KernelCache
from rsmdp._core._interpreting import (
    NUMPY_VERSIONS,
    arrays_in,
    code_size,
    remember_source,
    try_interpreting,
)
from rsmdp._core._progress import is_on_terminal
from rsmdp._core._threads import is_sharing_work

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Set this variable to 1 to compile every kernel on its first call, as a benchmark wants.
_AT_ONCE = "RSMDP_COMPILE_AT_ONCE"
# A few passes of plain Python over this many entries take as long as a short compilation.
_LARGEST_INPUT = 100_000
# Scratch space may be larger, as long as one pass over it takes no longer than compiling.
_SECONDS_PER_ENTRY = 1e-6
# The time to compile a kernel: a start, and a rate for its bytecode and that of those it calls.
# The start is that of a process's first compilation. Measured rates are from 4e-4 to 1e-3.
_SECONDS_TO_START = 0.4
_SECONDS_PER_BYTE = 5e-4
# A call that has taken this share of that time is seldom near its end, and seldom the last.
_SHARE_FOR_ONE_CALL = 0.25
# About what plain Python takes for each outcome that a kernel touches.
_SECONDS_PER_OUTCOME = 5e-6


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


def allocating_inner_kernel(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call, which is quicker to compile."""
    return _called_from_kernels(function, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """Like `lean_kernel`, for a function that only kernels call, which is quicker to compile."""
    return _called_from_kernels(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """Like `inner_kernel`, and copied into its callers, which then need not pass its arrays."""
    return _called_from_kernels(function, _nrt=False, forceinline=True)


def interpreted_as(numpy_version: Callable[..., object]) -> Callable[[Function], Function]:
    """Until a kernel is compiled, run a version of it on whole arrays. Goes below `kernel`.

    That version may return `NotImplemented`, to leave a call to the kernel's own code.
    """

    def register(function: Function) -> Function:
        NUMPY_VERSIONS[function] = numpy_version
        return function

    return register


def expect_work(function: Callable[..., object], outcomes: float) -> None:
    """Say how many outcomes a kernel is about to touch, so that it need not find out by trying."""
    if isinstance(function, _Kernel) and not function.overloads:
        function.expect_seconds(outcomes * _SECONDS_PER_OUTCOME)


def _called_from_python(function: Function, **options: object) -> Function:
    remember_source(function)
    if numba.config.DISABLE_JIT:  # Compiled code overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    return cast(Function, _Kernel(function, {}, _OPTIONS | options))


def _called_from_kernels(function: Function, **options: object) -> Function:
    remember_source(function)
    compile_on_call = numba.jit(**_OPTIONS, no_cpython_wrapper=True, **options)
    return cast(Function, compile_on_call(function))


class _Kernel(CPUDispatcher):
    """Numba's compiled function, which does not compile until that pays."""

    def __init__(self, py_func: Callable[..., object], locals: dict, targetoptions: dict) -> None:
        super().__init__(py_func, locals, targetoptions)
        self._expects_much_work = False
        self._disk_cache: KernelCache | None = None
        with suppress(RuntimeError, OSError):  # No cache folder is writable.
            self._cache = self._disk_cache = KernelCache(py_func)

    @functools.cached_property
    def _account(self) -> "_Account":
        return _Account(self.py_func, self._disk_cache)

    def expect_seconds(self, seconds: float) -> None:
        """Compile at the next call if plain Python would not finish in the time left to it."""
        self._expects_much_work = seconds > self._account.seconds_left

    def _compile_for_args(self, *arguments: object) -> Callable[..., object]:
        """Numba calls this when it has no code for these types, and then calls the result."""
        if self._is_on_disk(arguments):
            return cast(Callable[..., object], super()._compile_for_args(*arguments))
        if self._is_worth_compiling(arguments):
            return self._compiled_for(arguments)
        return self._interpret

    def _is_on_disk(self, arguments: tuple[object, ...]) -> bool:
        if self._disk_cache is None or not self._disk_cache.has_entries():
            return False
        types = tuple(
            numba.types.Omitted(each.value)
            if isinstance(each, OmittedArg)
            else self.typeof_pyval(each)
            for each in arguments
        )
        return self._disk_cache.has_entry(types, self.targetctx)

    def _is_worth_compiling(self, arguments: tuple[object, ...]) -> bool:
        if os.environ.get(_AT_ONCE) == "1":
            return True
        if self._expects_much_work or self._account.seconds_left <= 0:
            return True
        # Undoing a failed attempt would also undo what other threads have written meanwhile.
        if is_sharing_work():
            return True
        return self._has_large_arrays(list(arrays_in(arguments)))

    def _has_large_arrays(self, arrays: list[np.ndarray]) -> bool:
        """A model's arrays are read-only. Where there are none, any array may be an input."""
        inputs = [array for array in arrays if not array.flags.writeable] or arrays
        if any(array.size > _LARGEST_INPUT for array in inputs):
            return True
        most_entries = self._account.seconds_to_compile / _SECONDS_PER_ENTRY
        return any(array.size > most_entries for array in arrays)

    def _compiled_for(self, arguments: tuple[object, ...]) -> Callable[..., object]:
        with _compiling(self._account.seconds_to_compile):
            compiled = super()._compile_for_args(*arguments)
        self._account.seconds_spent = 0.0  # Other types must earn their own compilation.
        return cast(Callable[..., object], compiled)

    def _interpret(self, *arguments: object) -> object:
        """Run as plain Python. If that takes too long or fails, compile and start again."""
        values = [each.value if isinstance(each, OmittedArg) else each for each in arguments]
        seconds = _SHARE_FOR_ONE_CALL * self._account.seconds_to_compile
        start = time.thread_time()
        attempt = try_interpreting(self.py_func, values, seconds)
        self._account.seconds_spent += time.thread_time() - start
        if attempt.error is None:
            return attempt.result
        return self._compiled_for(arguments)(*values)


class _Account:
    """The processor time that a kernel has spent as plain Python, here and in earlier processes."""

    def __init__(self, function: Callable[..., object], disk_cache: KernelCache | None) -> None:
        self.seconds_to_compile = _SECONDS_TO_START + _SECONDS_PER_BYTE * code_size(function)
        self.seconds_spent = 0.0
        if disk_cache is not None:
            self.seconds_spent = disk_cache.load_seconds()
            atexit.register(lambda: disk_cache.save_seconds(self.seconds_spent))

    @property
    def seconds_left(self) -> float:
        return self.seconds_to_compile - self.seconds_spent


@contextmanager
def _compiling(seconds: float) -> Iterator[None]:
    """Say on a terminal why nothing seems to happen, and keep the garbage collector waiting.

    The compiler makes millions of objects, and looking them over adds a tenth to its time.
    """
    with ExitStack() as stack:
        if is_on_terminal():
            from tqdm import tqdm

            text = f"rsmdp: compiling for about {max(1, round(seconds))} s. Later runs reuse it."
            stack.enter_context(tqdm(bar_format=text, leave=False))
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield
