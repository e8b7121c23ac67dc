"""From an observation to an inverter: the mask, then the one pass that compresses the data."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import numpy as np

from ..fourier.backends import choose_gridder
from ..fourier.compress import require_grid_fits
from ..inversion.inverter import Inverter, Layout
from ..inversion.solvers import choose_solver
from ..options import Options
from ..prepare.beam import fit_beam
from ..prepare.layout import GridRequest
from ..prepare.mask import padded, require_emission
from .directions import SkyGrid
from .masking import Mask, MaskRecipe, make_mask, read_mask
from .observation import Observation

log = logging.getLogger(__name__)

GRID_KEYS = ("cell", "imsize", "phasecenter")


def load(
    observation: Observation,
    mask_path: str,
    request: GridRequest,
    options: Options,
    *,
    needs_emission: bool = True,
) -> tuple[Mask, Inverter]:
    """With no `mask_path`, the mask is made as by `lensmask` with its defaults."""
    log.info("Solving by %s", choose_solver(options.solver).description)
    gridder = choose_gridder(options.nufft, options.nthreads)
    if mask_path:
        mask = read_mask(Path(mask_path).expanduser(), observation, request)
    else:
        mask = make_mask(observation, request, MaskRecipe(), gridder)
    layout = Layout.choose(mask.pixels, options)
    data = mask.data or observation.compressed(mask.sky, gridder)
    mask.notices.extend(require_emission(data, mask.pixels, insist=needs_emission))
    log.info(
        "%d correlations; %d masked pixels cast %d vertices (stride %d); logdet is %s",
        data.sums.nvis, mask.pixels.sum(), len(layout.casting), layout.stride, layout.logdet,
    )  # fmt: skip
    return mask, Inverter(data, mask.pixels, options, gridder)


def widened(
    observation: Observation, mask: Mask, inverter: Inverter, request: GridRequest,
    points: np.ndarray,
) -> tuple[Mask, Inverter] | None:  # fmt: skip
    """The same with `points` in the mask, on a larger grid if they need one and `imsize` was left
    open. None if that adds nothing.
    """
    if not len(points):
        return None
    sky, data, grid = mask.sky, inverter.data, mask.sky.grid
    padding = MaskRecipe.padding * fit_beam(data).width / grid.cell_arcsec
    indices = np.rint(grid.indices(points)).astype(int)
    beyond = max(-indices.min(), (indices + 1 - grid.shape).max()) + math.ceil(padding) + 1
    border = 0 if request.shape else max(int(beyond), 0)
    pixels = np.pad(mask.pixels, border)
    indices, added = indices + border, np.zeros_like(pixels)
    added[tuple(indices[((indices >= 0) & (indices < pixels.shape)).all(axis=1)].T)] = True
    if not added.any():
        return None
    if border:
        shape = (pixels.shape[0], pixels.shape[1])
        require_grid_fits(shape)
        sky = SkyGrid.at(sky.centre, shape, grid.cell_arcsec, observation.origin)
        data = observation.compressed(sky, inverter.gridder)
    pixels |= padded(added, padding)
    log.info(
        "The best lens has images outside the mask, which grows from %d to %d pixels, on a grid of "
        "%d x %d", mask.pixels.sum(), pixels.sum(), *pixels.shape,
    )  # fmt: skip
    return Mask(sky, pixels, mask.notices), Inverter(
        data, pixels, inverter.options, inverter.gridder
    )
