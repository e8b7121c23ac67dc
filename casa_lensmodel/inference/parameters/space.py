"""The free parameters of a fit, and their priors."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.inference.parameters.priors import (
    KeyPrior,
    default_ranges,
    parse_fixed,
    parse_prior,
    population_prior,
    sought_ranges,
    within_range,
)
from casa_lensmodel.inference.parameters.scaling import from_entry, to_entry
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.models.mass.io.parsing import require_in_front
from casa_lensmodel.models.mass.keys import AMPLITUDES, RANGES, range_of, require_key, split
from casa_lensmodel.models.mass.lens import Lens, Subhalo, is_extra, partner
from casa_lensmodel.models.mass.physical import require_masses
from casa_lensmodel.models.mass.profiles.powerlaw import einstein_radius

# The eight free parameters of Powell et al. (2021), with thetaE in place of kappa0.
_PAPER_KEYS = [key for key in RANGES if key != "kappa0" and not is_extra(key)]


@dataclass(frozen=True)
class _Recipe:
    """The arguments from which a `ParameterSpace` was first made."""

    start: Lens
    fixed: Mapping[str, Any]
    priors: Mapping[str, Any]
    given: Lens
    free: Sequence[str]
    nsought: int

    def space(self, **changes: Any) -> ParameterSpace:
        """Return the space of these arguments, with some changed."""
        return ParameterSpace(**vars(self) | changes)


class ParameterSpace:
    """The lenses that a fit may try, as vectors in which 1 is a large change of any entry.

    There is one entry for each of the free `keys`; `start` holds the values of all the others.
    Where a size and its angle are both free they become two Cartesian components, which stay
    smooth through a round lens and through zero shear.
    """

    def __init__(
        self,
        start: Lens,
        fixed: Mapping[str, Any],
        priors: Mapping[str, Any],
        given: Lens | None = None,
        free: Sequence[str] = (),
        nsought: int = 0,
    ) -> None:
        """Free the paper's eight keys, those in `free` and those with a prior, less the `fixed`.

        Positions in `fixed` and `priors` count from the origin of `given`, which is the start as
        the user gave it. The last `nsought` galaxies of `start` have yet to be found: their sizes
        and places are free, and may be anywhere about the main one.
        """
        self._recipe = _Recipe(start, fixed, priors, given or start, free, nsought)
        shifts = {key: start.get(key) - (given or start).get(key) for key in start.keys}
        held = {key: value + shifts[key] for key, value in parse_fixed(fixed, start).items()}
        for key in free:
            require_key(key, start.keys, "free")
            if fitted_as(key) in map(fitted_as, held):
                raise InputError(f"{key!r} is both free and fixed; remove it from one.")
        self.fixed_keys = tuple(held)
        numbers = range(len(start.galaxies) - nsought, len(start.galaxies))
        self.sought = [f"galaxies.{number}." for number in numbers]  # their prefixes

        self.priors: list[KeyPrior] = []
        for key, entry in priors.items():
            prior = parse_prior(key, entry, start)
            shift = shifts[key]
            self.priors.append(replace(prior, low=prior.low + shift, high=prior.high + shift))

        # A fixed kappa0 is no field of a lens: it sets thetaE anew for each slope and q.
        self._fixed_kappa0: dict[str, float] = {}  # by the galaxy's prefix
        for key, value in held.items():
            if key.endswith("kappa0"):
                self._fixed_kappa0[split(key)[0]] = value
            else:
                start = start.changed({key: value})

        angles = [f"{prefix}pa" for prefix in self.sought]  # free unless the galaxy is held round
        self.keys = _free_keys(start, held, [*free, *priors, *self._sought_keys, *angles])
        start = _with_planes(start, self.keys, self.priors)
        for key in free:
            if fitted_as(key) not in self.keys:
                raise InputError(f"the angle {key!r} has no effect; free its size too.")
        self._pairs = [(key, partner(key)) for key in self.keys if partner(key) in self.keys]
        self._refuse_negative_sizes()
        self._set_start(start, [])

    @property
    def extras(self) -> list[str]:
        """The free keys beyond the paper's eight, but for those by which a galaxy is sought."""
        return [key for key in self.keys if is_extra(key) and key not in self._sought_keys]

    @property
    def _sought_keys(self) -> list[str]:
        return [prefix + name for prefix in self.sought for name in ("thetaE", "dra", "ddec")]

    @property
    def reported(self) -> list[str]:
        """The keys that get an error."""
        wanted = {*self.start.keys_in_use, *self.keys}
        return [key for key in self.start.keys if key in wanted]

    @property
    def given_priors(self) -> dict[str, Any]:
        """The user's priors, in the form that `priors` takes."""
        entries: dict[str, Any] = {}
        for prior in self.priors:
            if prior.default:
                continue
            if prior.gaussian:
                entries[prior.key] = {"mean": prior.value(0), "sigma": (prior.high - prior.low) / 2}
            else:
                entries[prior.key] = [prior.low, prior.high]
        return entries

    def is_paired(self, key: str) -> bool:
        """Say whether this is a size whose angle is free too."""
        return (key, partner(key)) in self._pairs

    def around(self, start: Lens, others: Sequence[Lens]) -> ParameterSpace:
        """Return the same space from another `start`, with default priors about it and `others`."""
        moved = copy.copy(self)
        moved.priors = [prior for prior in self.priors if not prior.default]
        moved._set_start(self._with_free_values_of(start), others)
        return moved

    def freeing(self, keys: Sequence[str]) -> ParameterSpace:
        """Return the space as it was first made, but with the `keys` free, unless fixed."""
        recipe = self._recipe
        return recipe.space(free=[*recipe.free, *(key for key in keys if key not in recipe.fixed)])

    def with_subhalo(self, halo: Subhalo, ranges: Mapping[str, Any]) -> ParameterSpace:
        """Return the space as it was first made, with one more subhalo whose keys are all free.

        `ranges` holds the priors of some of them, by name.
        """
        recipe = self._recipe
        prefix = f"subhalos.{len(recipe.start.subhalos)}."
        return recipe.space(
            start=recipe.start.with_member(halo),
            given=recipe.given.with_member(halo),
            free=[*recipe.free, *(prefix + name for name in halo.keys)],
            priors={**recipe.priors, **{prefix + name: ends for name, ends in ranges.items()}},
        )

    def seeking_another(self) -> ParameterSpace:
        """Return the space as it was first made, with one more galaxy that is sought."""
        recipe = self._recipe
        return recipe.space(
            start=with_unplaced_galaxies(recipe.start, 1),
            given=with_unplaced_galaxies(recipe.given, 1),
            nsought=recipe.nsought + 1,
        )

    def holding(self, lens: Lens, keys: Sequence[str]) -> ParameterSpace:
        """Return the same space with `keys` held at their values in `lens`.

        If that would leave nothing free, nothing is held.
        """
        space = copy.copy(self)
        free = [key for key in self.keys if key not in keys]
        if free:
            space.start = self.start.changed({key: lens.get(key) for key in keys})
            space.keys = free
            space.priors = [prior for prior in self.priors if prior.key not in keys]
            space._pairs = [pair for pair in self._pairs if set(pair) <= set(free)]
            space._edges = space.edges()
        return space

    def admitted(self, lens: Lens) -> Lens:
        """Return `lens` with this space's values of what is not fitted, moved inside the priors."""
        return self._inside_priors(self._with_fixed_kappa0(self._with_free_values_of(lens)))

    def vector(self, lens: Lens) -> np.ndarray:
        """Return the vector of a lens."""
        entries = {key: to_entry(key, lens.get(key), self.start.thetaE) for key in self.keys}
        for size, angle in self._pairs:
            cartesian = entries[size] * np.exp(1j * entries[angle] * 360 / range_of(angle).period)
            entries[size] = cartesian.real
            entries[angle] = cartesian.imag
        return np.array([entries[key] for key in self.keys])

    def lens(self, vector: np.ndarray) -> Lens:
        """Return the lens of a vector. It goes on smoothly beyond the priors, as to q > 1."""
        entries = dict(zip(self.keys, vector.tolist(), strict=True))
        for size, angle in self._pairs:
            x, y = entries[size], entries[angle]
            entries[size] = math.hypot(x, y)
            entries[angle] = math.atan2(y, x) * range_of(angle).period / 360
        values = {key: from_entry(key, entry, self.start.thetaE) for key, entry in entries.items()}
        return self._with_fixed_kappa0(self.start.changed(values))

    def physical_lens(self, vector: np.ndarray) -> Lens:
        """Return the lens of a vector, but refuse a vector so far out that it had to be clipped."""
        lens = self.lens(vector)
        if not (np.abs(self.vector(lens) - vector) <= 1e-9 * (1 + np.abs(vector))).all():
            raise EvaluationError("the lens is outside the range of the model")
        return lens

    def measure(self, key: str, values: np.ndarray) -> np.ndarray:
        """Return a rising function of a key's values, by which volumes of vectors are measured.

        Such a volume is the product, over the keys, of differences of this function.
        """
        lengths = np.array([to_entry(key, value, self.start.thetaE) for value in values])
        if self.is_paired(key):  # the area is r dr d(order times angle)
            lengths *= np.abs(lengths) * 180 / range_of(partner(key)).period
        return -lengths if split(key)[1] == "q" else lengths

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        """Return the distance from the mean of each Gaussian prior, in sigma."""
        return self.residuals_of(self.lens(vector))

    def residuals_of(self, lens: Lens) -> np.ndarray:
        """Return the `residuals` of a vector, given its lens."""
        return np.array([prior.position(lens) for prior in self.priors if prior.gaussian])

    def edges(self) -> list[tuple[KeyPrior, int]]:
        """Return each end of a flat prior that a vector can cross, as the prior and -1 or +1."""
        edges = []
        for prior in self.priors:
            covers_all_angles = 0 < range_of(prior.key).period <= prior.high - prior.low
            if prior.gaussian or covers_all_angles:
                continue
            is_paired = self.is_paired(prior.key)
            for side in (-1, 1):
                if not (is_paired and _is_round_end(prior, side)):
                    edges.append((prior, side))
        return edges

    def slack(self, vector: np.ndarray) -> np.ndarray:
        """Return the distance inside each of the `edges`, in half-widths of its prior."""
        return self.slack_of(self.lens(vector))

    def slack_of(self, lens: Lens) -> np.ndarray:
        """Return the `slack` of a vector, given its lens."""
        return np.array([1 - side * prior.position(lens) for prior, side in self._edges])

    def _refuse_negative_sizes(self) -> None:
        """Refuse a prior that lies mostly below 0, on a size whose angle is free."""
        for prior in self.priors:
            # This is the mean of a Gaussian prior, and the upper quartile of a flat one.
            position = 0.0 if prior.gaussian else 0.5
            if self.is_paired(prior.key) and prior.value(position) < 0:
                raise InputError(
                    f"the prior on {prior.key!r} is negative, but with a free angle that is a "
                    f"size; give a positive one, or fix {partner(prior.key)!r}."
                )

    def _set_start(self, start: Lens, others: Sequence[Lens]) -> None:
        """Move the start inside the user's priors, and add the default priors about it."""
        for size, angle in self._pairs:
            # A negative size is a positive one, turned by half a period.
            if start.get(size) < 0:
                turned = start.get(angle) + range_of(angle).period / 2
                start = start.changed({size: -start.get(size), angle: turned})
        self.start = self._inside_priors(self._with_fixed_kappa0(start))
        self.priors += [*self._default_ranges(others), *self._population_priors()]
        self._edges = self.edges()

    def _population_priors(self) -> list[KeyPrior]:
        """Return the observed population's prior for each free key that has none of the user's."""
        given = {prior.key for prior in self.priors}
        priors = (population_prior(key) for key in self.keys if key not in given)
        return [prior for prior in priors if prior is not None]

    def _default_ranges(self, others: Sequence[Lens]) -> list[KeyPrior]:
        """Return a flat prior for each free key to which the user gave no range."""
        ranges = default_ranges(self.start, others)
        for prefix in self.sought:
            ranges |= sought_ranges(prefix, [self.start, *others])
        for size, _ in self._pairs:
            if split(size)[1] in AMPLITUDES:
                ranges[size] = (0.0, ranges[size][1])
        for prior in self.priors:
            if prior.key not in ranges:
                continue
            if prior.gaussian:
                # The default range is widened to hold the whole of a Gaussian.
                low, high = ranges[prior.key]
                first, last = prior.extent
                ranges[prior.key] = within_range(prior.key, min(low, first), max(high, last))
            else:
                del ranges[prior.key]
        return [
            KeyPrior(key, *ends, default=True) for key, ends in ranges.items() if key in self.keys
        ]

    def _with_free_values_of(self, lens: Lens) -> Lens:
        """Return the start, with the values that `lens` has for the free keys."""
        values = lens.flat()
        return self.start.changed({key: values[key] for key in self.keys if key in values})

    def _with_fixed_kappa0(self, lens: Lens) -> Lens:
        """Return the lens with the thetaE that each fixed kappa0 implies."""
        for prefix, kappa0 in self._fixed_kappa0.items():
            lens = with_kappa0(lens, prefix, kappa0)
        return lens

    def _inside_priors(self, lens: Lens) -> Lens:
        """Return the lens with each value that is outside its prior moved just inside.

        The population's prior moves nothing: a lens may be an unusual one.
        """
        for prior in self.priors:
            if prior.default and prior.gaussian:
                continue
            key = fitted_as(prior.key)
            if key not in self.keys:
                raise InputError(
                    f"{prior.key!r} has a prior but is not fitted; remove it from priors"
                    f"{' or from fixed' if prior.key in self.fixed_keys else ''}."
                )
            position = prior.position(lens)
            limit = PARAMETERS.outside_sigmas if prior.gaussian else 1.0
            if abs(position) > limit:
                value = prior.value(math.copysign(PARAMETERS.moved_position, position))
                if key != prior.key:
                    lens = with_kappa0(lens, split(key)[0], value)
                else:
                    lens = self._with_fixed_kappa0(lens.changed({key: value}))
        return lens


def with_unplaced_galaxies(lens: Lens, count: int) -> Lens:
    """Return the lens with `count` more galaxies, round and isothermal, for a search to place."""
    galaxy = Lens(lens.thetaE / 3, dra=lens.dra, ddec=lens.ddec, rcore=0.0)
    return replace(lens, galaxies=lens.galaxies + count * (galaxy,))


def fitted_as(key: str) -> str:
    """Return the key that is fitted in place of this one: thetaE for kappa0, or else itself."""
    return key.replace("kappa0", "thetaE")


def with_kappa0(lens: Lens, prefix: str, kappa0: float) -> Lens:
    """Return the lens with the thetaE that gives this kappa0 to the galaxy at `prefix`."""
    radius = einstein_radius(kappa0, lens.get(f"{prefix}slope"), lens.get(f"{prefix}q"))
    return lens.changed({f"{prefix}thetaE": radius})


def _with_planes(start: Lens, keys: Sequence[str], priors: Sequence[KeyPrior]) -> Lens:
    """Return the start with a value for each free redshift, and refuse one beyond the source."""
    free_redshifts = [key for key in keys if key.endswith("redshift")]
    if not (free_redshifts or start.has_planes):
        return start
    z_lens, z_source = require_masses(start.scales, "several planes need redshifts").redshifts
    assert z_lens and z_source
    for prior in priors:
        highest = prior.value(0) if prior.gaussian else prior.high
        if prior.key in free_redshifts and highest >= z_source:
            raise InputError(
                f"the prior on {prior.key!r} reaches the source's redshift, {z_source:g}; keep it "
                "below that."
            )
    start = start.changed({key: start.get(key) or z_lens for key in free_redshifts})
    require_in_front(start)
    return start


def _free_keys(start: Lens, held: Mapping[str, float], named: Sequence[str]) -> list[str]:
    """Return the paper's eight keys and those `named`, each size with its angle, less `held`."""
    wanted = {*_PAPER_KEYS, *map(fitted_as, named)}
    wanted |= set(map(partner, wanted))
    wanted -= set(map(fitted_as, held))
    for key in start.keys:
        round_value = 1.0 if split(key)[1] == "q" else 0.0
        if partner(key) and key not in wanted and start.get(key) == round_value:
            wanted.discard(partner(key))  # what is held round has no angle
    keys = [key for key in start.keys if key in wanted]
    if not keys:
        raise InputError("every lens key is fixed, so there is nothing to fit; use lensinvert.")
    if len(keys) > PARAMETERS.max_free_keys:
        raise InputError(
            f"{len(keys)} lens keys are free; the limit is {PARAMETERS.max_free_keys}."
        )
    return keys


def _is_round_end(prior: KeyPrior, side: int) -> bool:
    """Say whether that end of a size's range is the origin of its two Cartesian components."""
    if split(prior.key)[1] == "q":
        return side > 0 and prior.high == 1.0
    return side < 0 and prior.low <= 0
