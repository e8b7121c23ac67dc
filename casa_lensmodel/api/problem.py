"""Inversions and fits from Python, without the tasks."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel.api.arrays import chunks_of, grid_of
from casa_lensmodel.api.lens_fit import LensFit
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice, choose, customary_spelling, unknown
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.base.text import user_path
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.mask import require_emission
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.diagnostics import data_notices
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter, MeshLayout
from casa_lensmodel.likelihood.options import Options, parse_strength
from casa_lensmodel.models.mass.io.file import LensLike, coreless_unless_given, read_lens
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import parse_components
from casa_lensmodel.numerics.parallel.executor import make_executor
from casa_lensmodel.pipeline.config import FitConfig, LensConstraints, SourceConfig
from casa_lensmodel.pipeline.search import LensSearch, SearchSetup

_OPTION_KEYS = tuple(entry.name for entry in fields(Options))


class LensProblem:
    """One data set within one mask, compressed once, to be inverted for any number of lenses.

    Make one with `from_ms` or `from_arrays`.
    """

    def __init__(
        self, inverter: Inverter, origin: Direction | None = None, notices: Sequence[Notice] = ()
    ) -> None:
        """Offsets count from `origin`; with none, a lens's own origin is ignored."""
        self._inverter = inverter
        self._origin = origin
        self._notices = [*notices, *data_notices(inverter.data, inverter.mask)]
        self._gridder_notices_told = 0
        _warn([*self._new_gridder_notices(), *self._notices], stacklevel=4)

    @classmethod
    def from_ms(
        cls,
        vis: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        mask: str | os.PathLike[str] = "",
        **options: Any,
    ) -> LensProblem:
        """Read a Measurement Set, or several; nothing is written.

        `mask` is an image, and is made as by `lensmask` if empty. The options are the selections,
        `cell`, `imsize`, `phasecenter`, `cluster`, `unlensed`, `pbcor` and those of `from_arrays`.
        """
        # These import CASA, which the rest of this class does without.
        from casa_lensmodel.casa.ms.selection import SELECTION_KEYS, spell_selections
        from casa_lensmodel.pipeline.bands import open_bands
        from casa_lensmodel.pipeline.dataset import MaskSource
        from casa_lensmodel.pipeline.loading import load_dataset
        from casa_lensmodel.tasks.config.data import GRID_KEYS, read_data_config

        vis = to_builtin(vis)
        options = spell_selections(to_builtin(options), vis)
        known = [*_OPTION_KEYS, *SELECTION_KEYS, *GRID_KEYS, "cluster", "unlensed", "pbcor"]
        _require_known(options, known)
        if options.get("pbcor", False) not in (True, False):
            raise InputError(f"pbcor is {options['pbcor']!r}; give True or False.")
        source = SourceConfig(
            Options(**{key: options[key] for key in _OPTION_KEYS if key in options}),
            unlensed=parse_components(options.get("unlensed", [])) or (),
        )
        (band,) = open_bands(read_data_config({"vis": vis, **options}))
        mask_source = MaskSource(user_path(mask) if mask else None)
        cluster = customary_spelling(str(options.get("cluster", "")), ["local"])
        with closing(make_executor(cluster, source.options.nthreads)) as executor:
            dataset = load_dataset(band, source, mask_source, executor)
        notices = [*dataset.observation.notices, *dataset.notices]
        return cls(dataset.inverter, dataset.observation.origin, notices)

    @classmethod
    def from_arrays(
        cls,
        uv: ArrayLike,
        vis: ArrayLike,
        sigma: ArrayLike,
        mask: ArrayLike,
        cell: float | str,
        center: Sequence[float] = (0.0, 0.0),
        **options: Any,
    ) -> LensProblem:
        """Compress visibilities that are given as arrays. No CASA is imported.

        `uv` is [n, 2] in wavelengths; `vis` is in Jy, with `sigma` the noise of one real part.
        `mask[i, j]` is the pixel at dra = (i - nx//2) * cell, ddec = (j - ny//2) * cell from
        `center`, all in arcsec. The options are `regularization`, `adaptive`, `stride`, `logdet`,
        `solver`, `tolerance`, `maxiter`, `nufft` and `nthreads`, as in `lensinvert`.
        """
        _require_known(options, _OPTION_KEYS)
        settings = Options(**options)
        marked = np.asarray(mask) > 0.5
        grid = grid_of(marked, cell, center)
        MeshLayout.choose(marked, settings)  # refuses a mask that cannot work, before the long pass
        gridder = choose_gridder(settings.nufft, settings.nthreads)
        data = compress(chunks_of(uv, vis, sigma), grid, gridder)
        return cls(Inverter(data, marked, settings, gridder))

    def invert(self, lens: LensLike, strength: float | str = "auto") -> Solution:
        """Return the most probable source behind `lens`, with its evidence.

        A `strength` of "auto" is the regularisation strength of highest evidence.
        """
        model, notices = self._read_lens(lens)
        _warn(notices)
        with blas_threads():
            _, solution = adaptive.invert(
                self._inverter, self._placed(model), parse_strength(strength)
            )
        _warn(self._new_gridder_notices())
        return solution

    def fit(
        self,
        lens: LensLike | None = None,
        fixed: Mapping[str, Any] | None = None,
        free: Sequence[str] = (),
        priors: Mapping[str, Any] | None = None,
        posterior: str = "gaussian",
        seed: int = 0,
    ) -> LensFit:
        """Find the lens of highest evidence and its errors, by the search that `lensfit` runs.

        The arguments are those of `lensfit`; `lens` is a start, and need not be given. The mask
        stays as it is, and no file is written.
        """
        config = _fit_config(fixed or {}, free, priors or {}, posterior, seed)
        given = start = None
        lens_notices: list[Notice] = []
        if lens:
            given, lens_notices = self._read_lens(coreless_unless_given(lens))
            start = self._placed(given)
        inverter = self._inverter.with_own_counter()
        origin = str(self._origin) if self._origin else ""
        setup = SearchSetup.of(config, inverter.options, start, given, origin)
        if not inverter.light:
            require_emission(inverter.data, inverter.mask)
        with closing(make_executor("", inverter.options.nthreads)) as executor, blas_threads():
            search = LensSearch(setup, Journal(), executor)
            basins = search.locate(inverter, None)
            fit = search.complete(basins, [inverter], None)
            notices = [*self._notices, *lens_notices, *inverter.gridder.notices]
            return LensFit(fit, search, fit_beam(inverter.data), notices)

    def _read_lens(self, lens: LensLike) -> tuple[Lens, list[Notice]]:
        """Return a lens as the user gave it, and any warnings about it."""
        model, notices = read_lens(lens)
        if self._origin:
            from casa_lensmodel.casa.ms.frames import lens_frame_notices

            notices += lens_frame_notices(model.origin, self._origin)
        return model, notices

    def _placed(self, lens: Lens) -> Lens:
        """Return the lens with its offsets counted from the origin of the data, if there is one."""
        if not self._origin:
            return lens
        from casa_lensmodel.casa.ms.directions import moved

        return moved(lens, self._origin)

    def _new_gridder_notices(self) -> Sequence[Notice]:
        notices = self._inverter.gridder.notices
        new = notices[self._gridder_notices_told :]
        self._gridder_notices_told = len(notices)
        return new


def _fit_config(fixed: Any, free: Any, priors: Any, posterior: Any, seed: Any) -> FitConfig:
    """Check the arguments of `LensProblem.fit`."""
    fixed, priors = to_builtin(fixed), to_builtin(priors)
    free = [free] if isinstance(free, str) else to_builtin(free)
    if not (isinstance(fixed, dict) and isinstance(priors, dict) and isinstance(free, list)):
        raise InputError("give fixed and priors as dicts by lens key, and free as a list of keys.")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}; give a whole number of at least 0.")
    posterior = choose("posterior", posterior, ("gaussian", "nested", "none"))
    return FitConfig(LensConstraints(free, fixed, priors), posterior=posterior, seed=int(seed))


def _warn(notices: Iterable[Notice], stacklevel: int = 3) -> None:
    for notice in notices:
        warnings.warn(notice.message, stacklevel=stacklevel)


def _require_known(options: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in options.keys() - known:
        raise unknown("option", key, known)
