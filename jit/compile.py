"""The decorators that every kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba.extending

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorise. NaN and infinity keep their meaning.
_RELAXED = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function that releases the GIL and is cached on disk."""
    jit: Any = numba.njit
    try:
        return jit(function, nogil=True, error_model="numpy", fastmath=_RELAXED, cache=True)
    except RuntimeError:  # No folder can hold the cache, so each process compiles anew.
        return jit(function, nogil=True, error_model="numpy", fastmath=_RELAXED)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define a function by the LLVM instructions that it stands for. Only kernels can call it."""
    return numba.extending.intrinsic(function)


def inline(function: Function) -> Function:
    """Compile a helper that is folded into the kernels that call it."""
    jit: Any = numba.njit
    return jit(function, nogil=True, error_model="numpy", fastmath=_RELAXED, forceinline=True)
