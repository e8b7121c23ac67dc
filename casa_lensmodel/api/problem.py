"""Inversions and fits from Python, without the tasks."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

from numpy.typing import ArrayLike

from casa_lensmodel.api.arrays import inverter_from_arrays, options_among
from casa_lensmodel.api.lens_fit import LensFit
from casa_lensmodel.api.solution import MeasuredSolution
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice, choose
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.imaging.backends import fallback_notices
from casa_lensmodel.imaging.mask import require_emission
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.inference.composite.doubles import with_twin_tried
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.outcome import Outcome
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.diagnostics import data_notices
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measured_mesh import MeasuredMesh
from casa_lensmodel.likelihood.options import Options, parse_strength
from casa_lensmodel.models.mass.io.file import (
    LensLike,
    coreless_unless_given,
    read_content,
    read_lens,
)
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.request import SourceRequest, parse_sourcemodel
from casa_lensmodel.numerics.parallel.choice import make_executor
from casa_lensmodel.pipeline.composite_source import (
    CompositeSource,
    leaving_failure_to_mesh,
    mesh_rival,
)
from casa_lensmodel.pipeline.config import (
    FitConfig,
    LensConstraints,
    mesh_options,
    parse_ngalaxies,
    unless_mesh,
)
from casa_lensmodel.pipeline.galaxies import with_found_members
from casa_lensmodel.pipeline.search import LensSearch, SearchSetup


class LensProblem:
    """One data set within one mask, compressed once, to be inverted for any number of lenses.

    Make one with `from_ms` or `from_arrays`.
    """

    def __init__(
        self,
        inverter: Inverter,
        origin: Direction | None = None,
        notices: Sequence[Notice] = (),
        *,
        sourcemodel: Any = "mesh",
        frequency_hz: float | None = None,
    ) -> None:
        """Offsets count from `origin`; with none, a lens's own origin is ignored.

        `frequency_hz` is that at which the fluxes hold, or None if the data have no frequency.
        """
        self._sourcemodel = sourcemodel
        self._request = parse_sourcemodel(sourcemodel, {}, {})
        self._frequency_hz = frequency_hz
        self._inverter = inverter
        self._origin = origin
        self._notices = [*notices, *data_notices(inverter.data, inverter.mask)]
        self._reported_fallbacks: list[Notice] = []
        _warn([*self._new_fallback_notices(), *self._notices], stacklevel=4)

    @classmethod
    def from_ms(
        cls,
        vis: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        mask: str | os.PathLike[str] = "",
        *,
        sourcemodel: Any = "mesh",
        **options: Any,
    ) -> LensProblem:
        """Read a Measurement Set, or several; nothing is written.

        `mask` is an image, and is made as by `lensmask` if empty. The options are the selections,
        `cell`, `imsize`, `phasecenter`, `cluster`, `unlensed`, `pbcor` and those of `from_arrays`.
        """
        from casa_lensmodel.api.sets import dataset_from_ms  # only this imports CASA

        sourcemodel = _checked_sourcemodel(sourcemodel, options)
        dataset = dataset_from_ms(vis, mask, **options)
        notices = [*dataset.observation.notices, *dataset.notices]
        return cls(
            dataset.inverter,
            dataset.observation.origin,
            notices,
            sourcemodel=sourcemodel,
            frequency_hz=dataset.frequency_hz,
        )

    @classmethod
    def from_arrays(
        cls,
        uv: ArrayLike,
        vis: ArrayLike,
        sigma: ArrayLike,
        mask: ArrayLike,
        cell: float | str,
        center: Sequence[float] = (0.0, 0.0),
        *,
        sourcemodel: Any = "mesh",
        **options: Any,
    ) -> LensProblem:
        """Compress visibilities that are given as arrays. No CASA is imported.

        `uv` is [n, 2] in wavelengths; `vis` is in Jy, with `sigma` the noise of one real part.
        `mask[i, j]` is the pixel at dra = (i - nx//2) * cell, ddec = (j - ny//2) * cell from
        `center`, all in arcsec. `sourcemodel` and the options `regularization`, `adaptive`,
        `stride`, `logdet`, `solver`, `tolerance`, `maxiter`, `nufft` and `nthreads` are as in
        `lensinvert`, but the source is the mesh by default.
        """
        sourcemodel = _checked_sourcemodel(sourcemodel, options)
        inverter = inverter_from_arrays(uv, vis, sigma, mask, cell, center, **options)
        return cls(inverter, sourcemodel=sourcemodel)

    def invert(self, lens: LensLike, strength: float | str = "auto") -> Solution | MeasuredSolution:
        """Return the most probable source behind `lens`, with its evidence.

        A `strength` of "auto" is the regularisation strength of highest evidence. A number asks
        for the mesh, so it is refused if `sourcemodel` names components.
        """
        model, notices = self._read_lens(lens)
        _warn(notices)
        with blas_threads():
            solution = self._solve(model, parse_strength(strength))
        _warn(self._new_fallback_notices())
        return solution

    def _solve(self, given: Lens, strength: float | None) -> Solution | MeasuredSolution:
        lens = self._placed(given)
        if request := _unless_mesh(self._request, self._inverter.options, strength):
            with leaving_failure_to_mesh(request):
                grown = composite.invert(self._inverter, request.moved_with(given, lens), lens)
                rival = mesh_rival(grown)
                if not rival.wins:
                    source = CompositeSource.behind_held_lens(grown, rival, (), lens.scales)
                    return MeasuredSolution(source.measured, self._frequency_hz, source.notices)
        inverter, solution = adaptive.invert(self._inverter, lens, strength)
        if self._request is None:  # A sampler of the mesh's evidence pays for no measurements.
            return solution
        return MeasuredSolution(MeasuredMesh(inverter, solution), self._frequency_hz)

    def fit(
        self,
        lens: LensLike | None = None,
        fixed: Mapping[str, Any] | None = None,
        free: Sequence[str] = (),
        priors: Mapping[str, Any] | None = None,
        posterior: str = "gaussian",
        seed: int = 0,
        ngalaxies: int | str = "auto",
    ) -> LensFit:
        """Find the lens of highest evidence and its errors, by the search that `lensfit` runs.

        The arguments are those of `lensfit`; `lens` is a start, and need not be given. The mask
        stays as it is, and no file is written.
        """
        fixed, priors = to_builtin(fixed or {}), to_builtin(priors or {})
        config = _fit_config(fixed, free, priors, posterior, seed, ngalaxies)
        request = parse_sourcemodel(self._sourcemodel, fixed, priors)
        request = _unless_mesh(request, self._inverter.options, None)
        given = start = None
        lens_notices: list[Notice] = []
        if lens:
            given, lens_notices = self._read_lens(coreless_unless_given(lens))
            start = self._placed(given)
            config = with_found_members(config, read_content(lens), given)
            if request:
                request = request.moved_with(given, start)
        inverter = self._inverter.with_own_counter()
        origin = str(self._origin) if self._origin else ""
        setup = SearchSetup.of(config, inverter.options, start, given, origin)
        if not inverter.light:
            require_emission(inverter.data, inverter.mask)
        with closing(make_executor("", inverter.options.nthreads)) as executor, blas_threads():
            search = LensSearch(setup, Journal(), executor)
            outcome, solution = self._search(search, inverter, request)
            notices = [
                *self._notices,
                *lens_notices,
                *search.remarks,
                *fallback_notices(inverter.gridder),
            ]
            return LensFit(outcome, solution, search, notices)

    def _search(
        self, search: LensSearch, inverter: Inverter, request: SourceRequest | None
    ) -> tuple[Outcome, MeasuredSolution]:
        """Return the best lens and its source, which is the mesh if there is no `request`."""
        if request:
            with leaving_failure_to_mesh(request):
                grown = search.grow(inverter, request, is_calibrated=True)
                grown = with_twin_tried(search.with_large_galaxy(grown))
                grown = search.with_small_galaxies(grown)
                rival = mesh_rival(grown)
                if not rival.wins:
                    fit = composite.complete(grown, search.setup.plan)
                    source = CompositeSource.of(
                        grown, fit.fitted, fit.tracks, rival, grown.lens.scales
                    )
                    solution = MeasuredSolution(source.measured, self._frequency_hz, source.notices)
                    return fit.outcome, solution
        mesh_fit = search.complete(search.locate(inverter, None), [inverter], None)
        measured = MeasuredMesh(mesh_fit.likelihood.main, mesh_fit.solution, mesh_fit.excursions)
        return mesh_fit.outcome(), MeasuredSolution(measured, self._frequency_hz)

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

    def _new_fallback_notices(self) -> Sequence[Notice]:
        """Return the warnings about failed back ends that have not been given yet."""
        new = [
            notice
            for notice in fallback_notices(self._inverter.gridder)
            if notice not in self._reported_fallbacks
        ]
        self._reported_fallbacks += new
        return new


def _checked_sourcemodel(sourcemodel: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of `sourcemodel`, or refuse it before the long pass through the data."""
    sourcemodel = to_builtin(sourcemodel)
    if request := parse_sourcemodel(sourcemodel, {}, {}):
        if request.disc:
            raise InputError("a disc needs the channels of a cube; use lensinvert or lensfit.")
        _unless_mesh(request, options_among(options), None)
    return sourcemodel


def _unless_mesh(
    request: SourceRequest | None, options: Options, strength: float | None
) -> SourceRequest | None:
    """Return the request, or None if it is "auto" and these options ask for the mesh."""
    return unless_mesh(request, mesh_options(options, strength))


def _fit_config(
    fixed: Any, free: Any, priors: Any, posterior: Any, seed: Any, ngalaxies: Any
) -> FitConfig:
    """Check the arguments of `LensProblem.fit`."""
    free = [free] if isinstance(free, str) else to_builtin(free)
    if not (isinstance(fixed, dict) and isinstance(priors, dict) and isinstance(free, list)):
        raise InputError("give fixed and priors as dicts by key, and free as a list of lens keys.")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}; give a whole number of at least 0.")
    posterior = choose("posterior", posterior, ("gaussian", "nested", "none"))
    constraints = LensConstraints.among(free, fixed, priors)
    return FitConfig(
        constraints, posterior=posterior, seed=int(seed), ngalaxies=parse_ngalaxies(ngalaxies)
    )


def _warn(notices: Iterable[Notice], stacklevel: int = 3) -> None:
    for notice in notices:
        warnings.warn(notice.message, stacklevel=stacklevel)
