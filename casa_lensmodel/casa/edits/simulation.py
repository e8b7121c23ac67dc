"""Mock observations: an empty set from CASA's simulator, and a sky and noise to fill any set."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.restructure import Change, change_columns
from casa_lensmodel.casa.passes.noise_survey import usable_cells
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.casa.startup import tasks, tools
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise

PLAN_KEYS = ("frequency", "bandwidth", "nchan", "duration", "integration")


@dataclass(frozen=True)
class ObservingPlan:
    """One window, and one scan about transit; Hz and seconds."""

    frequency: float
    bandwidth: float
    nchan: int
    duration: float
    integration: float

    @classmethod
    def parse(cls, given: Mapping[str, Any], array: Array) -> ObservingPlan:
        units = zip(PLAN_KEYS, ("Hz", "Hz", "", "s", "s"), strict=True)
        a, b, nchan, c, d = (
            positive(given[key] or array.usual[key], key, unit) for key, unit in units
        )
        if b >= a or d > c or a < 1e6:
            raise InputError(
                "give a frequency above 1MHz and above the bandwidth, and an integration no longer "
                "than the duration; plain numbers are in Hz and seconds."
            )
        return cls(a, b, int(nchan), c, d)


def overhead(array: Array) -> Direction:
    """A direction that the array sees well."""
    x, y, z = array.positions.T
    latitude = math.degrees(np.median(np.arctan2(z, np.hypot(x, y))))
    return Direction("J2000", math.pi, math.radians(5 * round(0.8 * latitude / 5)))


def observe(path: Path, array: Array, centre: Direction, plan: ObservingPlan) -> None:
    """An empty set, with the array's noise as its weights, flagged below 10 degrees."""
    rows = len(array.names) * (len(array.names) - 1) / 2 * plan.duration / plan.integration
    size = rows * (60 * plan.nchan + 150) + 2e6  # with the simulator's two scratch columns
    require_room(size, path, "the mock", "free some, or make it smaller")
    tasks()  # sends the simulator's messages to the log
    simulator, measures = tools().simulator(), tools().measures()
    (x, y, z), width = array.positions.T, plan.bandwidth / plan.nchan
    middle = array.positions.mean(axis=0)
    middle *= np.linalg.norm(array.positions[0]) / np.linalg.norm(middle)
    linear = plan.frequency > 60e9
    try:
        simulator.open(str(path))
        simulator.setconfig(
            telescopename=array.observatory, x=x, y=y, z=z, dishdiameter=array.diameters,
            mount=["alt-az"], antname=array.names, padname=array.names, coordsystem="global",
            referencelocation=measures.position("ITRF", *(f"{each}m" for each in middle)),
        )  # fmt: skip
        simulator.setspwindow(
            spwname="band", freq=f"{plan.frequency - (plan.bandwidth - width) / 2}Hz",
            deltafreq=f"{width}Hz", freqresolution=f"{width}Hz", nchannels=plan.nchan,
            stokes="XX YY" if linear else "RR LL",
        )  # fmt: skip
        simulator.setfeed("perfect X Y" if linear else "perfect R L")
        angles = (f"{centre.longitude}rad", f"{centre.latitude}rad")
        simulator.setfield("lens", measures.direction(centre.frame, *angles))
        simulator.setlimits(shadowlimit=0.001, elevationlimit="10deg")
        simulator.setauto(0.0)
        simulator.settimes(f"{plan.integration}s", True, measures.epoch("UTC", "2020/01/01"))
        simulator.observe("lens", "band", f"{-plan.duration / 2}s", f"{plan.duration / 2}s")
    finally:
        simulator.done()
    sefds = array.diameters**-2.0 if array.sefds is None else array.sefds
    change_columns(path, Change(remove=("MODEL_DATA", "CORRECTED_DATA")))
    with open_table(path, write=True) as table:
        if table.getcol("FLAG_ROW").all():
            raise InputError(f"{centre} never rises above 10 degrees for this array; move it.")
        product = sefds[table.getcol("ANTENNA1")] * sefds[table.getcol("ANTENNA2")]
        weights = np.repeat((2 * width * plan.integration / product)[:, None], 2, axis=1)
        table.putcol("WEIGHT", weights)
        table.putcol("SIGMA", weights**-0.5)


def fill(ms: MeasurementSet, predictor: Predictor, snr: float, seed: int) -> tuple[float, int]:
    """Replace the DATA of a mock with a sky, and with the noise of its weights. Those are first
    scaled to give `snr`, unless that is 0. Returns the signal-to-noise ratio, and nvis.

    Channels share their noise as they do in the data that are replaced.
    """
    power, nvis, random = 0.0, 0, np.random.default_rng(seed)
    with open_table(ms.path, write=True) as table:
        for block in ms.blocks(table):
            predictor.predict(ms, block, model := ms.default_model(block))
            block.table.putcol("DATA", model)
            weights = ms.read_weights(block)
            usable = usable_cells(ms, block, weights) & ms.windows[block.description].parallel
            block_power = (np.where(usable, weights, 0) * np.abs(model) ** 2).sum(dtype=float)
            power += float(block_power) / ms.continuum_inflation(block.description).factor
            nvis += int(usable.sum())
        if not power > 0:
            raise InputError("the array sees no signal; check the source.")
        scale = snr**2 / power or 1.0
        for block in ms.blocks(table):
            for name, factor in (("WEIGHT", scale), ("SIGMA", scale**-0.5)) if snr else ():
                block.table.putcol(name, factor * block.table.getcol(name))
                if (name := f"{name}_SPECTRUM") in ms.columns:
                    rows = np.flatnonzero(ms.defined(block, name))
                    for present in [block.table.selectrows(rows)] if len(rows) else []:
                        with present:
                            present.putcol(name, factor * present.getcol(name))
            data, weights = ms.read_cube(block, "DATA"), ms.read_weights(block)
            draws = ms.channel_noise.get(block.description, ChannelNoise()).draw(data.shape, random)
            block.table.putcol(
                "DATA", data + draws * np.where(weights > 0, weights, np.inf) ** -0.5
            )
    return math.sqrt(scale * power), nvis
