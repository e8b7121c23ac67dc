"""A lens and a composite source, as one vector: the lens, each component, and then the field."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import NSHAPE, Envelope, add_brightness
from casa_lensmodel.models.source.composite.field import Field
from casa_lensmodel.models.source.composite.frame import Anchors, Frame
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.priors import PriorTerms

_MAX_FIELD = 50.0  # A trial step may be wild, but must not overflow.
_NO_DERIVATIVES = np.zeros((0, NSHAPE))


class LensFamily(Protocol):
    """The lenses that a fit may try, each as a vector of entries."""

    def lens(self, entries: np.ndarray) -> Lens:
        """Return the lens of those entries, or raise `EvaluationError` if there is none."""

    def prior(self, entries: np.ndarray) -> PriorTerms:
        """Return the prior of those entries."""


@dataclass(frozen=True)
class HeldLens:
    """The `LensFamily` of one lens, which has no entries."""

    held: Lens

    def lens(self, entries: np.ndarray) -> Lens:
        return self.held

    def prior(self, entries: np.ndarray) -> PriorTerms:
        return PriorTerms()


def field_factor(values: np.ndarray) -> np.ndarray:
    """Return exp(g) for values of the field g."""
    return np.exp(np.minimum(values, _MAX_FIELD))


@dataclass(frozen=True, eq=False)
class LensedSource:
    """One lens of a family, and the source behind it. It never changes."""

    lenses: LensFamily
    lens_entries: np.ndarray
    anchors: Anchors
    components: tuple[Component, ...] = ()
    field: Field | None = None

    @lazy
    def frame(self) -> Frame:
        return self.anchors.frame(self.lenses.lens(self.lens_entries))

    @property
    def lens(self) -> Lens:
        return self.frame.lens

    @property
    def is_lensed(self) -> bool:
        """Whether there is a lens. The sky with none has an Einstein radius of 0."""
        return self.lens.thetaE > 0

    @property
    def envelopes(self) -> list[Envelope]:
        return [part for part in self.components if isinstance(part, Envelope)]

    @property
    def points(self) -> list[Point]:
        return [part for part in self.components if isinstance(part, Point)]

    @lazy
    def descriptions(self) -> list[tuple[np.ndarray, PriorTerms]]:
        """What each component's `describe` returns."""
        return [component.describe(self.frame) for component in self.components]

    @property
    def slices(self) -> list[slice]:
        """Where each component's entries lie in the `vector`."""
        lengths = [len(self.lens_entries), *(len(part.entries) for part in self.components)]
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths))]

    @property
    def nparametric(self) -> int:
        """The number of entries before those of the field."""
        return len(self.lens_entries) + sum(len(part.entries) for part in self.components)

    @property
    def vector(self) -> np.ndarray:
        entries = [self.lens_entries, *(component.entries for component in self.components)]
        if self.field:
            entries.append(self.field.entries)
        return np.concatenate(entries)

    def moved(self, vector: np.ndarray) -> LensedSource:
        """Return the same kind of model at another vector."""
        components = tuple(
            component.moved(vector[entries])
            for component, entries in zip(self.components, self.slices, strict=True)
        )
        field = self.field.moved(vector[self.nparametric :]) if self.field else None
        lens_entries = vector[: len(self.lens_entries)]
        return LensedSource(self.lenses, lens_entries, self.anchors, components, field)

    def behind(self, lens: Lens) -> LensedSource:
        """Return the same source, in its frame, behind a lens that is held."""
        return replace(self, lenses=HeldLens(lens), lens_entries=np.zeros(0))

    def behind_lens_of(self, other: LensedSource) -> LensedSource:
        """Return the same source, in its frame, behind the lens of `other` and as free as that."""
        return replace(self, lenses=other.lenses, lens_entries=other.lens_entries)

    def without_source(self) -> LensedSource:
        """Return the same lens, with no components and no field behind it."""
        return replace(self, components=(), field=None)

    def with_component(self, component: Component) -> LensedSource:
        return replace(self, components=(*self.components, component))

    def brightness(self, rays: np.ndarray) -> np.ndarray:
        """Return the extended light in Jy/arcsec^2, at `rays` [ray, 2] in the frame."""
        return self._envelope_light(rays, modulated=False) + self.modulated_brightness(rays)

    def modulated_brightness(self, rays: np.ndarray) -> np.ndarray:
        """Return the part of the `brightness` that a field multiplies, or would multiply."""
        brightness = self._envelope_light(rays, modulated=True)
        if self.field:
            brightness *= field_factor(self.field.at(rays))
        return brightness

    def _envelope_light(self, rays: np.ndarray, *, modulated: bool) -> np.ndarray:
        brightness = np.zeros(len(rays))
        for component, (shape, _) in zip(self.components, self.descriptions, strict=True):
            if isinstance(component, Envelope) and component.is_modulated == modulated:
                add_brightness(shape, rays, brightness, _NO_DERIVATIVES)
        return brightness
