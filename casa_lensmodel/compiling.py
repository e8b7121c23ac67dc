"""Machine code for the inner loops, by numba, kept on disk between runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from numba import njit

Function = Callable[..., Any]


def _jit(function: Function, **options: Any) -> Function:
    """numba keeps the code beside the source, or in the user's cache if that is read-only."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        warnings.warn(
            "Neither the package's folder nor your home can hold compiled code, so each run "
            "compiles it again. Set NUMBA_CACHE_DIR to a folder that you can write to.",
            stacklevel=1,
        )
        return njit(**options)(function)


def compiled(function: Function) -> Function:
    """It releases the interpreter's lock, and divides by zero as numpy does."""
    return _jit(function)


def inlined(function: Function) -> Function:
    """A short helper of compiled functions."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(forceinline=True, error_model="numpy", **options)(function)
