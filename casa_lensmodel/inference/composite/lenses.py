"""The lenses of a `ParameterSpace`, as a family that a composite source can be fitted with."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.parameters.volume import log_prior_volume
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.priors import PriorTerms
from casa_lensmodel.models.source.composite.source import LensedSource, LensFamily

# A wall gives a little, so it stands this many half-widths inside the limit of its prior.
_WALL_MARGIN = 1e-4
_ON_CENTRE_CELLS = 1e-3


@dataclass(frozen=True, eq=False)
class FreeLenses:
    """The `LensFamily` whose entries are the vectors of a space."""

    space: ParameterSpace

    @lazy
    def _log_volume(self) -> float:
        return log_prior_volume(self.space)

    def lens(self, entries: np.ndarray) -> Lens:
        return self.space.physical_lens(entries)

    def prior(self, entries: np.ndarray) -> PriorTerms:
        lens = self.space.lens(entries)
        residuals = self.space.residuals_of(lens).tolist()
        slack = (self.space.slack_of(lens) - _WALL_MARGIN).tolist()
        ranges = [prior for prior in self.space.priors if not (prior.gaussian or prior.default)]
        positions = [prior.position(lens) for prior in ranges]
        return PriorTerms(residuals, slack, -self._log_volume, positions)


def behind_free(model: LensedSource, space: ParameterSpace, lens: Lens) -> LensedSource:
    """Return the same source, in its frame, behind a `lens` that is free within the `space`."""
    return replace(model, lenses=FreeLenses(space), lens_entries=space.vector(space.admitted(lens)))


def off_pixel_centres(model: LensedSource, grid: Grid) -> LensedSource:
    """Move each free galaxy or subhalo that starts on a pixel's centre to that pixel's corner.

    A ray through its cusp would have no derivative, and a descent could never move it.
    """
    if not isinstance(model.lenses, FreeLenses):
        return model
    space = model.lenses.space
    lens = model.lens
    moves: dict[str, float] = {}
    for prefix in (key.removesuffix("dra") for key in space.keys if key.endswith(".dra")):
        keys = [f"{prefix}dra", f"{prefix}ddec"]
        index = grid.indices(np.array([lens.get(key) for key in keys]))
        if keys[1] in space.keys and np.allclose(index, np.rint(index), 0, _ON_CENTRE_CELLS):
            moves.update(zip(keys, grid.positions(index + 0.5).tolist(), strict=True))
    return behind_free(model, space, lens.changed(moves)) if moves else model


def space_of(model: LensedSource) -> ParameterSpace:
    """Return the space within which the lens of a model is free."""
    assert isinstance(model.lenses, FreeLenses)
    return model.lenses.space


def entries_like(model: LensedSource, other: LensedSource) -> np.ndarray:
    """Return the entries of a model's lens, in the units of the space of the `other`."""
    if model.lenses is other.lenses or not isinstance(other.lenses, FreeLenses):
        return model.lens_entries
    return other.lenses.space.vector(model.lens)


@dataclass(frozen=True, eq=False)
class LensSlice:
    """The `LensFamily` of the lenses of another that lie at origin + axes @ entries."""

    whole: LensFamily
    origin: np.ndarray
    axes: np.ndarray  # [entry of the whole, entry]

    def in_whole(self, entries: np.ndarray) -> np.ndarray:
        """Return the entries that the same lens has in the whole family."""
        return self.origin + self.axes @ entries

    def lens(self, entries: np.ndarray) -> Lens:
        return self.whole.lens(self.in_whole(entries))

    def prior(self, entries: np.ndarray) -> PriorTerms:
        return self.whole.prior(self.in_whole(entries))
