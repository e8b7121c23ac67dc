"""Which keys of the smooth lens readjust during a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.inference.parameters.priors import parse_fixed
from casa_lensmodel.inference.parameters.space import ParameterSpace, fitted_as
from casa_lensmodel.inference.substructure.result import Candidate
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens, Subhalo, partner

# The warnings of a result which say that its lens may be the wrong one altogether.
_DOUBTS = ("no_lens", "single_image", "rival_mode", "galaxy_unplaced", "doubtful_lens")


class FitPeak(NamedTuple):
    """The strength and the log evidence at which an earlier fit ended."""

    strength: float
    logevidence: float


@dataclass(frozen=True)
class ScanFreedom:
    """The smooth lens of a scan, and its free keys, fixed values and priors.

    `given` is the lens as the user gave it, which may have another origin than `lens`. Positions in
    `fixed` and `priors` count from the origin of `given`.
    """

    lens: Lens
    given: Lens
    free: list[str]
    fixed: dict[str, Any]
    priors: dict[str, Any]
    peak: FitPeak | None  # of an earlier fit, if the scan frees nothing more
    perturber: Subhalo | None = None  # which that fit added, and the scan takes as a candidate
    is_doubtful: bool = False  # whether that fit may have found the wrong lens altogether

    @classmethod
    def choose(
        cls,
        lens: Lens,
        given: Lens | None,
        fit: Mapping[str, Any],
        *,
        free: Sequence[str],
        fixed: Mapping[str, Any],
        priors: Mapping[str, Any],
        frees_multipoles: bool = False,
    ) -> ScanFreedom:
        """Return the user's `free`, `fixed` and `priors`, on top of those of an earlier `fit`.

        `fit` is the result of that fit, and is empty for a plain lens. If it
        `frees_multipoles`, those are free too, unless they are `fixed`.
        """
        given = given or lens
        perturber = lens.perturber
        if perturber:
            prefix = f"subhalos.{len(lens.subhalos) - 1}."
            free = [key for key in free if not key.startswith(prefix)]
            priors = {key: prior for key, prior in priors.items() if not key.startswith(prefix)}
            lens = replace(lens, subhalos=lens.subhalos[:-1])
            given = replace(given, subhalos=given.subhalos[:-1])
        fixed = parse_fixed(fixed, lens)
        excluded = _keys_fixed_by(fixed)
        if frees_multipoles:
            already = (*excluded, *free, *fit.get("free", ()))
            free = [*free, *(name for name in MULTIPOLES if name not in already)]
        freed = {fitted_as(key) for key in (*free, *priors)}
        freed |= {partner(key) for key in freed}

        # The usual keys are free unless they are held; any other is free only if it is listed.
        usual = ParameterSpace(lens, {}, {}).keys
        fitted = fit.get("free") or [*usual, *(key for key in MULTIPOLES if lens.get(key))]
        held = {key: given.get(key) for key in usual if key not in (*fitted, *freed, *excluded)}
        inherited_free = [
            key for key in fitted if key not in (*usual, *excluded) and key in lens.keys
        ]
        inherited_priors = {
            key: prior
            for key, prior in fit.get("priors", {}).items()
            if fitted_as(key) not in excluded and key in lens.keys
        }
        usual_free = set(usual) - excluded - held.keys()
        if not (usual_free or inherited_free or freed):
            raise InputError("a scan lets the smooth lens readjust; leave at least one key free.")

        peak = None
        if "logevidence" in fit and fit.get("free") and not (freed or perturber):
            peak = FitPeak(fit["strength"], fit["logevidence"])
        freedom = cls(
            lens=lens,
            given=given,
            free=[*inherited_free, *free],
            fixed=held | fixed,
            priors=inherited_priors | dict(priors),
            peak=peak,
            perturber=perturber,
            is_doubtful=_doubts_its_lens(fit),
        )
        freedom.space(lens, [])  # this refuses bad keys and priors before any long work
        return freedom

    @property
    def fitted_lens(self) -> Lens:
        """The lens that fits the data best so far: the smooth one, with any perturber."""
        if self.perturber is None:
            return self.lens
        return self.lens.with_member(self.perturber)

    def as_call(self) -> dict[str, Any]:
        """Return the task's parameters that would give this freedom with no earlier fit."""
        return {"free": self.free, "fixed": self.fixed, "priors": self.priors}

    def space(
        self, lens: Lens, more_free: Sequence[str], more_priors: Mapping[str, Any] | None = None
    ) -> ParameterSpace:
        """Return the parameter space that starts at `lens`, with the keys `more_free` also free.

        `lens` may have further subhaloes, after those of the smooth lens.
        """
        added = lens.subhalos[len(self.lens.subhalos) :]
        smooth = replace(self.lens, subhalos=self.lens.subhalos + added)
        given = replace(self.given, subhalos=self.given.subhalos + added)
        priors = self.priors | dict(more_priors or {})
        space = ParameterSpace(smooth, self.fixed, priors, given, [*self.free, *more_free])
        return space.around(lens, [])

    def notices(self, candidates: Sequence[Candidate]) -> list[Notice]:
        """Return the warnings about the smooth lens."""
        notices = self._multipole_notices(candidates)
        if self.is_doubtful:
            message = (
                "The fit that gave this lens warned that another lens, or none, fits as well. A "
                "subhalo may only make up for a wrong lens, so settle that with lensfit first."
            )
            notices.append(Notice("doubtful_lens", message))
        return notices

    def _multipole_notices(self, candidates: Sequence[Candidate]) -> list[Notice]:
        """Warn if no multipole was free, or if some were not and a candidate is significant."""
        keys = self.space(self.lens, []).keys
        held = [name for name in MULTIPOLES if name not in keys]
        if len(held) == len(MULTIPOLES):
            code = "multipoles_fixed"
        elif held and any(candidate.significant for candidate in candidates):
            code = "some_orders_fixed"
        else:
            return []
        message = (
            f"The multipoles {', '.join(held)} were not free, and a missing multipole can look "
            "like a subhalo. Scan with mode='subhalo', and leave them out of fixed."
        )
        return [Notice(code, message)]


def _doubts_its_lens(fit: Mapping[str, Any]) -> bool:
    warnings = fit.get("warnings")
    if not isinstance(warnings, list):
        return False
    codes = [warning.get("code") for warning in warnings if isinstance(warning, Mapping)]
    return any(code in _DOUBTS for code in codes)


def _keys_fixed_by(fixed: Mapping[str, Any]) -> set[str]:
    """Return the keys that `fixed` holds, and the angle of anything that it makes round."""
    keys = {fitted_as(key) for key in fixed}
    for key, value in fixed.items():
        is_axis_ratio = key.endswith("q")
        if value == (1.0 if is_axis_ratio else 0.0):
            keys.add(partner(key))
    return keys
