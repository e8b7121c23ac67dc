"""The free parameters of a fit, and their priors."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import EvaluationError, InputError, unknown
from ..lens.model import ANGLES, RANGES, Lens, checked_value, einstein_radius
from ..units import to_number

_KEYS = ("thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")
_PAIRS = (("q", "pa"), ("shear", "shear_pa"))


@dataclass(frozen=True)
class KeyPrior:
    """Flat between `low` and `high`, or Gaussian with those at one sigma."""

    key: str
    low: float
    high: float
    gaussian: bool = False
    default: bool = False

    def position(self, lens: Lens) -> float:
        """-1 at `low` and +1 at `high`."""
        offset = getattr(lens, self.key) - (self.low + self.high) / 2
        if self.key in ANGLES:
            offset = (offset + 90) % 180 - 90
        return float(2 * offset / (self.high - self.low))


def parse_fixed(fixed: Mapping[str, Any]) -> dict[str, float]:
    """The values of `lensfit`'s `fixed`."""
    values = {key: checked_value(key, value, "fixed") for key, value in fixed.items()}
    if "thetaE" in values and "kappa0" in values:
        raise InputError("fixed has both 'thetaE' and 'kappa0', which set the same size; keep one.")
    return values


def parse_prior(key: str, given: Any) -> KeyPrior:
    """One entry of `lensfit`'s `priors`."""
    if key not in RANGES:
        raise unknown("priors key", key, RANGES)
    name, unit = f"the prior on {key!r}", RANGES[key].unit
    if isinstance(given, Mapping) and set(given) == {"mean", "sigma"}:
        mean, sigma = (
            checked_value(key, given["mean"], "priors"),
            to_number(given["sigma"], name, unit),
        )
        if sigma > 0:
            return KeyPrior(key, mean - sigma, mean + sigma, gaussian=True)
    elif (
        isinstance(given, Sequence | np.ndarray) and not isinstance(given, str) and len(given) == 2
    ):
        low, high = (to_number(value, name, unit) for value in given)
        low, high = max(low, RANGES[key].low), min(high, RANGES[key].high)
        if low < high:
            return KeyPrior(key, low, high)
    raise InputError(
        f"{name} is {given!r}; give [low, high] with low below high and inside the key's range, "
        "or {'mean': m, 'sigma': s} with s above 0. To hold a key still, use fixed."
        + (" A range of angles may pass 180, as [170, 230]." if key in ANGLES else "")
    )


def _ranges_about(start: Lens) -> dict[str, tuple[float, float]]:
    size = start.thetaE
    return {
        "thetaE": (size / 2, size * 2),
        "slope": (max(1.05, min(1.3, start.slope - 0.1)), min(2.95, max(2.7, start.slope + 0.1))),
        "q": (max(0.05, min(0.2, start.q / 1.5)), 1.0),
        "dra": (start.dra - size, start.dra + size),
        "ddec": (start.ddec - size, start.ddec + size),
        "shear": (0.0, min(0.95, max(0.4, start.shear * 1.5))),
    }


def _default_ranges(starts: Sequence[Lens]) -> dict[str, tuple[float, float]]:
    each = [_ranges_about(start) for start in starts]
    return {
        key: (min(ranges[key][0] for ranges in each), max(ranges[key][1] for ranges in each))
        for key in each[0]
    }


class ParameterSpace:
    """Lenses as vectors, in which 1 is a large change of any component.

    Where a size and its angle are both free they become two Cartesian components, which stay
    smooth through a round lens and through zero shear.
    """

    def __init__(
        self,
        start: Lens,
        fixed: Mapping[str, Any],
        priors: Mapping[str, Any],
        given: Lens | None = None,
    ) -> None:
        """`fixed` and `priors` count from the origin of `given`, which is the start as the user
        gave it.
        """
        shifts = {key: getattr(start, key) - getattr(given or start, key) for key in RANGES}
        held = {key: value + shifts[key] for key, value in parse_fixed(fixed).items()}
        self.fixed_keys = tuple(held)
        self._kappa0 = held.pop("kappa0", None)
        self.priors = [
            replace(prior, low=prior.low + shifts[prior.key], high=prior.high + shifts[prior.key])
            for prior in itertools.starmap(parse_prior, priors.items())
        ]
        start = replace(start, **held, origin=start.origin)
        self.keys = [key for key in _KEYS if key not in held]
        if self._kappa0 is not None:
            self.keys.remove("thetaE")
        for angle, pointless in (("pa", held.get("q") == 1), ("shear_pa", held.get("shear") == 0)):
            if pointless and angle in self.keys:
                self.keys.remove(angle)
        if not self.keys:
            raise InputError("every lens key is fixed, so there is nothing to fit; use lensinvert.")
        self._pairs = [pair for pair in _PAIRS if set(pair) <= set(self.keys)]

        self._lay_about(start, [])

    def around(self, start: Lens, others: Sequence[Lens]) -> ParameterSpace:
        """The same choices, with the default ranges laid about other starts."""
        moved, values = copy.copy(self), start.to_dict()
        moved.priors = [prior for prior in self.priors if not prior.default]
        moved._lay_about(replace(self.start, **{key: values[key] for key in self.keys}), others)
        return moved

    def _lay_about(self, start: Lens, others: Sequence[Lens]) -> None:
        self.start = self._inside_priors(self._sized(start))
        # Defaults stand in for ranges that the user left out; a Gaussian reaches beyond them.
        ranges = _default_ranges([self.start, *others])
        for prior in self.priors:
            if prior.key in ranges and prior.gaussian:
                low, high = ranges[prior.key]
                reach, allowed = 2 * (prior.high - prior.low), RANGES[prior.key]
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
            held.start = replace(self.start, **{key: getattr(lens, key) for key in keys})
            held.keys, held.priors = free, [each for each in self.priors if each.key not in keys]
            held._pairs = [pair for pair in self._pairs if set(pair) <= set(free)]
        return held

    def admitted(self, lens: Lens) -> Lens:
        """`lens` with the values that are not fitted, and moved inside the priors."""
        values = lens.to_dict()
        return self._inside_priors(
            self._sized(replace(self.start, **{key: values[key] for key in self.keys}))
        )

    def _sized(self, lens: Lens) -> Lens:
        if self._kappa0 is None:
            return lens
        return replace(lens, thetaE=einstein_radius(self._kappa0, lens.slope, lens.q))

    def _inside_priors(self, lens: Lens) -> Lens:
        for prior in self.priors:
            key = "thetaE" if prior.key == "kappa0" else prior.key
            if key not in self.keys:
                raise InputError(
                    f"{prior.key!r} has a prior but is not fitted; remove it from priors"
                    f"{' or from fixed' if prior.key in self.fixed_keys else ''}."
                )
            position = prior.position(lens)
            if abs(position) > (3 if prior.gaussian else 1):
                inside = math.copysign(0.9, position) * (prior.high - prior.low) / 2
                value = (prior.low + prior.high) / 2 + inside
                if prior.key == "kappa0":
                    value = einstein_radius(value, lens.slope, lens.q)
                changes: dict[str, Any] = {key: value}
                lens = self._sized(replace(lens, **changes))
        return lens

    def vector(self, lens: Lens) -> np.ndarray:
        size = self.start.thetaE
        parts = {
            "thetaE": lens.thetaE / size, "slope": lens.slope / 2,
            "dra": lens.dra / size, "ddec": lens.ddec / size,
            "q": (1 - lens.q) / (1 + lens.q), "pa": math.radians(lens.pa),
            "shear": lens.shear * 2, "shear_pa": math.radians(lens.shear_pa),
        }  # fmt: skip
        for length, angle in self._pairs:
            both = parts[length] * np.exp(2j * parts[angle])
            parts[length], parts[angle] = both.real, both.imag
        return np.array([parts[key] for key in self.keys])

    def measure(self, key: str, values: np.ndarray) -> np.ndarray:
        """Differences of this, multiplied over the keys, are volumes in the space of vectors."""
        lengths = {
            "slope": values / 2, "q": -(1 - values) / (1 + np.abs(values)), "shear": 2 * values,
            "pa": np.radians(values), "shear_pa": np.radians(values),
        }.get(key, values / self.start.thetaE)  # fmt: skip
        # A pair's area is r dr d(2 angle).
        return lengths * np.abs(lengths) if key in dict(self._pairs) else lengths

    def lens(self, vector: np.ndarray) -> Lens:
        """The inverse of `vector`. It goes on smoothly beyond the priors, to q > 1 for instance."""
        parts = dict(zip(self.keys, vector.tolist(), strict=True))
        for length, angle in self._pairs:
            x, y = parts[length], parts[angle]
            parts[length], parts[angle] = math.hypot(x, y), math.atan2(y, x) / 2
        size, degrees = self.start.thetaE, math.degrees(1)
        scales = {"thetaE": size, "dra": size, "ddec": size, "slope": 2, "shear": 0.5}
        values: dict[str, Any] = {key: parts[key] * scales.get(key, degrees) for key in parts}
        if "q" in parts:
            flattening = min(max(parts["q"], -0.95), 0.95)
            values["q"] = (1 - flattening) / (1 + flattening)
        if "slope" in parts:
            values["slope"] = min(max(values["slope"], 1.01), 2.99)
        if "thetaE" in parts:
            values["thetaE"] = max(values["thetaE"], 1e-3 * size)
        return self._sized(replace(self.start, **values))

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
        paired = {length for length, _ in self._pairs}
        natural = {("q", 1): 1.0, ("shear", -1): 0.0}
        return [
            (prior, side)
            for prior in self.priors
            for side, value in ((-1, prior.low), (1, prior.high))
            if not prior.gaussian
            and not (prior.key in paired and natural.get((prior.key, side)) == value)
            and not (prior.key in ANGLES and prior.high - prior.low >= 180)
        ]

    def slack(self, vector: np.ndarray) -> np.ndarray:
        """The distance inside each of the `edges`, in half-widths of its prior."""
        lens = self.lens(vector)
        return np.array([1 - side * prior.position(lens) for prior, side in self.edges()])
