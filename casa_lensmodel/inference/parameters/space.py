"""The free parameters of a fit, and their priors."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.inference.parameters.components import from_component, to_component
from casa_lensmodel.inference.parameters.priors import (
    KeyPrior,
    default_ranges,
    parse_fixed,
    parse_prior,
)
from casa_lensmodel.models.mass.keys import MULTIPOLES, RANGES, range_of, require_key, split
from casa_lensmodel.models.mass.lens import Lens, einstein_radius, is_extra, partner

_USUAL = [key for key in RANGES if key != "kappa0" and not is_extra(key)]
_MOST_KEYS = 40


def fitted_as(key: str) -> str:
    return key.replace("kappa0", "thetaE")


def _free_keys(start: Lens, held: Mapping[str, float], named: Sequence[str]) -> list[str]:
    """The usual eight and those `named`, each size with its angle, less what is `held`."""
    wanted = {*_USUAL, *map(fitted_as, named)}
    wanted |= set(map(partner, wanted))
    wanted -= set(map(fitted_as, held))
    for key in start.keys:
        if partner(key) and key not in wanted and start.get(key) == (split(key)[1] == "q"):
            wanted.discard(partner(key))  # what is round has no angle
    keys = [key for key in start.keys if key in wanted]
    if not keys:
        raise InputError("every lens key is fixed, so there is nothing to fit; use lensinvert.")
    if len(keys) > _MOST_KEYS:
        raise InputError(f"{len(keys)} lens keys are free; the limit is {_MOST_KEYS}.")
    return keys


class ParameterSpace:
    """Lenses as vectors, in which 1 is a large change of any component.

    Where a size and its angle are both free they become two Cartesian components, which stay
    smooth through a round lens and through zero shear.
    """

    def __init__(
        self, start: Lens, fixed: Mapping[str, Any], priors: Mapping[str, Any],
        given: Lens | None = None, free: Sequence[str] = (),
    ) -> None:  # fmt: skip
        """`fixed` and `priors` count from the origin of `given`, which is the start as the user
        gave it. A key with a prior is free.
        """
        shifts = {key: start.get(key) - (given or start).get(key) for key in start.keys}
        held = {key: value + shifts[key] for key, value in parse_fixed(fixed, start).items()}
        for key in free:
            require_key(key, start.keys, "free")
            if fitted_as(key) in map(fitted_as, held):
                raise InputError(f"{key!r} is both free and fixed; remove it from one.")
        self.fixed_keys = tuple(held)
        self._kappa0 = {split(k)[0]: x for k, x in held.items() if k.endswith("kappa0")}
        self.priors = [
            replace(prior, low=prior.low + shifts[prior.key], high=prior.high + shifts[prior.key])
            for prior in (parse_prior(key, value, start) for key, value in priors.items())
        ]
        start = start.changed({k: x for k, x in held.items() if not k.endswith("kappa0")})
        self.keys = _free_keys(start, held, [*free, *priors])
        if idle := [key for key in free if fitted_as(key) not in self.keys]:
            raise InputError(f"the angle {idle[0]!r} has no effect; free its size too.")
        self._pairs = [(key, partner(key)) for key in self.keys if partner(key) in self.keys]
        for prior in self.priors:
            if self.is_paired(prior.key) and prior.value(0.5 * (not prior.gaussian)) < 0:
                raise InputError(
                    f"the prior on {prior.key!r} is negative, but with a free angle that is a "
                    f"size; give a positive one, or fix {partner(prior.key)!r}."
                )
        self._lay_about(start, [])

    @property
    def extras(self) -> list[str]:
        """The free keys beyond the paper's eight."""
        return list(filter(is_extra, self.keys))

    @property
    def reported(self) -> list[str]:
        """The keys that get an error."""
        wanted = {*self.start.keys_in_use, *self.keys}
        return [key for key in self.start.keys if key in wanted]

    @property
    def given_priors(self) -> dict[str, Any]:
        """The user's, as `priors` takes them."""
        return {
            each.key: {"mean": each.value(0), "sigma": (each.high - each.low) / 2}
            if each.gaussian else [each.low, each.high]
            for each in self.priors if not each.default
        }  # fmt: skip

    def is_paired(self, key: str) -> bool:
        """Whether this is a size whose angle is free too."""
        return (key, partner(key)) in self._pairs

    def _taking(self, lens: Lens) -> Lens:
        values = lens.flat()
        return self.start.changed({key: values[key] for key in self.keys if key in values})

    def around(self, start: Lens, others: Sequence[Lens]) -> ParameterSpace:
        """The same choices, with the default ranges laid about other starts."""
        moved = copy.copy(self)
        moved.priors = [prior for prior in self.priors if not prior.default]
        moved._lay_about(self._taking(start), others)
        return moved

    def _lay_about(self, start: Lens, others: Sequence[Lens]) -> None:
        for size, angle in self._pairs:
            if (value := start.get(size)) < 0:
                turned = start.get(angle) + range_of(angle).period / 2
                start = start.changed({size: -value, angle: turned})
        self.start = self._inside_priors(self._sized(start))
        # Defaults stand in for ranges that the user left out; a Gaussian reaches beyond them.
        ranges = default_ranges(self.start, others)
        for size, _ in self._pairs:
            if split(size)[1] in MULTIPOLES:
                ranges[size] = (0.0, ranges[size][1])
        for prior in self.priors:
            if prior.key in ranges and prior.gaussian:
                low, high = ranges[prior.key]
                reach, allowed = 2 * (prior.high - prior.low), range_of(prior.key)
                low, high = min(low, prior.low - reach), max(high, prior.high + reach)
                ranges[prior.key] = (max(low, allowed.low), min(high, allowed.high))
            else:
                ranges.pop(prior.key, None)
        self.priors += [
            KeyPrior(key, *span, default=True) for key, span in ranges.items() if key in self.keys
        ]

    def holding(self, lens: Lens, keys: Sequence[str]) -> ParameterSpace:
        """The same space with `keys` at their values in `lens`, if anything else is free."""
        held = copy.copy(self)
        if free := [key for key in self.keys if key not in keys]:
            held.start = self.start.changed({key: lens.get(key) for key in keys})
            held.keys, held.priors = free, [each for each in self.priors if each.key not in keys]
            held._pairs = [pair for pair in self._pairs if set(pair) <= set(free)]
        return held

    def admitted(self, lens: Lens) -> Lens:
        """`lens` with the values that are not fitted, and moved inside the priors."""
        return self._inside_priors(self._sized(self._taking(lens)))

    def _sized(self, lens: Lens) -> Lens:
        for prefix, kappa0 in self._kappa0.items():
            lens = with_kappa0(lens, prefix, kappa0)
        return lens

    def _inside_priors(self, lens: Lens) -> Lens:
        for prior in self.priors:
            key = fitted_as(prior.key)
            if key not in self.keys:
                raise InputError(
                    f"{prior.key!r} has a prior but is not fitted; remove it from priors"
                    f"{' or from fixed' if prior.key in self.fixed_keys else ''}."
                )
            position = prior.position(lens)
            if abs(position) > (3 if prior.gaussian else 1):
                value = prior.value(math.copysign(0.9, position))
                if key != prior.key:
                    lens = with_kappa0(lens, split(key)[0], value)
                else:
                    lens = self._sized(lens.changed({key: value}))
        return lens

    def vector(self, lens: Lens) -> np.ndarray:
        parts = {key: to_component(key, lens.get(key), self.start.thetaE) for key in self.keys}
        for length, angle in self._pairs:
            both = parts[length] * np.exp(1j * parts[angle] * 360 / range_of(angle).period)
            parts[length], parts[angle] = both.real, both.imag
        return np.array([parts[key] for key in self.keys])

    def measure(self, key: str, values: np.ndarray) -> np.ndarray:
        """Differences of this, multiplied over the keys, are volumes in the space of vectors."""
        lengths = np.array([to_component(key, value, self.start.thetaE) for value in values])
        if self.is_paired(key):  # the area is r dr d(order times angle)
            lengths *= np.abs(lengths) * 180 / range_of(partner(key)).period
        return -lengths if split(key)[1] == "q" else lengths

    def lens(self, vector: np.ndarray) -> Lens:
        """The inverse of `vector`. It goes on smoothly beyond the priors, to q > 1 for instance."""
        parts, size = dict(zip(self.keys, vector.tolist(), strict=True)), self.start.thetaE
        for length, angle in self._pairs:
            x, y = parts[length], parts[angle]
            parts[length] = math.hypot(x, y)
            parts[angle] = math.atan2(y, x) * range_of(angle).period / 360
        values = {key: from_component(key, part, size) for key, part in parts.items()}
        return self._sized(self.start.changed(values))

    def physical_lens(self, vector: np.ndarray) -> Lens:
        """`lens`, but refusing a vector so far out that it had to be clipped."""
        lens = self.lens(vector)
        if not np.allclose(self.vector(lens), vector, rtol=1e-9, atol=1e-9):
            raise EvaluationError("the lens is outside the range of the model")
        return lens

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        """The distance from each Gaussian prior, in sigma."""
        lens = self.lens(vector)
        return np.array([prior.position(lens) for prior in self.priors if prior.gaussian])

    def edges(self) -> list[tuple[KeyPrior, int]]:
        """Each end (-1 or +1) of a flat prior that a vector can cross."""
        return [
            (prior, side)
            for prior in self.priors
            for side, value in ((-1, prior.low), (1, prior.high))
            if not prior.gaussian
            and not (self.is_paired(prior.key) and _is_round(prior.key, side, value))
            and not 0 < range_of(prior.key).period <= prior.high - prior.low
        ]

    def slack(self, vector: np.ndarray) -> np.ndarray:
        """The distance inside each of the `edges`, in half-widths of its prior."""
        lens = self.lens(vector)
        return np.array([1 - side * prior.position(lens) for prior, side in self.edges()])


def _is_round(size: str, side: int, value: float) -> bool:
    """Whether that end of a range is the origin of the size's two components."""
    return (side, value) == (1, 1.0) if split(size)[1] == "q" else side < 0 and value <= 0


def with_kappa0(lens: Lens, prefix: str, kappa0: float) -> Lens:
    radius = einstein_radius(kappa0, lens.get(f"{prefix}slope"), lens.get(f"{prefix}q"))
    return lens.changed({f"{prefix}thetaE": radius})
