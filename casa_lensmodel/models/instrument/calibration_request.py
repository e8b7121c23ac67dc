"""What a task is asked to apply to its sets, and what to solve for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive, to_number

_STEEPEST = 10.0


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


@dataclass(frozen=True)
class CalibrationRequest:
    """`scales`, `offsets` and `index` are the values to hold, or to start from."""

    scales: list[float]
    offsets: list[tuple[float, float]]
    index: float
    solves_scales: bool
    solves_offsets: bool
    solves_index: bool
    pbcor: bool
    selfcal: str
    seconds: float

    @classmethod
    def parse(cls, given: Mapping[str, Any], nsets: int) -> CalibrationRequest:
        def listed(name: str, usual: Any, form: str) -> list[Any]:
            if _is_auto(value := given.get(name, [])) or value in ("", []):
                return [usual] * nsets
            if not isinstance(value, list | tuple) or len(value) != nsets:
                raise InputError(
                    f"{name} is {value!r}; give 'auto', or {form} for each set in vis."
                )
            return list(value)

        offsets = listed("offsets", (0, 0), "a pair [dra, ddec]")
        if not all(isinstance(each, list | tuple) and len(each) == 2 for each in offsets):
            raise InputError(
                f"offsets is {offsets!r}; give a pair [dra, ddec] for each set in vis."
            )
        index = given.get("spectralindex", 0)
        number = 0.0 if _is_auto(index) else to_number(index, "spectralindex")
        if abs(number) > _STEEPEST:
            raise InputError(f"spectralindex is {index!r}; give 'auto', or at most {_STEEPEST:g}.")
        solint = given.get("solint", "inf")
        seconds = {"inf": math.inf, "int": 2e-3}.get(str(solint).strip().lower())
        pairs = [[to_number(each, "offsets", "arcsec") for each in pair] for pair in offsets]
        return cls(
            [positive(each, "fluxscale") for each in listed("fluxscale", 1, "a number")],
            [(east, north) for east, north in pairs],
            number, _is_auto(given.get("fluxscale")), _is_auto(given.get("offsets")),
            _is_auto(index), bool(given.get("pbcor")), given.get("selfcal", ""),
            seconds or positive(solint, "solint", "s"),
        )  # fmt: skip
