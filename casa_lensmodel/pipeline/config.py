"""What is asked of the source, of a fit and of a scan. Sizes are in arcsec.

A field with `compare=False` does not change any answer that a checkpoint remembers. Every other
field is part of the checkpoint's key, so a new field is safe by default.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.substructure.abundance import MassFunction
from casa_lensmodel.likelihood.line.window import LineRequest
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.profiles import environment
from casa_lensmodel.models.source.composite.request import SourceRequest, is_source_key
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent

_MOST_GALAXIES = 1001  # the main one, and as many more as a lens may list
# The fields of a lens and its members that the checkpoints of release 0.1.0 do not have.
_LATER_FIELDS = (*environment.parameters, "redshift", "other_values")


@dataclass(frozen=True)
class SourceConfig:
    """How the source is modelled."""

    options: Options = field(default_factory=Options)
    strength: float | None = None  # of the regularisation; None for that of highest evidence
    composite: SourceRequest | None = None  # None for the paper's source, on a mesh
    # No search that a checkpoint remembers depends on this.
    line: LineRequest = field(default=LineRequest(), compare=False)
    # These two change the data themselves, which a checkpoint recognises.
    unlensed: Sequence[UnlensedComponent] = field(default=(), compare=False)
    finds_unlensed: bool = field(default=False, compare=False)


def mesh_options(options: Options, strength: float | None) -> dict[str, bool]:
    """Return the options that only the mesh has, each with whether it was given."""
    return {
        "a numeric strength": strength is not None,
        f"regularization={options.regularization!r}": options.regularization != "curvature",
        "adaptive=True": options.adaptive,
    }


def unless_mesh(
    request: SourceRequest | None, needs_mesh: Mapping[str, bool]
) -> SourceRequest | None:
    """Return the request, or None if it is "auto" and something asks for the mesh.

    `needs_mesh` says whether each such reason holds. If one does, any other request is refused.
    """
    reasons = [reason for reason, holds in needs_mesh.items() if holds]
    if request is None or not reasons:
        return request
    if request.may_be_mesh:
        return None
    raise InputError(
        f"{reasons[0]} needs the mesh, but sourcemodel is {request.name!r}; use sourcemodel='auto' "
        "or 'mesh' there."
    )


@dataclass(frozen=True)
class LensConstraints:
    """The lens keys that are freed, held or given priors, as the user names them."""

    free: Sequence[str] = ()
    fixed: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def among(
        cls, free: Sequence[str], fixed: Mapping[str, Any], priors: Mapping[str, Any]
    ) -> LensConstraints:
        """Return the constraints on the lens, and leave out those that name the source."""
        if "kappa_ext" in free and "kappa_ext" not in priors:
            raise InputError(
                "the images cannot measure kappa_ext, so its prior decides thetaE and the masses; "
                "give it one in priors, or fix it."
            )
        return cls(
            tuple(free),
            {key: value for key, value in fixed.items() if not is_source_key(key)},
            {key: entry for key, entry in priors.items() if not is_source_key(key)},
        )


def parse_ngalaxies(value: Any) -> int | None:
    """Return the number of power laws that the user asks for, or None for "auto"."""
    if isinstance(value, str) and value.strip().lower() == "auto":
        return None
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and 1 <= value <= _MOST_GALAXIES):
        raise InputError(
            f"ngalaxies is {value!r}; give 'auto', or a whole number from 1 to {_MOST_GALAXIES}."
        )
    return int(value)


@dataclass(frozen=True)
class FitConfig:
    """How the lens is searched for."""

    constraints: LensConstraints = field(default_factory=LensConstraints)
    method: str = "auto"  # or "anneal"
    posterior: str = field(default="gaussian", compare=False)  # or "nested" or "none"
    seed: int = 0
    # The number of power laws, or None for as many as the evidence asks for. The keys that it
    # frees are part of what the journal remembers its answers by.
    ngalaxies: int | None = field(default=None, compare=False)
    # The members that an earlier fit added to the starting lens, as "galaxies.0".
    found_members: Sequence[str] = field(default=(), compare=False)


@dataclass(frozen=True)
class ScanConfig:
    """How the arcs are searched for substructure."""

    constraints: LensConstraints
    mode: str  # "subhalo" or "potential"
    profile: str
    rt: float | None  # None for the tidal radius
    concentration: float
    spacing: float | None  # of the nodes of the potential; None for one beam
    massfunction: MassFunction = field(default_factory=MassFunction, compare=False)


def checkpoint_key(lens: Lens | None, source: SourceConfig, *configs: Any) -> dict[str, Any]:
    """Return all that a search's answers depend on, other than the data and the mask."""
    key: dict[str, Any] = {"lens": _lens_key(lens) if lens else None}
    # The iterative solvers take the same steps as each other, but the dense one is exact.
    key["dense"] = source.options.solver == "dense"
    for config in (source, *configs):
        key |= _decisive_fields(config)
    return key


def _lens_key(lens: Lens) -> dict[str, Any]:
    """Return the fields of a lens, less any unused ones that release 0.1.0 did not store."""

    def without_unused(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in pairs if value or name not in _LATER_FIELDS}

    return asdict(lens, dict_factory=without_unused)


def _decisive_fields(config: Any) -> dict[str, Any]:
    """Return the compared fields of a dataclass, and of the configurations within it, by name."""
    values: dict[str, Any] = {}
    for name in (entry.name for entry in fields(config) if entry.compare):
        value = getattr(config, name)
        if isinstance(value, Lens):
            values[name] = _lens_key(value)
        elif isinstance(value, Subhalo):
            values[name] = asdict(value)
        elif isinstance(value, SourceRequest):
            # With no key for the default or the mesh, the checkpoints of release 0.1.0 still match.
            if not value.may_be_mesh:
                values[name] = asdict(value)
        elif name == "composite":  # It is None, for the mesh.
            continue
        elif is_dataclass(value):
            values |= _decisive_fields(value)
        else:
            values[name] = value
    return values
