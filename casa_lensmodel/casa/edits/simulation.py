"""Mock observations: an empty set from CASA's simulator, and a sky and noise to fill any set."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.edits.settings import MOCKS
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.disk import require_room
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.restructure import Change, change_columns
from casa_lensmodel.casa.passes.imaging import baselines_of
from casa_lensmodel.casa.passes.noise_survey import usable_cells
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.casa.startup import tasks, tools
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise


@dataclass(frozen=True)
class ObservingPlan:
    """An observation with one spectral window, and one scan that is centred on transit."""

    frequency: float  # of the middle of the band, in Hz
    bandwidth: float  # Hz
    nchan: int
    duration: float  # seconds
    integration: float  # seconds

    @classmethod
    def of(
        cls,
        array: Array,
        frequency: float | None = None,
        bandwidth: float | None = None,
        nchan: int | None = None,
        duration: float | None = None,
        integration: float | None = None,
    ) -> ObservingPlan:
        """Return a checked plan, from values in Hz and seconds.

        A value of None takes the one that is usual for the `array`.
        """

        def checked(value: float | None, name: str, unit: str) -> float:
            return positive(array.usual[name] if value is None else value, name, unit)

        plan = cls(
            frequency=checked(frequency, "frequency", "Hz"),
            bandwidth=checked(bandwidth, "bandwidth", "Hz"),
            nchan=int(checked(nchan, "nchan", "")),
            duration=checked(duration, "duration", "s"),
            integration=checked(integration, "integration", "s"),
        )
        if (
            plan.frequency < 1e6
            or plan.bandwidth >= plan.frequency
            or plan.integration > plan.duration
        ):
            raise InputError(
                "give a frequency above 1MHz and above the bandwidth, and an integration no longer "
                "than the duration; plain numbers are in Hz and seconds."
            )
        return plan

    @property
    def channel_width(self) -> float:
        """The width of one channel, in Hz."""
        return self.bandwidth / self.nchan


@dataclass(frozen=True)
class MockSky:
    """An unpolarised sky: the sum of some images or cubes, and some points."""

    images: Sequence[Predictor]
    points: Sequence[tuple[Direction, float]]  # each with its flux, in Jy

    @property
    def flux(self) -> float:
        """The total flux, in Jy."""
        extended = sum(predictor.image.sum() for predictor in self.images)
        return float(extended + sum(flux for _, flux in self.points))

    def visibilities(self, ms: MeasurementSet, block: Block) -> np.ndarray:
        """Return a block's visibilities in Jy, as [row, channel, correlation].

        Those of the points are exact, with the w-term.
        """
        window = ms.windows[block.description]
        total = np.zeros((len(block.rows), *window.shape), np.complex64)
        for predictor in self.images:
            model = np.zeros_like(total)
            predictor.predict(ms, block, model)
            total += model
        for direction, flux in self.points:
            baselines = baselines_of(ms, block, direction)
            phasors = np.exp(2j * np.pi * np.outer(baselines.delay, baselines.per_metre))
            phasors[~baselines.known] = 0.0
            total[:, window.channels] += flux * phasors[..., None] * window.parallel
        return total


def overhead(array: Array) -> Direction:
    """Return a direction that passes high over the array."""
    x, y, z = array.positions.T
    latitude = math.degrees(np.median(np.arctan2(z, np.hypot(x, y))))
    step = MOCKS.declination_step_degrees
    declination = step * round(MOCKS.declination_share * latitude / step)
    return Direction("J2000", math.pi, math.radians(declination))


def observe(path: Path, array: Array, centre: Direction, plan: ObservingPlan) -> None:
    """Write an empty set, with the array's noise as its weights, and flagged below 10 degrees."""
    nbaselines = len(array.names) * (len(array.names) - 1) / 2
    nrows = nbaselines * plan.duration / plan.integration
    nbytes = nrows * (60 * plan.nchan + 150) + 2e6  # with the simulator's two scratch columns
    require_room(nbytes, path, "the mock", "free some, or make it smaller")
    _run_simulator(path, array, centre, plan)
    change_columns(path, Change(remove=("MODEL_DATA", "CORRECTED_DATA")))

    # Without SEFDs the weights are only relative, and follow the areas of the dishes.
    sefds = array.diameters**-2.0 if array.sefds is None else array.sefds
    with open_table(path, write=True) as table:
        if table.getcol("FLAG_ROW").all():
            raise InputError(f"{centre} never rises above 10 degrees for this array; move it.")
        # This is the radiometer equation, for each of the two parallel hands.
        sefd_products = sefds[table.getcol("ANTENNA1")] * sefds[table.getcol("ANTENNA2")]
        row_weights = 2 * plan.channel_width * plan.integration / sefd_products
        weights = np.repeat(row_weights[:, None], 2, axis=1)
        table.putcol("WEIGHT", weights)
        table.putcol("SIGMA", weights**-0.5)


def _run_simulator(path: Path, array: Array, centre: Direction, plan: ObservingPlan) -> None:
    """Have CASA's simulator write the rows of the observation, with no signal and no noise."""
    tasks()  # sends the simulator's messages to the log
    simulator = tools().simulator()
    measures = tools().measures()
    x, y, z = array.positions.T
    # The middle of a continental array lies underground, so it is raised to the surface.
    middle = array.positions.mean(axis=0)
    middle *= np.linalg.norm(array.positions[0]) / np.linalg.norm(middle)
    width = plan.channel_width
    first_channel = plan.frequency - (plan.bandwidth - width) / 2
    has_linear_feeds = plan.frequency > MOCKS.linear_feeds_hz
    try:
        simulator.open(str(path))
        simulator.setconfig(
            telescopename=array.observatory,
            x=x,
            y=y,
            z=z,
            dishdiameter=array.diameters,
            mount=["alt-az"],
            antname=array.names,
            padname=array.names,
            coordsystem="global",
            referencelocation=measures.position("ITRF", *(f"{metres}m" for metres in middle)),
        )
        simulator.setspwindow(
            spwname="band",
            freq=f"{first_channel}Hz",
            deltafreq=f"{width}Hz",
            freqresolution=f"{width}Hz",
            nchannels=plan.nchan,
            stokes="XX YY" if has_linear_feeds else "RR LL",
        )
        simulator.setfeed("perfect X Y" if has_linear_feeds else "perfect R L")
        angles = (f"{centre.longitude}rad", f"{centre.latitude}rad")
        simulator.setfield("lens", measures.direction(centre.frame, *angles))
        simulator.setlimits(shadowlimit=0.001, elevationlimit="10deg")
        simulator.setauto(0.0)
        simulator.settimes(f"{plan.integration}s", True, measures.epoch("UTC", "2020/01/01"))
        simulator.observe("lens", "band", f"{-plan.duration / 2}s", f"{plan.duration / 2}s")
    finally:
        simulator.done()


def fill(ms: MeasurementSet, sky: MockSky, snr: float, seed: int) -> tuple[float, int]:
    """Replace the DATA of a mock with a sky plus noise (eq. 1 of Powell et al. 2021).

    The noise is that of the weights, which are first scaled to give the total signal-to-noise ratio
    `snr`, unless that is 0. Channels share their noise as they do in the data that are replaced.
    Returns the signal-to-noise ratio, and the number of usable parallel-hand visibilities.
    """
    random = np.random.default_rng(seed)
    signal_power = 0.0  # the square of the signal-to-noise ratio, with the present weights
    nvis = 0
    with open_table(ms.path, write=True) as table:
        for block in ms.blocks(table):
            model = sky.visibilities(ms, block)
            block.table.putcol("DATA", model)
            weights = ms.read_weights(block)
            usable = usable_cells(ms, block, weights) & ms.windows[block.description].parallel
            block_power = (np.where(usable, weights, 0) * np.abs(model) ** 2).sum(dtype=float)
            signal_power += float(block_power) / ms.continuum_inflation(block.description).factor
            nvis += int(usable.sum())
        if not signal_power > 0:
            raise InputError("the array sees no signal; check the source.")

        weight_scale = snr**2 / signal_power if snr else 1.0
        for block in ms.blocks(table):
            if snr:
                _scale_column(ms, block, "WEIGHT", weight_scale)
                _scale_column(ms, block, "SIGMA", weight_scale**-0.5)
            _add_noise(ms, block, random)
    return math.sqrt(weight_scale * signal_power), nvis


def _scale_column(ms: MeasurementSet, block: Block, column: str, factor: float) -> None:
    """Multiply a block's WEIGHT or SIGMA by `factor`, and its spectrum where that is defined."""
    block.table.putcol(column, factor * block.table.getcol(column))
    spectrum = f"{column}_SPECTRUM"
    if spectrum not in ms.columns:
        return
    rows = np.flatnonzero(ms.defined(block, spectrum))
    if len(rows):
        with block.table.selectrows(rows) as defined:
            defined.putcol(spectrum, factor * defined.getcol(spectrum))


def _add_noise(ms: MeasurementSet, block: Block, random: np.random.Generator) -> None:
    """Add the noise that its weights imply to a block's DATA. A cell with no weight gets none."""
    data = ms.read_cube(block, "DATA")
    weights = ms.read_weights(block)
    draws = ms.channel_noise.get(block.description, ChannelNoise()).draw(data.shape, random)
    sigmas = np.where(weights > 0, weights, np.inf) ** -0.5
    block.table.putcol("DATA", data + draws * sigmas)
