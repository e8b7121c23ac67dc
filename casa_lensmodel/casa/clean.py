"""CLEAN images, by CASA."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..fourier.compress import Compressed
from ..fourier.convolution import BeamConvolution
from ..prepare.beam import Beam, fit_beam
from ..prepare.mask import robust_rms
from .directions import SkyGrid
from .images import Picture, SkyImage, read_pixels
from .observation import Observation
from .selection import Selection
from .startup import tasks

log = logging.getLogger(__name__)

_DEPTH = 3.5  # CLEAN down to this many times the noise
_MOST_CYCLES = 12


@dataclass(frozen=True)
class Weighting:
    """`tclean`'s parameters."""

    weighting: str = "natural"
    robust: float = 0.5
    uvtaper: Any = ()

    @property
    def natural(self) -> bool:
        return self.weighting == "natural" and not any(self.uvtaper)


@dataclass(frozen=True)
class Cleaned:
    restored: np.ndarray
    rms: float
    beam: Beam


def deconvolved(data: Compressed, sky: SkyGrid, observation: Observation, scratch: Path) -> Cleaned:
    """The naturally weighted CLEAN image, with no further pass over the visibilities.

    `deconvolve` runs the minor cycles. The major cycles are exact, as the beam is twice as wide
    as the image.
    """
    beam, dirty = fit_beam(data), data.dirty / data.total_weight
    convolve = BeamConvolution(data, np.ones(dirty.shape, bool))
    model, residual = np.zeros(dirty.shape), dirty
    for cycle in range(_MOST_CYCLES):
        floor, peak = _DEPTH * robust_rms(residual), np.abs(residual).max()
        if peak < 1.4 * floor:
            break
        name = scratch / f"cycle{cycle}"
        Picture(sky, data.psf, "", beam).write(name.with_suffix(".psf"), observation)
        Picture(sky, residual, "Jy/beam").write(name.with_suffix(".residual"), observation)
        tasks().deconvolve(
            imagename=str(name), deconvolver="clark", niter=20000, gain=0.15, restoration=False,
            threshold=f"{max(floor, 0.1 * peak)}Jy",
        )  # fmt: skip
        trial = model + read_pixels(name.with_suffix(".model"))
        left = dirty - convolve(trial.ravel()).reshape(dirty.shape) / data.total_weight
        log.debug("CLEAN cycle %d: peak %.3g to %.3g", cycle, peak, np.abs(left).max())
        if not np.abs(left).max() < peak:
            break
        model, residual = trial, left
    return Cleaned(beam.restore(model, sky.grid.cell_arcsec) + residual, robust_rms(residual), beam)


def tcleaned(sky: SkyGrid, observation: Observation, weighting: Weighting, scratch: Path) -> Cleaned:
    """The CLEAN image with any other weighting."""
    name, selections = scratch / "tclean", [ms.selection for ms in observation.sets]
    chosen = {key for selection in selections for key in selection.expressions}
    tasks().tclean(
        vis=[str(ms.path) for ms in observation.sets], imagename=str(name),
        **{key: _for_tclean(selections, key) for key in chosen},
        datacolumn=selections[0].datacolumn, imsize=list(sky.grid.shape),
        cell=f"{sky.grid.cell_arcsec}arcsec", phasecenter=str(sky.centre),
        weighting=weighting.weighting, robust=weighting.robust, uvtaper=list(weighting.uvtaper),
        deconvolver="clark", niter=100000, nsigma=_DEPTH + 0.5, nmajor=_MOST_CYCLES, pblimit=-1e-3,
        savemodel="none",
    )  # fmt: skip
    image = name.with_suffix(".image")
    beam = SkyImage.read(image, observation.origin).beam
    if beam is None:
        raise InputError("tclean found no beam; check weighting, robust and uvtaper.")
    return Cleaned(read_pixels(image), robust_rms(read_pixels(name.with_suffix(".residual"))), beam)


def _for_tclean(selections: list[Selection], key: str) -> str | list[str]:
    texts = [getattr(selection, key) for selection in selections]
    return texts[0] if len(set(texts)) == 1 else texts
