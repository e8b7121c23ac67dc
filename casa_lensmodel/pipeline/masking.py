"""Choose the grid and the mask of an observation, or read them from an image.

Offsets are (dra, ddec) in arcsec, from the origin of the observation unless stated otherwise.
"""

from __future__ import annotations

import logging
from dataclasses import astuple, dataclass, field, replace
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
from casa_lensmodel.imaging.clean import Cleaned
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.compressor import require_grid_fits
from casa_lensmodel.imaging.finder import Emission, find_emission, nested_grids
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.mask import faint_emission, padded, robust_rms, threshold, touches_edge
from casa_lensmodel.imaging.matched_filter import MatchedFilters
from casa_lensmodel.imaging.settings import FINDER, MASK, MATCHED_FILTER
from casa_lensmodel.pipeline.preparation_settings import MASKING

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MaskRecipe:
    """How a mask is made. The defaults are those of `lensmask`."""

    image: Path | None = None  # to threshold; None for a new CLEAN image
    nsigma: float = 5.0
    padding: float = 3.0  # in beam widths
    region: str = ""  # the text of a region that is added to the mask
    weighting: Weighting = field(default_factory=Weighting)


@dataclass(frozen=True)
class Mask:
    """A mask on its grid, with what was measured in making it."""

    sky: SkyGrid
    pixels: np.ndarray  # booleans, of the grid's shape
    notices: list[Notice]
    rms: float = 0.0  # of the thresholded image, in Jy/beam
    beam: Beam | None = None
    clean: np.ndarray | None = None  # in Jy/beam, if CLEAN was run
    data: Compressed | None = None  # on this grid, if making the mask needed that pass


@dataclass(frozen=True)
class _UserImage:
    """The user's image, thresholded on its own grid."""

    image: SkyImage
    rms: float
    bright: np.ndarray

    def emission(self) -> np.ndarray | None:
        """Return the offsets [n, 2] of the bright pixels, brightest first; None if it has none."""
        if not self.bright.any():
            return None
        order = np.argsort(-self.image.pixels[self.bright])
        return self.image.positions(self.bright)[order]


@dataclass(frozen=True)
class _Detection:
    """The pixels of the mask's grid that are above the threshold. The rest is as in `Mask`."""

    bright: np.ndarray
    rms: float
    beam: Beam
    clean: np.ndarray | None
    data: Compressed | None


def make_mask(
    observation: Observation, request: GridRequest, recipe: MaskRecipe, gridder: Gridder
) -> Mask:
    """Choose the grid, CLEAN unless an image is given, then threshold and pad."""
    _requested_centre(observation, request)  # refuses a bad phasecenter before the long work
    image = SkyImage.read(recipe.image, observation.origin) if recipe.image else None
    is_placed = bool(request.shape and request.phasecenter)
    # The resolution is not measured if the request leaves nothing open.
    resolution = 0.0 if is_placed and request.cell_arcsec else observation.resolution_arcsec()

    user_image = None
    emission = None
    beam = None
    room_for_unseen = 0.0
    if image:
        user_image = _thresholded(image, recipe)
        emission = user_image.emission()
        if emission is None and not (is_placed and recipe.region):
            raise _empty_mask_error(recipe, image.pixels, user_image.rms)
        beam = image.beam
    elif not is_placed:
        in_field = _search_for_emission(observation, request, gridder, resolution)
        emission, beam = in_field.offsets, in_field.beam
        if in_field.is_faint:
            room_for_unseen = MASKING.counter_image_beams * beam.width
    cell = request.cell_arcsec or grid_choice.choose_cell(resolution, emission)
    beam_width = beam.width if beam else MASKING.assumed_beam_fringes * resolution
    margin = (recipe.padding + MASKING.margin_beams) * beam_width + room_for_unseen
    sky, notices = _lay_out_grid(observation, request, emission, cell, margin)

    scratch_bytes = MASKING.clean_bytes_per_pixel * np.prod(sky.grid.shape, dtype=float)
    with temporary_folder(scratch_bytes, "the mask") as scratch:
        in_region = np.zeros(sky.grid.shape, bool)
        if recipe.region:
            region = region_image(recipe.region, sky, image, observation, scratch)
            points = region.positions(region.pixels)
            if sky.grid.misses(points).any() and not request.shape and emission is not None:
                both = np.concatenate([emission, points])
                sky, notices = _lay_out_grid(observation, request, both, cell, margin)
            notices += _region_notices(sky, points)
            in_region = region.resampled(region.pixels, sky)
        if user_image:
            detection = _detect_in_image(user_image, observation, sky, gridder)
        else:
            detection = _detect_by_clean(recipe, observation, sky, gridder, scratch)

    beam = detection.beam
    pixels = in_region | padded(detection.bright, recipe.padding * beam.width / cell)
    if not pixels.any():
        on_grid = np.zeros(1) if detection.clean is None else detection.clean
        raise _empty_mask_error(recipe, on_grid, detection.rms)
    if touches_edge(pixels):
        message = "The mask reaches the edge of the grid, so it may miss emission. Raise imsize."
        notices.append(Notice("mask_at_edge", message))
    log.info(
        "Mask: %d pixels. Noise %.3g Jy/beam; beam %.3g x %.3g arcsec at %.0f deg",
        pixels.sum(),
        detection.rms,
        beam.major,
        beam.minor,
        beam.pa,
    )
    return Mask(sky, pixels, notices, detection.rms, beam, detection.clean, detection.data)


def read_mask(path: Path, observation: Observation, request: GridRequest) -> Mask:
    """Return the mask in an image. It keeps the image's grid, but for what the request changes."""
    image = SkyImage.read(path, observation.origin, union=True)
    marked = image.pixels > 0
    if not marked.any():
        raise InputError(
            f"the mask {path} is empty: no pixel is above 0.5. Mark the lensed images in it, "
            "or make one with lensmask."
        )
    cell = request.cell_arcsec or image.cell_arcsec
    centre = _requested_centre(observation, request) or image.centre
    sides = np.array(marked.shape) * np.linalg.norm(image.axes, axis=1) / cell
    first_axis_is_declination = abs(image.axes[0, 1]) > abs(image.axes[0, 0])
    if first_axis_is_declination:
        sides = sides[::-1]
    shape = request.shape or (round(sides[0]), round(sides[1]))
    require_grid_fits(shape)
    sky = SkyGrid.at(centre, shape, cell, observation.origin)
    off_grid = sky.grid.misses(image.positions(marked))
    if off_grid.any():
        raise InputError(
            f"{off_grid.mean():.0%} of the mask {path} falls outside the grid of {shape[0]} x "
            f"{shape[1]} pixels; raise imsize, or leave imsize and phasecenter empty."
        )
    log.info("Mask: %s, on %d x %d pixels of %.4g arcsec", path, *shape, cell)
    return Mask(sky, image.resampled(marked, sky), [])


def _requested_centre(observation: Observation, request: GridRequest) -> Direction | None:
    """Return the direction that `phasecenter` gives or whose field it numbers, if it is set."""
    if not request.phasecenter:
        return None
    if not request.phasecenter.isdigit():
        return Direction.parse(request.phasecenter, "phasecenter")
    fields = observation.sets[0].fields
    if int(request.phasecenter) not in fields:
        raise InputError(
            f"phasecenter names field {request.phasecenter}, but the selected fields are "
            f"{', '.join(map(str, fields))}; give one of those, or a direction."
        )
    return fields[int(request.phasecenter)]


def _search_for_emission(
    observation: Observation, request: GridRequest, gridder: Gridder, resolution: float
) -> Emission:
    """Return the emission in the field. `resolution` is in arcsec."""
    centre = _requested_centre(observation, request) or observation.origin
    around = SkyGrid.at(centre, (1, 1), 1.0, observation.origin)
    primary_beam = observation.primary_beam_arcsec
    radius = max(
        min(FINDER.search_radius_arcsec, primary_beam),
        min(MASKING.search_fringes * resolution, primary_beam, MASKING.widest_search_arcsec),
    )
    log.info("Searching for the lens within %.3g arcsec of %s", radius, around.centre)
    cell = grid_choice.COARSEST_CELL * resolution
    emission = _emission_near(observation, around.centre, cell, radius, gridder)
    span = float(np.ptp(emission.offsets, axis=0).max())
    middle = grid_choice.midpoint(emission.offsets)
    sharp_radius = MASKING.sharp_cells * cell
    if np.abs(middle).max() > max(span, sharp_radius):
        # Only the blurred images reach that far, so look again from close by.
        around = SkyGrid.at(around.centre.shifted(*middle), (1, 1), 1.0, observation.origin)
        radius = max(MASKING.second_search_spans * span, sharp_radius)
        emission = _emission_near(observation, around.centre, cell, radius, gridder)
    return replace(emission, offsets=around.grid.positions(emission.offsets))


def _emission_near(
    observation: Observation, centre: Direction, cell: float, radius: float, gridder: Gridder
) -> Emission:
    """Return the emission within `radius` of `centre`, with its offsets counted from there.

    `cell` and `radius` are in arcsec. The one pass over the data that this takes is cached.
    """

    def one_pass() -> dict[str, np.ndarray]:
        images = observation.images(centre, nested_grids(cell, radius), gridder.rough())
        emission = find_emission(images, radius, gridder.nthreads)
        return {
            "offsets": emission.offsets,
            "beam": np.array(astuple(emission.beam)),
            "is_faint": np.array(emission.is_faint),
        }

    request = ("emission", centre, cell, radius, MATCHED_FILTER)
    arrays = cached(observation.sets, request, one_pass)
    return Emission(arrays["offsets"], Beam(*arrays["beam"].tolist()), bool(arrays["is_faint"]))


def _lay_out_grid(
    observation: Observation,
    request: GridRequest,
    emission: np.ndarray | None,
    cell: float,
    margin_arcsec: float,
) -> tuple[SkyGrid, list[Notice]]:
    """Return the grid. What the request leaves open is chosen to hold the offsets `emission`."""
    origin = observation.origin
    centre = _requested_centre(observation, request)
    shape = request.shape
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


def _region_notices(sky: SkyGrid, points: np.ndarray) -> list[Notice]:
    """Warn if any of a region's offsets `points` is off the grid."""
    off_grid = sky.grid.misses(points)
    if not off_grid.any():
        return []
    message = f"{off_grid.mean():.0%} of the region is off the grid. Raise imsize."
    return [Notice("emission_off_grid", message)]


def _thresholded(image: SkyImage, recipe: MaskRecipe) -> _UserImage:
    rms = robust_rms(image.pixels)
    return _UserImage(image, rms, threshold(image.pixels, recipe.nsigma, rms, str(recipe.image)))


def _detect_in_image(
    user_image: _UserImage, observation: Observation, sky: SkyGrid, gridder: Gridder
) -> _Detection:
    """Resample the image's bright pixels. If it records no beam, fit that of the data."""
    image = user_image.image
    data = None
    beam = image.beam
    if beam is None:
        data = observation.compressed(sky, gridder)
        beam = fit_beam(data)
    bright = image.resampled(user_image.bright, sky)
    return _Detection(bright, user_image.rms, beam, clean=None, data=data)


def _detect_by_clean(
    recipe: MaskRecipe, observation: Observation, sky: SkyGrid, gridder: Gridder, scratch: Path
) -> _Detection:
    """Make a CLEAN image, and find its bright pixels and its faint, extended emission."""
    data = None
    if recipe.weighting.natural:
        data = observation.compressed(sky, gridder)
        cleaned = deconvolved(data, sky, observation, scratch, gridder.nthreads)
    else:
        cleaned = tcleaned(sky, observation, recipe.weighting, scratch)
    bright = threshold(cleaned.restored, recipe.nsigma, cleaned.rms, "the CLEAN image")
    beam_pixels = cleaned.beam.width / sky.grid.cell_arcsec
    bright |= faint_emission(cleaned.restored, cleaned.residual, beam_pixels, recipe.nsigma)
    # A user who raises the threshold asks for bright emission only.
    if data is not None and recipe.nsigma <= MASK.detection_sigma:
        bright |= _matched_emission(data, cleaned)
    return _Detection(bright, cleaned.rms, cleaned.beam, cleaned.restored, data)


def _matched_emission(data: Compressed, cleaned: Cleaned) -> np.ndarray:
    """Return a mask of what the matched filters find; it is empty if CLEAN has a bright peak."""
    whole_grid = np.ones(data.grid.shape, bool)
    if cleaned.restored.max() >= MATCHED_FILTER.faint_peak_sigma * cleaned.rms:
        return ~whole_grid
    filters = MatchedFilters(data, cleaned.beam.width / data.grid.cell_arcsec, cleaned.rms)
    return filters.footprint(filters.blobs(whole_grid, MATCHED_FILTER.false_alarm))


def _empty_mask_error(recipe: MaskRecipe, image: np.ndarray, rms: float) -> InputError:
    return InputError(
        f"the mask would be empty: on the grid the image peaks at {np.nanmax(image) / rms:.1f} "
        f"times its noise of {rms:.3g} Jy/beam, below nsigma={recipe.nsigma:g}. Lower nsigma, "
        "check phasecenter, use a uvtaper, or give a region."
    )
