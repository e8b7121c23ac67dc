"""Read the parameters of `lensinvert`, `lensfit` and `lensscan`."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import InputError, choose
from casa_lensmodel.base.text import user_path
from casa_lensmodel.base.units import to_number
from casa_lensmodel.inference.substructure.abundance import MassFunction
from casa_lensmodel.likelihood.line.window import LineRequest
from casa_lensmodel.likelihood.options import Options, parse_strength
from casa_lensmodel.models.mass.io.file import coreless_unless_given
from casa_lensmodel.models.source.composite.request import (
    SourceRequest,
    is_source_key,
    parse_sourcemodel,
)
from casa_lensmodel.models.source.parametric.unlensed import parse_components
from casa_lensmodel.pipeline.bands import DataConfig
from casa_lensmodel.pipeline.config import (
    FitConfig,
    LensConstraints,
    ScanConfig,
    SourceConfig,
    mesh_options,
    parse_ngalaxies,
    unless_mesh,
)
from casa_lensmodel.pipeline.galaxies import with_found_members
from casa_lensmodel.pipeline.opening import GivenLens
from casa_lensmodel.tasks.config import Parameters, optional_positive
from casa_lensmodel.tasks.config.data import read_data_config
from casa_lensmodel.tasks.config.lens import read_given_lens


@dataclass(frozen=True)
class OutputConfig:
    """Which files a task reads besides its sets, and which it writes."""

    imagename: str
    overwrite: bool
    report: bool
    mask: Path | None  # None for `imagename.mask`, which is made if it is absent
    writes_model: bool  # into the sets
    residual_sets: list[Path]  # one for each set, or none
    lists_residual_sets: bool  # whether they were given as a list, and so are reported as one
    resumes: bool  # from a checkpoint


@dataclass(frozen=True)
class ModellingConfig:
    """What the three modelling tasks have in common."""

    task: str
    call: dict[str, Any]  # the parameters that repeat the run; they are recorded, and never read
    data: DataConfig
    source: SourceConfig
    given: GivenLens
    outputs: OutputConfig
    cluster: str


def read_inversion_config(parameters: Parameters) -> ModellingConfig:
    """Return the configuration of `lensinvert`."""
    given = read_given_lens(parameters, inherits_redshifts=False)
    return _read_modelling_config("lensinvert", parameters, given)


def read_fit_config(parameters: Parameters) -> tuple[ModellingConfig, FitConfig]:
    """Return the configuration of `lensfit`."""
    if parameters["lens"]:
        parameters = {**parameters, "lens": coreless_unless_given(parameters["lens"])}
    given = read_given_lens(parameters, inherits_redshifts=False)
    fit = FitConfig(
        constraints=_read_constraints(parameters),
        method=parameters["method"],
        posterior=parameters["posterior"],
        seed=parameters["seed"],
        ngalaxies=parse_ngalaxies(parameters["ngalaxies"]),
    )
    fit = with_found_members(fit, given.earlier_result, given.lens)
    return _read_modelling_config("lensfit", parameters, given), fit


def read_scan_config(parameters: Parameters) -> tuple[ModellingConfig, ScanConfig]:
    """Return the configuration of `lensscan`."""
    given = read_given_lens(parameters, inherits_redshifts=True)
    if given.lens is None:
        raise InputError("lens is empty; give the result of lensfit, or its .lens.json file.")
    constraints = _read_constraints(parameters)
    if parameters["mode"] == "potential" and constraints != LensConstraints():
        raise InputError("mode='potential' holds the lens; give free, fixed and priors to lensfit.")
    scan = ScanConfig(
        constraints=constraints,
        mode=parameters["mode"],
        profile=parameters["profile"],
        rt=optional_positive(parameters, "rt", "arcsec"),
        concentration=parameters["concentration"],
        spacing=optional_positive(parameters, "spacing", "arcsec"),
        massfunction=MassFunction.parse(parameters["massfunction"]),
    )
    return _read_modelling_config("lensscan", parameters, given), scan


def _read_constraints(parameters: Parameters) -> LensConstraints:
    return LensConstraints.among(parameters["free"], parameters["fixed"], parameters["priors"])


def _read_composite(
    task: str, parameters: Parameters, source: SourceConfig, data: DataConfig
) -> SourceRequest | None:
    """Return the composite source that `sourcemodel` asks for, or None for the mesh."""
    fixed = parameters["fixed"]
    priors = parameters["priors"]
    if task == "lensinvert":
        for key in (*fixed, *priors):
            if not is_source_key(key):
                raise InputError(
                    f"lensinvert holds the lens, so {key!r} cannot be in fixed or priors; name a "
                    "key of the source, as 'source.0.n', or use lensfit."
                )
    needs_mesh = {
        **mesh_options(source.options, source.strength),
        "method='anneal'": parameters.get("method") == "anneal",
        "polarisation": data.stokes != "I",
        "mode='potential'": parameters.get("mode") == "potential",
    }
    request = parse_sourcemodel(parameters["sourcemodel"], fixed, priors)
    if request and request.disc and data.cube is None:
        raise InputError(
            "a disc is fitted to the channels of a line, by lensinvert or lensfit with "
            "specmode='cube'; for one plane use sourcemodel='sersic'."
        )
    return unless_mesh(request, needs_mesh)


def _read_line(parameters: Parameters) -> LineRequest:
    """Return what `continuum` and `linerange` ask of a cube's line."""
    continuum = parameters.get("continuum", "auto")
    if not isinstance(continuum, bool):
        choose("continuum, unless it is True or False,", continuum, ("auto",))
        continuum = None
    linerange = parameters.get("linerange", [])
    if not len(linerange):
        return LineRequest(continuum)
    if isinstance(linerange, str) or len(linerange) != 2:
        raise InputError(f"linerange is {linerange!r}; give two velocities, as [-400, 400].")
    low, high = sorted(to_number(end, "linerange", "km/s") for end in linerange)
    return LineRequest(continuum, (low, high))


def _read_modelling_config(task: str, parameters: Parameters, given: GivenLens) -> ModellingConfig:
    unlensed = parameters["unlensed"]
    if unlensed == "auto" and given.earlier_result.get("unlensed"):
        unlensed = given.earlier_result["unlensed"]
    components = parse_components(unlensed)
    source = SourceConfig(
        options=Options(**{entry.name: parameters[entry.name] for entry in fields(Options)}),
        strength=parse_strength(parameters["strength"]),
        unlensed=components or (),
        finds_unlensed=components is None,
        line=_read_line(parameters),
    )
    data = read_data_config(parameters)
    source = replace(source, composite=_read_composite(task, parameters, source, data))
    lens = given.lens.to_dict() if given.lens else ""
    return ModellingConfig(
        task=task,
        call={**parameters, "lens": lens, "unlensed": unlensed},
        data=data,
        source=source,
        given=given,
        outputs=_read_outputs(parameters, data),
        cluster=parameters["cluster"],
    )


def _read_outputs(parameters: Parameters, data: DataConfig) -> OutputConfig:
    residualvis = parameters["residualvis"]
    names = [residualvis] if isinstance(residualvis, str) else residualvis
    paths = [user_path(name) for name in names if name]
    if paths and not len(set(paths)) == len(paths) == len(data.sets):
        raise InputError(
            f"residualvis is {residualvis!r}; give a different name for each of the "
            f"{len(data.sets)} Measurement Set(s)."
        )
    return OutputConfig(
        imagename=parameters["imagename"],
        overwrite=parameters["overwrite"],
        report=parameters["report"],
        mask=user_path(parameters["mask"]) if parameters["mask"] else None,
        writes_model=parameters["savemodel"] == "modelcolumn",
        residual_sets=paths,
        lists_residual_sets=not isinstance(residualvis, str),
        resumes=parameters.get("restart", False),
    )
