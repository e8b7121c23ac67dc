"""Plain Python values, for results and for the files that record a call."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from casa_lensmodel.base.astropy_objects import from_astropy
from casa_lensmodel.base.errors import InputError

_DEEPEST = 40  # levels of lists and dicts; our own files have under ten


def to_builtin(value: Any, *, finite: bool = False) -> Any:
    """Return `value` without numpy's or astropy's types, paths or tuples.

    With `finite`, NaN and infinity become None. What Python could not print or compute with, such
    as a list that holds itself, is refused.
    """
    return _to_builtin(value, finite, _DEEPEST)


def _to_builtin(value: Any, finite: bool, levels_left: int) -> Any:
    if levels_left < 0:
        raise InputError(f"lists or dicts are nested over {_DEEPEST} deep; give a simpler value.")
    value = from_astropy(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            to_builtin(key): _to_builtin(item, finite, levels_left - 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [_to_builtin(item, finite, levels_left - 1) for item in value]
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError("a whole number has over 308 digits; give a smaller one.")
    if finite and isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
