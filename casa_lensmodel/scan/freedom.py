"""Which keys of the smooth lens readjust during a scan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..errors import Notice
from ..lens.keys import MULTIPOLES
from ..lens.model import Lens
from ..lens.physical import Scales
from ..search.space import ParameterSpace


@dataclass(frozen=True)
class Freedom:
    """Positions in `fixed` and `priors` count from the origin of `given`."""

    lens: Lens
    given: Lens
    free: list[str]
    fixed: dict[str, Any]
    priors: dict[str, Any]
    peak: tuple[float, float] | None  # the strength and evidence of a fit with the same freedom

    @classmethod
    def choose(
        cls, lens: Lens, given: Lens | None, scales: Scales, asked: Mapping[str, Any],
        fit: Mapping[str, Any],
    ) -> Freedom:  # fmt: skip
        """What the user `asked` for, on top of the choices of an earlier `fit`."""
        given, named = given or lens, [*asked["free"], *asked["priors"]]
        usual = ParameterSpace(lens, {}, {}).keys
        fitted = fit.get("free") or [*usual, *(key for key in MULTIPOLES if lens.get(key))]
        held = {key: given.get(key) for key in usual if key not in (*fitted, *named)}
        if "kappa0" in asked["fixed"]:
            held.pop("thetaE", None)
        kept = [key for key in fitted if key not in (*usual, *asked["fixed"]) and key in lens.keys]
        freedom = cls(
            replace(lens, scales=scales), given, [*kept, *asked["free"]], held | asked["fixed"],
            {k: x for k, x in fit.get("priors", {}).items() if k not in asked["fixed"]}
            | asked["priors"],
            (fit["strength"], fit["logevidence"]) if fit.get("free") and not named else None,
        )  # fmt: skip
        freedom.space(freedom.lens, [])
        return freedom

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
