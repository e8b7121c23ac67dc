"""Read the parameters of `lensflag` and `lensnoise`."""

from __future__ import annotations

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive
from casa_lensmodel.casa.edits.flag_commands import parse_commands
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.pipeline.flag import FlagConfig
from casa_lensmodel.pipeline.noise import NoiseConfig, RestoreConfig
from casa_lensmodel.pipeline.surveying import SurveyConfig
from casa_lensmodel.tasks.config import Parameters, optional_positive
from casa_lensmodel.tasks.config.data import read_sets


def read_flag_config(parameters: Parameters) -> FlagConfig:
    """Return the configuration of `lensflag`."""
    commands = parse_commands(parameters["commands"])
    maxsigma = optional_positive(parameters, "maxsigma", "Jy") or 0.0
    outlier = parameters["outlier"]
    if 0 < outlier <= 1:
        raise InputError(f"outlier={outlier} would flag half the data or more; try 5.")
    return FlagConfig(
        survey=_read_survey("lensflag", parameters),
        commands=commands,
        maxsigma=maxsigma,
        outlier=outlier,
        applies=parameters["action"] == "apply",
        backs_up=parameters["flagbackup"],
    )


def read_noise_config(parameters: Parameters) -> NoiseConfig | RestoreConfig:
    """Return the configuration of `lensnoise`. Restoring acts on whole sets, with no selection."""
    if parameters["action"] == "restore":
        return RestoreConfig(select_sets(parameters["vis"], datacolumn="data"))
    survey = _read_survey("lensnoise", parameters)
    return NoiseConfig(survey, applies=parameters["action"] == "apply")


def _read_survey(task: str, parameters: Parameters) -> SurveyConfig:
    bin_seconds = positive(parameters["timebin"], "timebin", "s")
    plotfile = parameters["plotfile"]
    return SurveyConfig(
        task=task,
        sets=read_sets(parameters),
        bin_seconds=bin_seconds,
        plotfiles=[plotfile] if isinstance(plotfile, str) else plotfile,
        overwrite=parameters["overwrite"],
    )
