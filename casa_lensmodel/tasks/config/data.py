"""Read the parameters that choose the visibilities, the grid and the instrument's model."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive, to_number
from casa_lensmodel.casa.ms.channels import CubeRequest
from casa_lensmodel.casa.ms.selection import SELECTION_KEYS, SetSelection, select_sets
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.pipeline.bands import DataConfig
from casa_lensmodel.tasks.config import Parameters, optional_positive

GRID_KEYS = ("cell", "imsize", "phasecenter")
_STEEPEST_INDEX = 10.0
_SOLINT_SECONDS = {"inf": math.inf, "int": 2e-3}


def read_data_config(parameters: Parameters) -> DataConfig:
    """Return the configuration of the data. A parameter that a task lacks has its usual default."""
    sets = read_sets(parameters)
    return DataConfig(
        sets=sets,
        calibration=_read_calibration(parameters, len(sets)),
        grid=read_grid(parameters),
        cube=_read_cube(parameters),
        stokes=parameters.get("stokes", "I"),
        source_labels=_read_source_labels(parameters.get("sources", "shared"), len(sets)),
    )


def read_sets(parameters: Parameters, name: str = "vis") -> list[SetSelection]:
    """Return each Measurement Set that the parameter `name` lists, with its selection."""
    selections = {key: parameters[key] for key in SELECTION_KEYS if key in parameters}
    return select_sets(parameters[name], **selections)


def read_grid(parameters: Parameters) -> GridRequest:
    return GridRequest.parse(**{key: parameters[key] for key in GRID_KEYS if key in parameters})


def _read_source_labels(sources: Any, nsets: int) -> list[Hashable] | None:
    if sources == "band":
        return None
    if sources == "shared":
        return ["shared"] * nsets
    if not isinstance(sources, list) or len(sources) != nsets:
        raise InputError(
            f"sources is {sources!r}; give 'shared', 'band', or a label for each set in vis."
        )
    return sources


def _read_cube(parameters: Parameters) -> CubeRequest | None:
    if parameters.get("specmode") != "cube":
        return None
    if parameters["spectralindex"]:
        raise InputError("each channel of a cube has its own flux; leave spectralindex at 0.")
    return CubeRequest(
        start=parameters["start"],
        width=parameters["width"],
        nchan=parameters["nchan"],
        rest_hz=optional_positive(parameters, "restfreq", "Hz"),
        frame=parameters["outframe"],
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def _for_each_set(value: Any, name: str, nsets: int, default: Any, form: str) -> list[Any]:
    """Return the values of a parameter that is empty, "auto", or a list with one for each set."""
    if _is_auto(value) or value in ("", []):
        return [default] * nsets
    if not isinstance(value, list | tuple) or len(value) != nsets:
        raise InputError(f"{name} is {value!r}; give 'auto', or {form} for each set in vis.")
    return list(value)


def _read_calibration(parameters: Parameters, nsets: int) -> CalibrationRequest:
    fluxscale = parameters.get("fluxscale", [])
    offsets = parameters.get("offsets", [])
    spectralindex = parameters.get("spectralindex", 0)
    solint = parameters.get("solint", "inf")

    pairs = _for_each_set(offsets, "offsets", nsets, (0, 0), "a pair [dra, ddec]")
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"offsets is {pairs!r}; give a pair [dra, ddec] for each set in vis.")
    scales = _for_each_set(fluxscale, "fluxscale", nsets, 1, "a number")
    index = 0.0 if _is_auto(spectralindex) else to_number(spectralindex, "spectralindex")
    if abs(index) > _STEEPEST_INDEX:
        raise InputError(
            f"spectralindex is {spectralindex!r}; give 'auto', or at most {_STEEPEST_INDEX:g}."
        )
    seconds = _SOLINT_SECONDS.get(str(solint).strip().lower()) or positive(solint, "solint", "s")
    return CalibrationRequest(
        scales=[positive(scale, "fluxscale") for scale in scales],
        offsets=[
            (to_number(dra, "offsets", "arcsec"), to_number(ddec, "offsets", "arcsec"))
            for dra, ddec in pairs
        ],
        index=index,
        solves_scales=_is_auto(fluxscale),
        solves_offsets=_is_auto(offsets),
        solves_index=_is_auto(spectralindex),
        pbcor=bool(parameters.get("pbcor")),
        selfcal=parameters.get("selfcal", ""),
        seconds=seconds,
    )
