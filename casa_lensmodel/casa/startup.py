"""Import CASA, finding its measures data without touching the user's configuration."""

from __future__ import annotations

import importlib
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Any


def find_measures() -> bool:
    """Point this process at the `casadata` package if CASA's own paths hold no measures data.

    Return whether CASA now has such data. No file is written, and a configuration that works is
    left as it is.
    """
    if "casatools" in sys.modules:
        return True
    from casaconfig import config

    places = [config.measurespath, *config.datapath]
    if any(place and (Path(place) / "geodetic" / "IERSeop2000").is_dir() for place in places):
        return True
    try:
        import casadata
    except ImportError:
        return False
    config.measurespath = casadata.datapath
    config.datapath = [casadata.datapath, *config.datapath]
    config.measures_auto_update = False
    config.data_auto_update = False
    return True


@cache
def tools() -> Any:
    """Return the casatools module, importing it on the first call."""
    has_measures = find_measures()
    try:
        return importlib.import_module("casatools")
    except Exception as error:
        if has_measures:
            raise
        raise ImportError(
            "CASA cannot start without its measures data. Install them with "
            "`pip install casadata`, or set measurespath in ~/.casa/config.py."
        ) from error


@cache
def tasks() -> Any:
    """Return the casatasks module, importing it on the first call."""
    tools()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        return importlib.import_module("casatasks")
