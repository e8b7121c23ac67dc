"""Which galaxies a fit starts with, from `ngalaxies` and from what `fixed` and `priors` name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.keys import split
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.config import FitConfig, LensConstraints

_MOST_SOUGHT = 2  # at once; the search for starts cannot place more
_POSITION = re.compile(r"((?:galaxies|subhalos)\.\d+\.|)position")


def count_sought(config: FitConfig, start: Lens | None) -> int:
    """Return how many galaxies, beyond those of the `start`, the search must place."""
    constraints = config.constraints
    ngiven = 1 + len(start.galaxies) if start else 1
    wanted = config.ngalaxies
    if wanted is None:
        # A prior on a galaxy's key says that there is such a galaxy.
        keys = map(str, [*constraints.fixed, *constraints.priors])
        named = [re.match(r"galaxies\.(\d{1,4})\.", key) for key in keys]
        wanted = max([ngiven, *(int(match[1]) + 2 for match in named if match)])
    if wanted < ngiven:
        raise InputError(
            f"ngalaxies is {wanted}, but lens has {ngiven} galaxies; remove the others from it."
        )
    if wanted > ngiven + _MOST_SOUGHT:
        raise InputError(
            f"the fit would have to find {wanted - ngiven} further galaxies, and the limit is "
            f"{_MOST_SOUGHT}. A member must be in lens, with its starting values."
        )
    return wanted - ngiven


def with_found_members(config: FitConfig, earlier: Any, start: Lens | None) -> FitConfig:
    """Free the keys of the members that the fit which gave the `start` had added by itself.

    `earlier` is that fit's result. The user never named those keys, so would not free them.
    """
    if not (start and isinstance(earlier, Mapping) and isinstance(earlier.get("free"), list)):
        return config
    members = earlier.get("found_members")
    members = (
        [str(name) for name in members if f"{name}.dra" in start.keys]
        if isinstance(members, list)
        else []
    )
    constraints = config.constraints
    inherited = [
        key
        for key in map(str, earlier["free"])
        if key.rpartition(".")[0] in members
        and key not in (*constraints.fixed, *constraints.free)
        and not key.endswith(".pa")  # It is freed with its axis ratio.
        and not (key.endswith(("dra", "ddec")) and f"{split(key)[0]}position" in constraints.fixed)
    ]
    constraints = replace(constraints, free=(*constraints.free, *inherited))
    return replace(config, constraints=constraints, found_members=members)


def with_offsets(constraints: LensConstraints, origin: str) -> LensConstraints:
    """Return the constraints with each sky `position` as a `dra` and a `ddec` from `origin`."""
    fixed = dict(constraints.fixed)
    priors = dict(constraints.priors)
    for entries in (fixed, priors):
        for key in list(entries):
            match = _POSITION.fullmatch(str(key))
            if not match:
                continue
            for axis, value in _by_axis(key, entries.pop(key), origin, entries is priors).items():
                if match[1] + axis in (*fixed, *priors):
                    raise InputError(f"{key!r} and {match[1] + axis!r} are both given; keep one.")
                entries[match[1] + axis] = value
    return replace(constraints, fixed=fixed, priors=priors)


def _by_axis(key: str, entry: Any, origin: str, is_prior: bool) -> dict[str, Any]:
    """Return the entries of `fixed` or `priors` that stand for that of a `position`."""
    if not origin:
        raise InputError(f"these data have no phase centre, so give dra and ddec for {key!r}.")
    if is_prior and not (isinstance(entry, Mapping) and set(entry) == {"mean", "sigma"}):
        raise InputError(
            f"the prior on {key!r} is {entry!r}; give a direction and its error, as "
            "{'mean': 'ICRS 07:51:41.5 +27.16.31.4', 'sigma': '50mas'}."
        )
    from casa_lensmodel.casa.ms.directions import moved

    place = Direction.parse(entry["mean"] if is_prior else entry, repr(key), needs_frame=True)
    marker = moved(Lens(1.0, origin=str(place)), Direction.parse(origin, "origin"))
    offsets = {"dra": marker.dra, "ddec": marker.ddec}
    if not is_prior:
        return offsets
    return {axis: {"mean": offset, "sigma": entry["sigma"]} for axis, offset in offsets.items()}


def require_places_unlensed(constraints: LensConstraints, start: Lens, free: list[str]) -> None:
    """Refuse a sky `position` for a member that another plane may lens, as that moves it."""
    if not (start.has_planes and start.scales):
        return
    z_lens = start.scales.redshifts[0]
    redshifts = {key: start.get(key) or z_lens or 0.0 for key in start.keys if "redshift" in key}
    redshifts["redshift"] = z_lens or 0.0
    for key in (*constraints.fixed, *constraints.priors):
        match = _POSITION.fullmatch(str(key))
        own = f"{match[1]}redshift" if match else ""
        if own in redshifts and (own in free or redshifts[own] > min(redshifts.values())):
            raise InputError(
                f"{key!r} is where the member is seen, but another plane may lie in front of it, "
                "and its keys are its place before that lensing; give priors on its dra and ddec."
            )
