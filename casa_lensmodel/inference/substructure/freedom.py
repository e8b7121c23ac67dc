"""Which keys of the smooth lens readjust during a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.inference.parameters.priors import parse_fixed
from casa_lensmodel.inference.parameters.space import ParameterSpace, fitted_as
from casa_lensmodel.models.mass.keys import MULTIPOLES
from casa_lensmodel.models.mass.lens import Lens, partner


@dataclass(frozen=True)
class ScanFreedom:
    """Positions in `fixed` and `priors` count from the origin of `given`."""

    lens: Lens
    given: Lens
    free: list[str]
    fixed: dict[str, Any]
    priors: dict[str, Any]
    peak: tuple[float, float] | None  # the strength and evidence of a fit with the same freedom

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
    ) -> ScanFreedom:
        """Return the user's `free`, `fixed` and `priors`, on top of those of an earlier `fit`."""
        given, fixed = given or lens, parse_fixed(fixed, lens)
        named = {fitted_as(key) for key in (*free, *priors)}
        named |= set(map(partner, named))
        # What is fixed now, or is the angle of something round, is not inherited.
        gone = set(map(fitted_as, fixed))
        gone |= {partner(key) for key, value in fixed.items() if value == key.endswith("q")}
        usual = ParameterSpace(lens, {}, {}).keys
        fitted = fit.get("free") or [*usual, *(key for key in MULTIPOLES if lens.get(key))]
        held = {key: given.get(key) for key in usual if key not in (*fitted, *named, *gone)}
        kept = [key for key in fitted if key not in (*usual, *gone) and key in lens.keys]
        inherited = {
            key: x for key, x in fit.get("priors", {}).items() if fitted_as(key) not in gone
        }
        if not (kept or named or set(usual) - gone - held.keys()):
            raise InputError("a scan lets the smooth lens readjust; leave at least one key free.")
        at_peak = "logevidence" in fit and fit.get("free") and not named
        freedom = cls(
            lens, given, [*kept, *free], held | fixed, inherited | dict(priors),
            (fit["strength"], fit["logevidence"]) if at_peak else None,
        )  # fmt: skip
        freedom.space(lens, [])
        return freedom

    def as_call(self) -> dict[str, Any]:
        return {"free": self.free, "fixed": self.fixed, "priors": self.priors}

    def space(self, lens: Lens, more: Sequence[str]) -> ParameterSpace:
        """About `lens`, which may have further subhaloes, with `more` keys free."""
        own = replace(self.lens, subhalos=self.lens.subhalos + lens.subhalos[self._count :])
        given = replace(self.given, subhalos=self.given.subhalos + lens.subhalos[self._count :])
        space = ParameterSpace(own, self.fixed, self.priors, given, [*self.free, *more])
        return space.around(lens, [])

    @property
    def _count(self) -> int:
        return len(self.lens.subhalos)

    def notices(self, candidates: Sequence[Mapping[str, Any]]) -> list[Notice]:
        keys = self.space(self.lens, []).keys
        held = [name for name in MULTIPOLES if name not in keys]
        if held and (len(held) == len(MULTIPOLES) or any(c["significant"] for c in candidates)):
            message = (
                f"The multipoles {', '.join(held)} were not free, and a missing multipole can look "
                f"like a subhalo. Run lensfit with free={list(MULTIPOLES)}, and scan its result."
            )
            code = "multipoles_fixed" if len(held) == len(MULTIPOLES) else "some_orders_fixed"
            return [Notice(code, message)]
        return []
