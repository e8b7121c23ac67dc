"""Measure a composite source, and weigh it against the mesh. This needs no CASA."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite.checks import component_notices, unsettled_notice
from casa_lensmodel.inference.composite.fit import Grown, tracks_through
from casa_lensmodel.inference.composite.fitting import Fitted
from casa_lensmodel.inference.composite.no_lens import sky_without_lens
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.composite.readings import listed_components
from casa_lensmodel.likelihood.composite.tracks import Track
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.request import SourceRequest

log = logging.getLogger(__name__)


@contextmanager
def leaving_failure_to_mesh(request: SourceRequest) -> Iterator[None]:
    """Go on after the body if it fails numerically, unless the user named the components."""
    try:
        yield
    except EvaluationError as error:
        if not request.may_be_mesh:
            raise
        log.warning("The default source cannot be fitted (%s), so the mesh is used.", error)


@dataclass(frozen=True)
class MeshRival:
    """How the mesh compares with a composite source behind the same lens."""

    strength: float  # its best regularisation strength, which every result reports
    wins: bool  # whether "auto" should take it


def mesh_rival(grown: Grown) -> MeshRival:
    """Invert the mesh behind the best lens, and compare the two evidences.

    The mesh may be negative, and has no limit to its detail. So it wins for absorption, for a
    source with more detail than the field's nodes can hold, and often for a wrong lens.
    """
    inverter = grown.fitter.observed.inverter
    if grown.best.model.points and not grown.leaves_residual:
        # A mesh cannot rival a point that fits, and is very slow to solve for one. So its strength
        # is only estimated.
        return MeshRival(inverter.first_strength(inverter.usable_plane(grown.lens)), wins=False)
    try:
        mesh = inverter.invert(grown.lens, None, 0.0, inverter.layout.quick_logdet)
    except EvaluationError as error:
        log.warning("The mesh fails behind this lens (%s), so strength is not known.", error)
        return MeshRival(math.nan, wins=False)
    lead = grown.best.curvature.logevidence - mesh.logevidence
    log.info("The source's log evidence is %+.1f from that of the mesh", lead)
    wins = grown.request.may_be_mesh and lead < 0
    if wins and len(grown.best.model.lens_entries):
        # A mesh can pass off unrelated galaxies as images, so it must beat no lens as well.
        wins = mesh.logevidence > sky_without_lens(grown.fitter, mesh.logevidence).logevidence
    return MeshRival(mesh.strength, wins)


@dataclass(frozen=True)
class CompositeSource:
    """A measured composite source, with the warnings about its components."""

    measured: MeasuredComposite
    notices: list[Notice]

    @classmethod
    def of(
        cls,
        grown: Grown,
        fitted: Fitted,
        tracks: Sequence[Track],
        rival: MeshRival,
        scales: Scales | None,
    ) -> CompositeSource:
        """Measure the model `fitted`, which is the best of `grown` brought to its peak."""
        measured = MeasuredComposite(
            grown.fitter.likelihood,
            fitted.curvature,
            tracks,
            grown.fitter.observed.beam,
            source_model=grown.request.name,
            strength=rival.strength,
            scales=scales,
        )
        # The keys of what the fit added by itself are not quoted, so their priors need no warning.
        count = len(grown.request.components)
        asked_for = listed_components(fitted.model)[:count]
        return cls(
            measured,
            component_notices(asked_for, measured.components[:count], measured.lens.thetaE),
        )

    @classmethod
    def behind_held_lens(
        cls,
        grown: Grown,
        rival: MeshRival,
        excursions: Sequence[Sequence[Lens]],
        scales: Scales | None,
    ) -> CompositeSource:
        """Bring the best model to its peak, and measure it. `excursions` are its lens's errors."""
        fitter = grown.fitter
        fitted = fitter.final_fit(grown.best)
        source = cls.of(grown, fitted, tracks_through(fitter, fitted, excursions), rival, scales)
        if not fitted.settled:
            source.notices.append(unsettled_notice())
        return source
