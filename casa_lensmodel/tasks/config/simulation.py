"""Read the parameters of `lenssim`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.edits.simulation import ObservingPlan
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.selection import SetSelection
from casa_lensmodel.models.mass.io.file import read_lens_at
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.keys import parse_component
from casa_lensmodel.pipeline.simulate import ArraySampling, MockConfig
from casa_lensmodel.tasks.config import Parameters, optional_positive
from casa_lensmodel.tasks.config.data import read_sets

_PLAN_KEYS = ("frequency", "bandwidth", "nchan", "duration", "integration")


@dataclass(frozen=True)
class SimulationConfig:
    """What `lenssim` makes, and where it writes."""

    mock: MockConfig
    outputvis: str
    overwrite: bool


def read_simulation_config(parameters: Parameters) -> SimulationConfig:
    """Return the configuration of `lenssim`."""
    _require_one_mock(parameters)
    lens, lens_notices = read_lens_at(
        parameters["lens"], parameters["redshifts"], parameters["cosmology"]
    )
    sampling: ArraySampling | list[SetSelection]
    if parameters["template"]:
        sampling = read_sets(parameters, "template")
    else:
        sampling = _read_array_sampling(parameters, lens)
    mock = MockConfig(
        lens=lens,
        lens_notices=lens_notices,
        source=_read_source(parameters),
        source_cell=optional_positive(parameters, "sourcecell", "arcsec"),
        sampling=sampling,
        snr=parameters["snr"],
        seed=parameters["seed"],
        nthreads=parameters["nthreads"],
        rest_hz=optional_positive(parameters, "restfreq", "Hz"),
    )
    return SimulationConfig(mock, parameters["outputvis"], parameters["overwrite"])


def _require_one_mock(parameters: Parameters) -> None:
    """Refuse a call that leaves out a part of the mock, or that describes its sampling twice."""
    if not (parameters["outputvis"] and parameters["lens"] and parameters["source"]):
        raise InputError("give outputvis, lens and source; help(lenssim) has an example.")
    if bool(parameters["template"]) == bool(parameters["array"]):
        raise InputError("give either template, a Measurement Set, or array, such as 'alma'.")
    if parameters["template"] and any(parameters[key] for key in (*_PLAN_KEYS, "direction")):
        raise InputError(f"a template sets direction, {', '.join(_PLAN_KEYS)}; leave them empty.")


def _read_source(parameters: Parameters) -> Path | np.ndarray | list[dict[str, Any]]:
    """Return the path of an image, an image's pixels, or checked components."""
    source = parameters["source"]
    if isinstance(source, str):
        return user_path(source)
    items = [source] if isinstance(source, dict) else source
    if all(isinstance(item, list) for item in items):
        try:
            return np.array(items, float)
        except ValueError:
            raise InputError("the rows of source differ in length; give a 2-D array.") from None
    if parameters["sourcecell"]:
        raise InputError("sourcecell is for an image, and source has components; leave it empty.")
    return [
        parse_component(item, f"source component {number}", complete=True)
        for number, item in enumerate(items)
    ]


def _read_array_sampling(parameters: Parameters, lens: Lens) -> ArraySampling:
    """Return the array and how it observes. With no `direction`, it points at the lens's origin."""
    array = Array.read(parameters["array"])
    plan = ObservingPlan.of(
        array,
        frequency=optional_positive(parameters, "frequency", "Hz"),
        bandwidth=optional_positive(parameters, "bandwidth", "Hz"),
        nchan=parameters["nchan"] or None,
        duration=optional_positive(parameters, "duration", "s"),
        integration=optional_positive(parameters, "integration", "s"),
    )
    direction_text = parameters["direction"] or lens.origin
    direction = Direction.parse(direction_text, "direction") if direction_text else None
    return ArraySampling(parameters["array"], array, plan, direction)
