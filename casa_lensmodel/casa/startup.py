"""Import CASA, finding its measures data without touching the user's configuration."""

from __future__ import annotations

import importlib
import importlib.util
import os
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
    if importlib.util.find_spec("casaconfig") is None:
        # CASA before 6.6.4 looks for `casadata` by itself, and never downloads.
        return importlib.util.find_spec("casadata") is not None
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
        if "OPENSSL" in str(error):
            raise ImportError(
                f"This release of CASA does not load with the system's OpenSSL ({error}). "
                'Install one that does, with `pip install ".[data]"` in the clone.'
            ) from error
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


def read_leap_seconds_quietly() -> None:
    """Have CASA read its table of leap seconds now, with its complaints kept off the terminal.

    Once in each process, CASA calls a table that is over six months old a SEVERE fault, even for
    dates that the table covers. The message still goes to the log. Call this only in a process of
    our own, since the user's other work may need that warning.
    """
    tasks()
    measures = tools().measures()
    standard_error = 2  # CASA writes to the descriptor, and not through sys.stderr
    terminal = os.dup(standard_error)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), standard_error)
            measures.measure(measures.epoch("UTC", "2020-01-01"), "TAI")
    finally:
        os.dup2(terminal, standard_error)
        os.close(terminal)
