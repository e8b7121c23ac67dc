"""Read `sourcemodel`, and the entries of `fixed` and `priors` that name its components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from casa_lensmodel.base.errors import InputError, choose, unknown
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.priors import KeyConstraints, UserPrior
from casa_lensmodel.models.source.parametric.keys import (
    PROFILES,
    checked_value,
    parse_component,
)

PREFIX = "source."
MAX_COMPONENTS = 12
_NEGLIGIBLE_TURN = 0.01  # degrees


@dataclass(frozen=True)
class ComponentRequest:
    """One component that the user asks for."""

    profile: str
    start: Mapping[str, float] = field(default_factory=dict)  # any starting values
    constraints: KeyConstraints = field(default_factory=KeyConstraints)

    @property
    def is_placed(self) -> bool:
        """Whether the user says anything of where it lies."""
        return any(key in self.start or self.constraints.names(key) for key in ("dra", "ddec"))


@dataclass(frozen=True)
class SourceRequest:
    """The composite source that the user asks for. By default everything is left to the fit."""

    components: tuple[ComponentRequest, ...] = ()
    is_pixellated: bool = True  # whether the fit adds extended light of any shape that it needs
    disc: ComponentRequest | None = None  # It is fitted last, and starts from that default source.

    @property
    def may_be_mesh(self) -> bool:
        """Whether the user has named no model, so that the mesh may stand in."""
        return self.is_auto and not self.disc

    @property
    def is_auto(self) -> bool:
        """Whether the fit may also add a point."""
        return not self.components

    @property
    def name(self) -> str:
        """What the result calls the model."""
        if self.is_auto:
            return "disc" if self.disc else "auto"
        names = [component.profile for component in self.components]
        if self.is_pixellated:
            names.append("mesh")
        return "+".join(names)

    def moved_with(self, given: Lens, placed: Lens) -> SourceRequest:
        """Return the request with its positions counted from the origin of `placed`.

        They count from that of `given`, which is the same lens as the user gave it.
        """
        shifts = {"dra": placed.dra - given.dra, "ddec": placed.ddec - given.ddec}
        is_turned = abs(placed.pa - given.pa) > _NEGLIGIBLE_TURN

        def moved(part: ComponentRequest) -> ComponentRequest:
            if is_turned and any(map(part.constraints.names, ("dra", "ddec", "pa"))):
                raise InputError(
                    "north differs between the lens's origin and the data, so the source's "
                    "positions and angles in fixed and priors cannot be carried over; give the "
                    "lens in the frame of the data."
                )
            start = {key: value + shifts.get(key, 0.0) for key, value in part.start.items()}
            return ComponentRequest(part.profile, start, part.constraints.shifted(shifts))

        components = tuple(map(moved, self.components))
        return replace(self, components=components, disc=moved(self.disc) if self.disc else None)


def is_source_key(key: object) -> bool:
    """Say whether a key of `fixed` or `priors` is one of the source's."""
    return isinstance(key, str) and key.startswith(PREFIX)


def parse_sourcemodel(
    sourcemodel: Any, fixed: Mapping[str, Any], priors: Mapping[str, Any]
) -> SourceRequest | None:
    """Return the request, or None for the mesh alone. Keys of the lens are passed over."""
    is_list = isinstance(sourcemodel, list | tuple)
    items = list(sourcemodel) if is_list else [sourcemodel]
    if not 0 < len(items) <= MAX_COMPONENTS:
        raise InputError(
            f"sourcemodel has {len(items)} components; give from 1 to {MAX_COMPONENTS}, or 'auto'."
        )
    names = []
    components: list[ComponentRequest] = []
    for item in items:
        if isinstance(item, Mapping):
            start = parse_component(item, f"source component {len(components)}", complete=False)
            components.append(ComponentRequest(start.pop("profile"), start))
            continue
        name = choose("sourcemodel", item, ("auto", "mesh", *PROFILES))
        names.append(name)
        if name in PROFILES:
            components.append(ComponentRequest(name))
    if "auto" in names and len(items) > 1:
        raise InputError("'auto' stands alone in sourcemodel; for pixellated light add 'mesh'.")
    components = _constrained(components, fixed, priors)
    if any(component.profile == "disc" for component in components):
        if len(items) > 1:
            raise InputError("a disc stands alone in sourcemodel; any continuum is fitted with it.")
        return SourceRequest(disc=components[0])
    if components:
        return SourceRequest(tuple(components), "mesh" in names)
    return SourceRequest() if "auto" in names else None


def _constrained(
    components: list[ComponentRequest], fixed: Mapping[str, Any], priors: Mapping[str, Any]
) -> list[ComponentRequest]:
    """Return the components with their entries of `fixed` and `priors`."""
    fixed_values: list[dict[str, float]] = [{} for _ in components]
    user_priors: list[dict[str, UserPrior]] = [{} for _ in components]
    for path in filter(is_source_key, fixed):
        number, key = _split(path, components, "fixed")
        fixed_values[number][key] = checked_value(
            components[number].profile, key, fixed[path], f"source component {number} in fixed"
        )
    for path in filter(is_source_key, priors):
        number, key = _split(path, components, "priors")
        has_no_angle = key == "pa" and fixed_values[number].get("q") == 1
        if key in fixed_values[number] or has_no_angle:
            raise InputError(f"{path!r} has a prior but is not fitted; remove it from one.")
        user_priors[number][key] = _parse_prior(path, components[number].profile, key, priors[path])
    return [
        replace(component, constraints=KeyConstraints(values, of_component))
        for component, values, of_component in zip(
            components, fixed_values, user_priors, strict=True
        )
    ]


def _split(path: str, components: list[ComponentRequest], where: str) -> tuple[int, str]:
    """Return the number of the component and the key that a path such as "source.0.n" names."""
    paths = {
        f"{PREFIX}{number}.{key}": (number, key)
        for number, component in enumerate(components)
        for key in PROFILES[component.profile]
        if key != "fluxscatter"
    }
    if not paths:
        raise InputError(
            f"{where} names {path!r}, but sourcemodel names no component; give one, as in "
            "sourcemodel='sersic'."
        )
    if path.endswith(".fluxscatter"):
        raise InputError(
            f"{where} names {path!r}, which is not fitted; give it with the point, as in "
            "sourcemodel=[{'profile': 'point', 'fluxscatter': 0}]."
        )
    if path not in paths:
        raise unknown(f"key in {where}:", path, paths)
    return paths[path]


def _parse_prior(path: str, profile: str, key: str, entry: Any) -> UserPrior:
    name = f"the prior on {path!r}"
    unit = PROFILES[profile][key].unit
    prior = None
    if isinstance(entry, Mapping) and set(entry) == {"mean", "sigma"}:
        mean, sigma = (to_number(entry[part], name, unit) for part in ("mean", "sigma"))
        prior = UserPrior(mean - sigma, mean + sigma, gaussian=True)
    elif isinstance(entry, Sequence) and not isinstance(entry, str) and len(entry) == 2:
        low, high = (to_number(value, name, unit) for value in entry)
        prior = UserPrior(low, high)
    if prior and prior.low < prior.high and prior.allows_any(key):
        return replace(prior, period=360.0) if profile == "disc" else prior
    raise InputError(
        f"{name} is {entry!r}; give [low, high] with low below high and inside the key's range, "
        "or {'mean': m, 'sigma': s} with s above 0. To hold a key still, use fixed."
    )
