"""The cost of a lens and a rotating disc, in the visibilities of all the channels.

Each ray has the disc's brightness and velocity where it lands. Its light is shared among the
channels by their response to a Gaussian line at that velocity, and is then laid on the grid. So the
blurring of the velocities by the beam is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood, Evaluation
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.channel_stack import ChannelStack
from casa_lensmodel.likelihood.line.settings import DISC
from casa_lensmodel.models.source.composite.sampling import Sampling
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.line.disc import Disc
from casa_lensmodel.models.source.line.response import SpectralResponse
from casa_lensmodel.numerics.parallel.threads import in_threads


def disc_of(model: LensedSource) -> Disc:
    """Return the one component of a model, which is a disc."""
    (disc,) = model.components
    assert isinstance(disc, Disc)
    return disc


@dataclass(frozen=True)
class DiscLight:
    """What a disc emits at some places, or some changes of that: [place] or [place, change]."""

    brightness: np.ndarray  # summed over velocity, in Jy km/s / arcsec^2
    velocities: np.ndarray  # in km/s
    dispersion: np.ndarray  # in km/s; it is the same at every place, so it lacks that axis

    @classmethod
    def at(cls, model: LensedSource, rays: np.ndarray) -> DiscLight:
        """Return the light at `rays` [place, 2] in the frame."""
        disc = disc_of(model)
        return cls(
            model.brightness(rays) * disc.band_width,
            disc.velocities(model.frame, rays),
            np.array(disc.reported(model.frame)["dispersion"]),
        )

    def changes_to(self, others: Sequence[DiscLight], scales: np.ndarray | float) -> DiscLight:
        """Return the differences to `others`, each times its scale."""
        return DiscLight(
            scales * np.column_stack([other.brightness - self.brightness for other in others]),
            scales * np.column_stack([other.velocities - self.velocities for other in others]),
            scales * np.array([other.dispersion - self.dispersion for other in others]),
        )


class ChannelLight:
    """The `light` of a disc in each channel of a `response`, in Jy/arcsec^2."""

    def __init__(self, light: DiscLight, response: SpectralResponse) -> None:
        self._light = light
        self._shares = response.broadened(float(light.dispersion))

    @lazy
    def _slopes(self) -> tuple[SpectralResponse, SpectralResponse]:
        """The first two derivatives of the shares in velocity."""
        slope = self._shares.slope()
        return slope, slope.slope()

    def of(self, channel: int) -> np.ndarray:
        """Return the brightness at each place."""
        return self._light.brightness * self._shares.at(self._light.velocities, channel)

    def changes_of(self, channel: int, changes: DiscLight) -> tuple[np.ndarray, np.ndarray]:
        """Return the places that light a channel, and their changes [place, change] in it."""
        light = self._light
        shares = self._shares.at(light.velocities, channel)
        lit = np.flatnonzero(shares > DISC.faintest_share * self._shares.table[:, channel].max())
        slope, curvature = (
            light.brightness[lit] * table.at(light.velocities[lit], channel)
            for table in self._slopes
        )
        result = shares[lit, None] * changes.brightness[lit]
        result += slope[:, None] * changes.velocities[lit]
        # A Gaussian obeys the heat equation, so this is the effect of its width.
        result += np.outer(curvature, light.dispersion * changes.dispersion)
        return lit, result


class DiscLikelihood(CompositeLikelihood):
    """Evaluates a disc against a `stack` of channels, whose skies it also has.

    `mean` is the problem of all the channels as one plane.
    """

    def __init__(self, mean: Inverter, stack: ChannelStack, response: SpectralResponse) -> None:
        super().__init__(mean)
        self.stack = stack
        self._response = response

    def convolved(self, skies: np.ndarray) -> np.ndarray:
        return self.stack.apply(skies)

    def misfit(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        dirty_residual = self.stack.rhs - self.stack.apply(sky)
        return dirty_residual, self.stack.power - float(sky @ (self.stack.rhs + dirty_residual))

    def sky_of_rays(self, model: LensedSource, sampling: Sampling, rays: np.ndarray) -> np.ndarray:
        light = ChannelLight(DiscLight.at(model, rays), self._response)
        at_rays = np.column_stack([light.of(channel) for channel in range(len(self.stack))])
        return (sampling.spreading @ at_rays).T.ravel()

    def sky_derivatives(self, evaluation: Evaluation, at_rays: np.ndarray) -> np.ndarray:
        model, sampling = evaluation.model, evaluation.sampling
        here = DiscLight.at(model, evaluation.rays)
        velocities = np.empty_like(at_rays)
        dispersions = np.empty(at_rays.shape[1])
        for entry, step in enumerate(DISC.step * np.eye(len(dispersions))):
            moved = model.moved(model.vector + step)
            is_of_lens = entry < len(model.lens_entries)
            rays = moved.frame.rays(sampling.points) if is_of_lens else evaluation.rays
            disc = disc_of(moved)
            velocities[:, entry] = disc.velocities(moved.frame, rays) - here.velocities
            dispersions[entry] = disc.reported(moved.frame)["dispersion"] - here.dispersion
        changes = DiscLight(
            at_rays * disc_of(model).band_width, velocities / DISC.step, dispersions / DISC.step
        )
        light = ChannelLight(here, self._response)

        def on_grid(channel: int) -> np.ndarray:
            lit, of_channel = light.changes_of(channel, changes)
            return sampling.spreading[:, lit] @ of_channel

        channels = range(len(self.stack))
        return np.vstack(list(in_threads(on_grid, channels, self.inverter.gridder.nthreads)))
