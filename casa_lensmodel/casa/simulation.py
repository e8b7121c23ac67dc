"""Mock observations, by CASA's simulator."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..sky import Direction
from .access import open_table
from .measurement_set import MeasurementSet
from .prediction import Predictor
from .selection import Selection
from .startup import tasks, tools


def observe(path: Path, array: Path, centre: Direction, frequency_hz: float, hours: float) -> None:
    """An empty set: one channel, about transit, with an array of local coordinates at ALMA."""
    x, y, z, diameters = np.loadtxt(array, usecols=range(4), unpack=True)
    tasks()  # sends the simulator's messages to the log
    simulator, measures = tools().simulator(), tools().measures()
    try:
        simulator.open(str(path))
        simulator.setconfig(
            telescopename="ALMA", x=x, y=y, z=z, dishdiameter=diameters, mount=["alt-az"],
            antname=[f"A{k:02d}" for k in range(len(x))], coordsystem="local",
            referencelocation=measures.observatory("ALMA"),
        )  # fmt: skip
        simulator.setspwindow(
            spwname="band", freq=f"{frequency_hz}Hz", deltafreq="2GHz", freqresolution="2GHz",
            nchannels=1, stokes="XX YY",
        )  # fmt: skip
        simulator.setfeed("perfect X Y")
        angles = (f"{centre.longitude}rad", f"{centre.latitude}rad")
        simulator.setfield("lens", measures.direction(centre.frame, *angles))
        simulator.setauto(0.0)
        simulator.settimes("120s", True, measures.epoch("UTC", "2020/01/01/00:00:00"))
        simulator.observe("lens", "band", f"{-hours / 2}h", f"{hours / 2}h")
    finally:
        simulator.done()
    with open_table(path, write=True) as table:
        table.removecols(
            [name for name in ("MODEL_DATA", "CORRECTED_DATA") if name in table.colnames()]
        )


def fill(path: Path, predictor: Predictor, sigma: float, seed: int) -> None:
    """Put a sky and noise into the DATA of a set that `observe` made."""
    ms, random = MeasurementSet(path, Selection()), np.random.default_rng(seed)
    with open_table(path, write=True) as table:
        for block in ms.blocks(table):
            predictor.subtract(ms, block, model := ms.default_model(block))
            noise = sigma * random.standard_normal((*model.shape, 2)) @ [1, 1j]
            block.table.putcol("DATA", model + noise)
            block.table.putcol("SIGMA", np.full(model.shape[::2], sigma))
            block.table.putcol("WEIGHT", np.full(model.shape[::2], sigma**-2))
