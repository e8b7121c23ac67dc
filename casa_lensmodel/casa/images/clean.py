"""CLEAN images, by CASA."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.casa.images.settings import CASA_CLEAN
from casa_lensmodel.casa.images.sky_images import Picture, SkyImage, read_pixels
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.startup import tasks
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.clean import Cleaned, clean
from casa_lensmodel.imaging.compress import Compressed

_TAPER = re.compile(r"[-+.\deE]+\s*(|[kM]?lambda|mas|arcsec|arcmin|deg|rad)")


@dataclass(frozen=True)
class Weighting:
    """The weighting of an image, as `tclean`'s parameters give it."""

    weighting: str = "natural"
    robust: float = 0.5
    uvtaper: tuple[str, ...] = ()

    @classmethod
    def parse(cls, weighting: str, robust: float, uvtaper: str | list[str]) -> Weighting:
        """Return the weighting that a task's parameters ask for, or refuse a bad taper."""
        items = [uvtaper] if isinstance(uvtaper, str) else uvtaper
        texts = tuple(text for text in items if text)
        if len(texts) > 3 or not all(_TAPER.fullmatch(text) for text in texts):
            raise InputError(
                f"uvtaper is {uvtaper!r}; give up to two sizes and an angle, with their units, "
                "such as ['0.3arcsec'] or ['500klambda', '300klambda', '45deg']."
            )
        return cls(weighting, robust, texts)

    @property
    def natural(self) -> bool:
        """Whether the weighting is natural, with no taper."""
        return self.weighting == "natural" and not self.uvtaper


def deconvolved(
    data: Compressed, sky: SkyGrid, observation: Observation, scratch: Path, nthreads: int
) -> Cleaned:
    """Return the naturally weighted CLEAN image, with no further pass over the visibilities.

    `deconvolve` sees the beam only as far as the image's edge, and on the long arcs of a sparse
    array it is slow or diverges. So it starts from the masked cycles of `clean`, takes what they
    left anywhere in the field, and restores the image.
    """
    start = clean(data, nthreads)
    name = scratch / "clean"
    inputs = {
        ".psf": Picture(sky, data.psf, "", start.beam),
        ".residual": Picture(sky, start.residual, "Jy/beam"),
        ".model": Picture(sky, start.model, "Jy/pixel"),
    }
    for suffix, picture in inputs.items():
        picture.write(name.with_suffix(suffix), observation)
    tasks().deconvolve(
        imagename=str(name),
        deconvolver="hogbom",
        niter=CASA_CLEAN.deconvolve_niter,
        threshold=f"{CASA_CLEAN.deconvolve_sigmas * start.rms}Jy",
    )
    return _read(name, start.beam)


def _read(name: Path, beam: Beam) -> Cleaned:
    """Return the images that CASA's CLEAN wrote under `name`."""
    return Cleaned(
        model=read_pixels(name.with_suffix(".model")),
        residual=read_pixels(name.with_suffix(".residual")),
        restored=read_pixels(name.with_suffix(".image")),
        beam=beam,
    )


def tcleaned(
    sky: SkyGrid, observation: Observation, weighting: Weighting, scratch: Path
) -> Cleaned:
    """Return the CLEAN image from `tclean`, which serves for any weighting but the natural one."""
    name = scratch / "tclean"
    selections = [
        replace(ms.selection, spw=ms.selection.spw_for_casa(ms.path)) for ms in observation.sets
    ]
    selection_keys = {key for selection in selections for key in selection.expressions}
    tasks().tclean(
        vis=[str(ms.path) for ms in observation.sets],
        imagename=str(name),
        **{key: _for_tclean(selections, key) for key in selection_keys},
        datacolumn=selections[0].datacolumn,
        imsize=list(sky.grid.shape),
        cell=f"{sky.grid.cell_arcsec}arcsec",
        phasecenter=str(sky.centre),
        weighting=weighting.weighting,
        robust=weighting.robust,
        uvtaper=list(weighting.uvtaper),
        deconvolver="clark",
        niter=CASA_CLEAN.niter,
        nsigma=CASA_CLEAN.nsigma,
        nmajor=CASA_CLEAN.nmajor,
        pblimit=CASA_CLEAN.pblimit,
        usemask="auto-multithresh",
        sidelobethreshold=CASA_CLEAN.sidelobethreshold,
        noisethreshold=CASA_CLEAN.noisethreshold,
        savemodel="none",
    )
    image = name.with_suffix(".image")
    beam = SkyImage.read(image, observation.origin).beam
    if beam is None:
        raise InputError("tclean found no beam; check weighting, robust and uvtaper.")
    return _read(name, beam)


def _for_tclean(selections: list[Selection], key: str) -> str | list[str]:
    """Return one selection parameter: one text if all the sets share it, or else one for each."""
    texts = [getattr(selection, key) for selection in selections]
    return texts[0] if len(set(texts)) == 1 else texts
