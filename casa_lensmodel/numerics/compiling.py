"""Machine code for the inner loops, by numba, kept on disk between runs."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any

from numba import njit

Function = Callable[..., Any]
_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__))


def _imported_stamps(function: Function) -> list[float]:
    """Return when each of our files that the function's module imports code from last changed."""
    files = set()
    for imported in function.__globals__.values():
        if _is_our_module(imported):
            files.add(inspect.getfile(imported))
        elif inspect.isfunction(getattr(imported, "__wrapped__", None)):
            files.add(inspect.getfile(imported.__wrapped__))
    return [os.path.getmtime(file) for file in sorted(files) if file.startswith(_PACKAGE_FOLDER)]


def _is_our_module(thing: object) -> bool:
    return inspect.ismodule(thing) and thing.__name__.startswith("casa_lensmodel.")


def _jit(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the code beside the source or in the user's cache."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        dispatcher: Any = njit(cache=True, **options)(function)
    except RuntimeError:
        warnings.warn(
            "Neither the package's folder nor your home can hold compiled code, so each run "
            "compiles it again. Set NUMBA_CACHE_DIR to a folder that you can write to.",
            stacklevel=1,
        )
        return njit(**options)(function)
    # numba watches only the function's own file, but compiles in what it calls from others.
    with contextlib.suppress(AttributeError, OSError):
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _imported_stamps(function))
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile a function. It releases the interpreter's lock, and divides by zero as numpy does."""
    return _jit(function)


def inlined(function: Function) -> Function:
    """Compile a short helper into the functions that call it. Python itself cannot call it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(forceinline=True, error_model="numpy", **options)(function)
