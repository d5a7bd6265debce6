"""The one way in which rsmdp compiles a function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rsmdp._core._cache import KernelCache

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on its first call, without the GIL, and cache it where possible."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but sums may be reordered, which lets long ones use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, for a function that makes no array, and so need not count references.

    Counting them costs more than the work when kernels call each other for each row or state.
    """
    return _compile(function, _nrt=False)


def inner_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Like `lean_kernel`, for a function that only kernels call, which is quicker to compile."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Any, numba.njit(**_OPTIONS, _nrt=False, **wrappers, **options)(function))


def inlined_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inner_kernel`, and copied into its callers, which then need not pass its arrays."""
    return inner_kernel(function, forceinline=True)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:  # Compiled code overflows and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError, OSError):  # No cache folder is writable.
        compiled._cache = KernelCache(function)
    return cast(Callable[..., Any], compiled)


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """In a kernel, ``prefetch(array, index)`` starts loading an entry that is needed soon.

    The index may be out of range: a prefetch never faults.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]  # For reading, all caches, data.
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return numba.void(array, index), generate


prefetch: Any = (lambda array, index: None) if numba.config.DISABLE_JIT else _prefetch
