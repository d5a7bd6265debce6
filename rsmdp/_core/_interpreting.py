"""Run a kernel as plain Python, with the results that it has when compiled.

The one difference is that arithmetic on float32 is done in float64, and rounded when it is stored.
A kernel that does what plain values cannot, such as adding two whole arrays, fails here, and is
compiled. Comparing whole arrays with ``==`` would not fail, so a kernel compares entries.
"""

import ast
import functools
import inspect
import linecache
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FunctionType
from typing import NamedTuple

import numpy as np

from rsmdp._core._plain_values import PlainModule, on_arrays, to_numpy, to_plain
from rsmdp._core._rewriting import CHECK_DEADLINE, rewritten

#: For the ``id`` of each machine instruction that kernels use, a Python function that does as much.
PYTHON_VERSIONS: dict[int, Callable[..., object]] = {}
#: For a kernel's function, one that does the same with whole arrays, and is run in its place.
NUMPY_VERSIONS: dict[Callable[..., object], Callable[..., object]] = {}

# The lines of each kernel's file, as they were when it was imported.
_sources: dict[Callable[..., object], list[str]] = {}


class _Deadline(threading.local):
    """When this thread must give up: in its processor time, and at the earliest by the clock."""

    processor = math.inf
    clock = math.inf


_deadline = _Deadline()


class Attempt(NamedTuple):
    """The result of a call, or the error that ended it."""

    result: object = None
    error: Exception | None = None


def remember_source(function: Callable[..., object]) -> None:
    """Read a kernel's file now, since an upgrade may replace it before the first call."""
    _sources[function] = linecache.getlines(function.__code__.co_filename, function.__globals__)


def try_interpreting(
    function: Callable[..., object], arguments: Sequence[object], seconds: float
) -> Attempt:
    """Run a kernel's function. If it fails, takes too long or is interrupted, undo its writes."""
    saved = [(array, array.copy()) for array in arrays_in(arguments) if array.flags.writeable]
    try:
        run = _interpreted(function)
        _deadline.processor = time.thread_time() + seconds
        _deadline.clock = time.perf_counter() + seconds
        with np.errstate(all="ignore"):
            return Attempt(to_numpy(run(*map(to_plain, arguments))))
    except BaseException as error:
        for array, before in saved:
            if array.tobytes() != before.tobytes():
                array[...] = before
        if isinstance(error, Exception):  # If the error is real, compiled code raises it too.
            return Attempt(error=error)
        raise
    finally:
        _deadline.clock = math.inf


def check_deadline() -> None:
    """Raise `TimeoutError` if the kernel that this thread interprets has used up its time."""
    if time.perf_counter() > _deadline.clock:  # The clock is much the quicker to read.
        seconds_left = _deadline.processor - time.thread_time()
        if seconds_left <= 0:
            raise TimeoutError
        _deadline.clock = time.perf_counter() + seconds_left


def arrays_in(arguments: Iterable[object]) -> Iterator[np.ndarray]:
    """Yield the arrays among the arguments, and in their tuples."""
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            yield argument
        elif isinstance(argument, tuple):
            yield from arrays_in(argument)


def code_size(function: Callable[..., object]) -> int:
    """Return the bytes of bytecode in a kernel's function and in the kernels that it calls."""
    found = {function}
    waiting = [function]
    while waiting:
        for value in _outer_names(waiting.pop()).values():
            called = getattr(value, "py_func", None)
            if called is not None and called not in found:
                found.add(called)
                waiting.append(called)
    return sum(len(each.__code__.co_code) for each in found)


@functools.cache
def _interpreted(function: Callable[..., object]) -> Callable[..., object]:
    """Return what runs in place of a kernel's function, on plain values."""
    plain_version = _plain_version(function)
    if function not in NUMPY_VERSIONS:
        return plain_version
    numpy_version = on_arrays(NUMPY_VERSIONS[function])

    def either(*arguments: object) -> object:
        result = numpy_version(*arguments)
        return plain_version(*arguments) if result is NotImplemented else result

    return either


def _plain_version(function: Callable[..., object]) -> Callable[..., object]:
    module, scope = rewritten(_definition(function))
    scope[CHECK_DEADLINE] = check_deadline
    for name, value in _outer_names(function).items():
        scope[name] = _as_plain(value)
    exec(compile(module, function.__code__.co_filename, "exec"), scope)
    result = scope[function.__code__.co_name]
    assert isinstance(result, FunctionType)
    result.__defaults__ = to_plain(function.__defaults__)
    return result


def _definition(function: Callable[..., object]) -> ast.FunctionDef:
    """Parse a function at the top level of its file. Raises for any other, or with no source."""
    code = function.__code__
    lines = inspect.getblock(_sources[function][code.co_firstlineno - 1 :])
    (definition,) = ast.parse("".join(lines)).body
    if not isinstance(definition, ast.FunctionDef) or definition.name != code.co_name:
        raise LookupError(f"the source of {code.co_name} is not where it was")
    return ast.increment_lineno(definition, code.co_firstlineno - 1)


def _outer_names(function: Callable[..., object]) -> dict[str, object]:
    """Return the global names that a function and its comprehensions use, with their values."""
    code = function.__code__
    inner = [each for each in code.co_consts if inspect.iscode(each)]
    names = [name for each in (code, *inner) for name in each.co_names]
    known = function.__globals__
    return {name: known[name] for name in names if name in known}


def _as_plain(value: object) -> object:
    if value is np or value is math:
        return PlainModule(value)
    if hasattr(value, "py_func"):
        return _interpreted(value.py_func)
    return PYTHON_VERSIONS.get(id(value), to_plain(value))
