"""Machine instructions that kernels use and Numba has no name for."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rsmdp._core._interpreting import PYTHON_VERSIONS

Function = TypeVar("Function", bound=Callable[..., Any])
#: An object of Numba's or LLVM's compiler, neither of which declares its types.
Compiler = Any


def compiled_as(instruction: object) -> Callable[[Function], Function]:
    """Decorate the Python version of a Numba intrinsic. A kernel gets the one that it needs."""

    def choose(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        PYTHON_VERSIONS[id(instruction)] = function
        return cast(Function, instruction)

    return choose


@intrinsic
def _prefetch(context: Compiler, array: Compiler, index: Compiler) -> Compiler:
    def generate(
        context: Compiler, builder: Compiler, signature: Compiler, arguments: Compiler
    ) -> Compiler:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]  # For reading, all caches, data.
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return numba.void(array, index), generate


@compiled_as(_prefetch)
def prefetch(array: np.ndarray, index: int | np.integer) -> None:
    """In a kernel, start loading an entry that is needed soon. The index may be out of range."""
