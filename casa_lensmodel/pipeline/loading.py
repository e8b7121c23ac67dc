"""From a band's sets to its data set: the mask, then the one pass that compresses the data."""

from __future__ import annotations

import logging
from dataclasses import replace

from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.mask import require_emission
from casa_lensmodel.likelihood.inverter import MeshLayout
from casa_lensmodel.likelihood.solvers import choose_solver
from casa_lensmodel.numerics.parallel.executor import Executor
from casa_lensmodel.pipeline.bands import Band
from casa_lensmodel.pipeline.config import SourceConfig
from casa_lensmodel.pipeline.dataset import Dataset, MaskSource
from casa_lensmodel.pipeline.initial_selfcal import calibrate_without_lens
from casa_lensmodel.pipeline.masking import MaskRecipe, make_mask, read_mask

log = logging.getLogger(__name__)


def load_dataset(
    band: Band, source: SourceConfig, mask_source: MaskSource, executor: Executor
) -> Dataset:
    """Mask and compress a band, and calibrate it as far as can be done with no lens."""
    band = replace(band, observation=band.observation.with_executor(executor))
    raw = _masked_and_compressed(band, source, mask_source)
    dataset = calibrate_without_lens(raw)
    if dataset.data is raw.data:  # The calibration has changed nothing.
        return dataset.with_unlensed(source.unlensed)
    if band.calibration.request.selfcal:
        # The mask is made again later, once a lens has improved the gains.
        return dataset.with_calibration(was_poor=True).with_unlensed(source.unlensed)
    return with_fresh_mask(dataset.with_unlensed(source.unlensed))


def with_fresh_mask(dataset: Dataset) -> Dataset:
    """Make an automatic mask again; one that was made before calibration holds sidelobes."""
    if dataset.mask_source.path:
        return dataset
    band = replace(dataset.band, observation=dataset.observation, calibration=dataset.calibration)
    fresh = _masked_and_compressed(band, dataset.source, dataset.mask_source)
    return fresh.with_unlensed(dataset.source.unlensed)


def _masked_and_compressed(band: Band, source: SourceConfig, mask_source: MaskSource) -> Dataset:
    """Read or make the mask, and return the band compressed on its grid."""
    options = source.options
    log.info("Solving by %s", choose_solver(options.solver).description)
    gridder = choose_gridder(options.nufft, options.nthreads)
    if mask_source.path:
        mask = read_mask(mask_source.path, band.observation, band.grid)
    else:
        mask = make_mask(band.observation, band.grid, MaskRecipe(), gridder)
    layout = MeshLayout.choose(mask.pixels, options)
    data = mask.data or band.observation.compressed(mask.sky, gridder)
    emission_notices = require_emission(data, mask.pixels, insist=mask_source.must_hold_emission)
    log.info(
        "%d correlations; %d masked pixels cast %d vertices (stride %d); logdet is %s",
        data.sums.nvis,
        mask.pixels.sum(),
        len(layout.casting),
        layout.stride,
        layout.logdet,
    )
    return Dataset(
        band=band,
        observation=band.observation,
        calibration=band.calibration,
        source=source,
        mask_source=mask_source,
        gridder=gridder,
        sky=mask.sky,
        mask=mask.pixels,
        data=data,
        notices=(*mask.notices, *emission_notices),
    )
