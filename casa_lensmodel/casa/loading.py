"""From an observation to an inverter: the mask, then the one pass that compresses the data."""

from __future__ import annotations

import logging
from pathlib import Path

from ..fourier.gridder import choose_gridder
from ..inversion.inverter import Inverter, Layout
from ..inversion.solvers import choose_solver
from ..options import Options
from ..prepare.layout import GridRequest
from ..prepare.mask import require_emission
from ..resources import thread_count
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
    gridder = choose_gridder(thread_count(options.nthreads))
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
    return mask, Inverter(data, mask.pixels, options)
