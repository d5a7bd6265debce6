"""Run a kernel as plain Python, with the arithmetic that it has when compiled."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np

#: For the ``id`` of each machine instruction that kernels use, a Python function that does as much.
PYTHON_VERSIONS: dict[int, Callable[..., object]] = {}

# Each thread's ``deadline`` for the kernel that it is interpreting.
_running = threading.local()


class Attempt(NamedTuple):
    succeeded: bool
    result: object = None


def try_interpreting(
    function: Callable[..., object], arguments: Sequence[object], seconds: float
) -> Attempt:
    """Call an `interpreted` function. If it fails or takes too long, undo what it has written."""
    saved = [(array, array.copy()) for array in arrays_in(arguments) if array.flags.writeable]
    _running.deadline = time.perf_counter() + seconds
    try:
        with np.errstate(all="ignore"):
            return Attempt(True, function(*arguments))
    # Python's own numbers refuse to overflow or divide by zero, where a machine's go on.
    except (TimeoutError, ArithmeticError, NotImplementedError):
        for array, before in saved:
            array[...] = before
        return Attempt(False)


def arrays_in(arguments: Iterable[object]) -> Iterator[np.ndarray]:
    """Yield the arrays among the arguments, and in their tuples."""
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            yield argument
        elif isinstance(argument, tuple):
            yield from arrays_in(argument)


@functools.cache
def interpreted(function: FunctionType) -> Callable[..., object]:
    """Return a copy of a kernel's function, which calls such copies in place of other kernels."""
    scope = {name: _as_python(value) for name, value in _globals_of(function).items()}
    copy = FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )

    def before_the_deadline(*arguments: object, **options: object) -> object:
        if time.perf_counter() > _running.deadline:
            raise TimeoutError
        return copy(*arguments, **options)

    return before_the_deadline


def code_size(function: FunctionType) -> int:
    """Return the bytes of bytecode in a kernel's function and in the kernels that it calls."""
    found = {function}
    waiting = [function]
    while waiting:
        for value in _globals_of(waiting.pop()).values():
            called = getattr(value, "py_func", None)
            if called is not None and called not in found:
                found.add(called)
                waiting.append(called)
    return sum(len(each.__code__.co_code) for each in found)


def _globals_of(function: FunctionType) -> dict[str, object]:
    """Return the global names that a function uses, with their values."""
    known = function.__globals__
    return {name: known[name] for name in function.__code__.co_names if name in known}


def _as_python(value: object) -> object:
    if value is np or value is math:
        return _with_machine_arithmetic(value)
    if hasattr(value, "py_func"):
        return interpreted(value.py_func)
    return PYTHON_VERSIONS.get(id(value), value)


@functools.cache
def _with_machine_arithmetic(module: ModuleType) -> SimpleNamespace:
    """Return a stand-in for ``numpy`` or ``math`` whose functions act as compiled ones do."""
    stand_in = SimpleNamespace(**vars(module))
    for name in ("exp", "expm1", "log", "log1p"):
        setattr(stand_in, name, _never_raising(getattr(math, name), getattr(np, name)))
    stand_in.uint32 = _Index
    return stand_in


class _Index:
    """Kernels call ``np.uint32`` only to tell the compiler that an index is not negative."""

    dtype = np.dtype(np.uint32)

    def __new__(cls, index: int) -> int:  # type: ignore[misc]
        return int(index)


def _never_raising(
    from_math: Callable[[float], float], from_numpy: np.ufunc
) -> Callable[[float], object]:
    """``math`` rounds as compiled code does. NumPy gives infinity or NaN where ``math`` raises."""

    def function(x: float) -> object:
        if not isinstance(x, float):
            return from_numpy(x)
        try:
            return np.float64(from_math(x))
        except (OverflowError, ValueError):
            return from_numpy(x)

    return function
