"""The one way in which rsmdp compiles a function."""

from collections.abc import Callable
from typing import Any, cast

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on its first call, without the GIL, and cache it where possible."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but sums may be reordered, which lets long ones use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        compiled = numba.njit(**_OPTIONS, **options)(function)
    return cast(Callable[..., Any], compiled)
