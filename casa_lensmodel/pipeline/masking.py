"""From an observation to a grid and a mask: made afresh, or read from an image."""

from __future__ import annotations

import logging
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.casa.images.clean import Weighting, deconvolved, tcleaned
from casa_lensmodel.casa.images.regions import region_image
from casa_lensmodel.casa.images.sky_images import SkyImage
from casa_lensmodel.casa.ms.directions import SkyGrid, rotation
from casa_lensmodel.casa.ms.disk import temporary_folder
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.cache import cached
from casa_lensmodel.imaging import grid_choice
from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.compressor import require_grid_fits
from casa_lensmodel.imaging.finder import SEARCH_RADIUS_ARCSEC, find_emission, nested_grids
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.mask import faint_emission, padded, robust_rms, threshold, touches_edge

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MaskRecipe:
    """The parameters of `lensmask`; `region` is the region's text."""

    image: Path | None = None
    nsigma: float = 5.0
    padding: float = 3.0
    region: str = ""
    weighting: Weighting = field(default_factory=Weighting)


@dataclass(frozen=True)
class Mask:
    """A mask, and what was learnt on the way to it."""

    sky: SkyGrid
    pixels: np.ndarray
    notices: list[Notice]
    rms: float = 0.0
    beam: Beam | None = None
    clean: np.ndarray | None = None
    data: Compressed | None = None


def _centre(observation: Observation, request: GridRequest) -> Direction | None:
    if not request.phasecenter.isdigit():
        return Direction.parse(request.phasecenter, "phasecenter") if request.phasecenter else None
    fields = observation.sets[0].fields
    if int(request.phasecenter) not in fields:
        raise InputError(
            f"phasecenter names field {request.phasecenter}, but the selected fields are "
            f"{', '.join(map(str, fields))}; give one of those, or a direction."
        )
    return fields[int(request.phasecenter)]


def _look(
    observation: Observation, centre: Direction, cell: float, radius: float, gridder: Gridder
) -> tuple[np.ndarray, Beam]:
    def one_pass() -> dict[str, np.ndarray]:
        images = observation.images(centre, nested_grids(cell, radius), gridder)
        offsets, beam = find_emission(images, radius, gridder.nthreads)
        return {"offsets": offsets, "beam": np.array(astuple(beam))}

    found = cached(observation.sets, ("emission", centre, cell, radius), one_pass)
    return found["offsets"], Beam(*found["beam"].tolist())


def _search(
    observation: Observation, request: GridRequest, gridder: Gridder, resolution: float
) -> tuple[np.ndarray, Beam]:
    centre = _centre(observation, request) or observation.origin
    around = SkyGrid.at(centre, (1, 1), 1.0, observation.origin)
    radius = min(SEARCH_RADIUS_ARCSEC, observation.primary_beam_arcsec)
    radius = max(radius, min(30 * resolution, observation.primary_beam_arcsec, 7200.0))
    log.info("Searching for the lens within %.3g arcsec of %s", radius, around.centre)
    cell = grid_choice.COARSEST_CELL * resolution
    found, beam = _look(observation, around.centre, cell, radius, gridder)
    span, middle = float(np.ptp(found, axis=0).max()), grid_choice.midpoint(found)
    if np.abs(middle).max() > max(span, 1000 * cell):
        # Only the blurred images reach that far, so look again from close by.
        around = SkyGrid.at(around.centre.shifted(*middle), (1, 1), 1.0, observation.origin)
        radius = max(1.5 * span, 1000 * cell)
        found, beam = _look(observation, around.centre, cell, radius, gridder)
    return around.grid.positions(found), beam


def _lay_out(
    observation: Observation, request: GridRequest, emission: np.ndarray | None, cell: float,
    margin_arcsec: float,
) -> tuple[SkyGrid, list[Notice]]:  # fmt: skip
    """The grid, with whatever the request leaves open chosen to suit the offsets `emission`."""
    origin, centre, shape = observation.origin, _centre(observation, request), request.shape
    notices: list[Notice] = []
    if emission is not None:
        if shape is None:
            emission, notices = grid_choice.near_brightest(emission, cell)
        # Whole cells from the phase centre, so that the pixels are also those of a plain tclean.
        centre = centre or origin.shifted(*(cell * np.rint(grid_choice.midpoint(emission) / cell)))
        offsets = emission - rotation(centre, origin)[:2, 2] / ARCSEC
        shape = shape or grid_choice.choose_shape(offsets, cell, margin_arcsec)
    assert centre is not None and shape is not None
    require_grid_fits(shape)
    log.info("Grid: %d x %d pixels of %.4g arcsec, centred on %s", *shape, cell, centre)
    return SkyGrid.at(centre, shape, cell, origin), notices


def make_mask(
    observation: Observation, request: GridRequest, recipe: MaskRecipe, gridder: Gridder
) -> Mask:
    """Choose the grid, CLEAN unless an image is given, then threshold and pad."""
    _centre(observation, request)
    given = SkyImage.read(recipe.image, observation.origin) if recipe.image else None
    placed = bool(request.shape and request.phasecenter)
    resolution = 0.0 if placed and request.cell_arcsec else observation.resolution_arcsec()
    emission, beam = None, None
    if given:
        rms = robust_rms(given.pixels)
        bright = threshold(given.pixels, recipe.nsigma, rms, str(recipe.image))
        if bright.any():
            emission = given.positions(bright)[np.argsort(-given.pixels[bright])]
        elif not (placed and recipe.region):
            raise _nothing_above(recipe, given.pixels, rms)
        beam = given.beam
    elif not placed:
        emission, beam = _search(observation, request, gridder, resolution)
    cell = request.cell_arcsec or grid_choice.choose_cell(resolution, emission)
    margin = (recipe.padding + 2) * (beam.width if beam else 3 * resolution)
    sky, notices = _lay_out(observation, request, emission, cell, margin)

    data, cleaned = None, None
    # CASA's CLEAN keeps about a dozen images, some of them complex and padded.
    with temporary_folder(100 * np.prod(sky.grid.shape, dtype=float), "the mask") as scratch:
        pixels = np.zeros(sky.grid.shape, bool)
        if recipe.region:
            region = region_image(recipe.region, sky, given, observation, scratch)
            points = region.positions(region.pixels)
            if sky.grid.misses(points).any() and not request.shape and emission is not None:
                both = np.concatenate([emission, points])
                sky, notices = _lay_out(observation, request, both, cell, margin)
            if (lost := sky.grid.misses(points)).any():
                message = f"{lost.mean():.0%} of the region is off the grid. Raise imsize."
                notices.append(Notice("emission_off_grid", message))
            pixels = region.resampled(region.pixels, sky)
        if not (given.beam if given else not recipe.weighting.natural):
            data = observation.compressed(sky, gridder)
        if given:
            bright = given.resampled(bright, sky)
            beam = fit_beam(data) if data else given.beam
            assert beam is not None
        else:
            if data is None:
                cleaned = tcleaned(sky, observation, recipe.weighting, scratch)
            else:
                cleaned = deconvolved(data, sky, observation, scratch, gridder.nthreads)
            rms, beam = cleaned.rms, cleaned.beam
            bright = threshold(cleaned.restored, recipe.nsigma, rms, "the CLEAN image")
            width = beam.width / cell
            bright |= faint_emission(cleaned.restored, cleaned.residual, width, recipe.nsigma)
    pixels = pixels | padded(bright, recipe.padding * beam.width / cell)
    if not pixels.any():
        raise _nothing_above(recipe, cleaned.restored if cleaned else np.zeros(1), rms)
    if touches_edge(pixels):
        message = "The mask reaches the edge of the grid, so it may miss emission. Raise imsize."
        notices.append(Notice("mask_at_edge", message))
    log.info(
        "Mask: %d pixels. Noise %.3g Jy/beam; beam %.3g x %.3g arcsec at %.0f deg",
        pixels.sum(), rms, beam.major, beam.minor, beam.pa,
    )  # fmt: skip
    return Mask(sky, pixels, notices, rms, beam, cleaned.restored if cleaned else None, data)


def _nothing_above(recipe: MaskRecipe, image: np.ndarray, rms: float) -> InputError:
    return InputError(
        f"the mask would be empty: on the grid the image peaks at {np.nanmax(image) / rms:.1f} "
        f"times its noise of {rms:.3g} Jy/beam, below nsigma={recipe.nsigma:g}. Lower nsigma, "
        "check phasecenter, use a uvtaper, or give a region."
    )


def read_mask(path: Path, observation: Observation, request: GridRequest) -> Mask:
    """A mask image, on its own grid but for what the request changes."""
    image = SkyImage.read(path, observation.origin, union=True)
    marked = image.pixels > 0
    if not marked.any():
        raise InputError(
            f"the mask {path} is empty: no pixel is above 0.5. Mark the lensed images in it, "
            "or make one with lensmask."
        )
    cell, centre = request.cell_arcsec or image.cell_arcsec, _centre(observation, request)
    sides = np.array(marked.shape) * np.linalg.norm(image.axes, axis=1) / cell
    if abs(image.axes[0, 1]) > abs(image.axes[0, 0]):
        sides = sides[::-1]
    shape = request.shape or (round(sides[0]), round(sides[1]))
    require_grid_fits(shape)
    sky = SkyGrid.at(centre or image.centre, shape, cell, observation.origin)
    if (lost := sky.grid.misses(image.positions(marked))).any():
        raise InputError(
            f"{lost.mean():.0%} of the mask {path} falls outside the grid of {shape[0]} x "
            f"{shape[1]} pixels; raise imsize, or leave imsize and phasecenter empty."
        )
    log.info("Mask: %s, on %d x %d pixels of %.4g arcsec", path, *shape, cell)
    return Mask(sky, image.resampled(marked, sky), [])
