"""Plain Python values, for results and for the files that record a call."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def plain(value: Any, *, finite: bool = False) -> Any:
    """`value` without numpy types, paths or tuples. With `finite`, NaN and infinity become None."""
    if isinstance(value, np.ndarray) and hasattr(value, "unit"):  # astropy's quantity
        items = [f"{number!r}{value.unit}" for number in np.asarray(value).ravel().tolist()]
        return items if value.ndim else items[0]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item, finite=finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, finite=finite) for item in value]
    if finite and isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
