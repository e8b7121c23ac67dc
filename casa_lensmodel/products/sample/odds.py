"""The Bayes factors between runs on the same data."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.products.sample.columns import BAYES_FACTOR, Measurement, Row

# The inputs that change the numbers to which a model is fitted.
_DATA_INPUTS = (
    *("field", "spw", "antenna", "timerange", "uvrange", "scan", "intent", "observation"),
    *("datacolumn", "specmode", "start", "width", "nchan", "stokes"),
)
_SAME_POWER = 0.5  # in the chi2 of an empty sky
_SOLVED_INPUTS = ("offsets", "fluxscale", "spectralindex")


def with_bayes_factors(rows: Sequence[Row]) -> tuple[list[Row], list[Notice]]:
    """Give each run its log evidence less the best of those that it compares with."""
    results = {
        number: row.result
        for number, row in enumerate(rows)
        if row.result and not _is_further_band(row.result)
    }
    by_size = defaultdict(list)  # Runs of different sizes never compare, which spares most pairs.
    by_sets = defaultdict(list)
    for number, result in results.items():
        by_size[result["ndata"]].append(number)
        by_sets[_sets(result)].append(number)
    rows = list(rows)
    notices = []
    for number, result in results.items():
        rivals = [
            results[other]
            for other in by_size[result["ndata"]]
            if other != number and not _why_not_comparable(result, results[other])
        ]
        namesakes = [other for other in by_sets[_sets(result)] if other != number]
        if rivals:
            lead = _evidence(result) - max(map(_evidence, [result, *rivals]))
            numbers = rows[number].numbers | {BAYES_FACTOR: Measurement(lead)}
            rows[number] = replace(rows[number], numbers=numbers)
        elif namesakes or "inputs" not in result:
            other = namesakes[0] if namesakes else number
            reason = _why_not_comparable(result, results[other])
            message = f"{rows[number].name} has no Bayes factor: {reason}."
            if namesakes:
                message = f"{rows[number].name} does not compare with {rows[other].name}: {reason}."
            notices.append(Notice("evidences_differ", message))
    return rows, notices


def _is_further_band(result: Mapping[str, Any]) -> bool:
    """Say whether this is a run's second or later band, whose evidence the first one includes."""
    lens_file = str(result.get("products", {}).get("lens.json", ""))
    return bool(re.search(r"\.band\d+\.lens\.json$", lens_file))


def _evidence(result: Mapping[str, Any]) -> float:
    return float(result.get("total_logevidence", result["logevidence"]))


def _sets(result: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the paths of a run's sets as it was given them, or none if they are not known."""
    vis = result.get("inputs", {}).get("vis", [])
    return tuple(sorted(map(os.path.normpath, [vis] if isinstance(vis, str) else vis)))


def _why_not_comparable(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    """Return the reason why two evidences are not on one scale, or "" if they are."""
    if reason := _why_on_no_scale(first) or _why_on_no_scale(second):
        return reason
    for name in _DATA_INPUTS:
        if first["inputs"].get(name) != second["inputs"].get(name):
            return f"they differ in {name}, so their data differ"
    power_change = first["drawing"]["data_power"] - second["drawing"]["data_power"]
    if first["ndata"] != second["ndata"] or abs(power_change) > _SAME_POWER:
        return "their visibilities, flags, weights or flux scales differ"
    if ("converged" in first) != ("converged" in second):
        return "a fitted lens pays for its freedom, and a given one does not"
    if "spectrum" in first and _kind_of_cube(first) != _kind_of_cube(second):
        return (
            "the evidence of a cube depends on its kind of source, its continuum and linerange; a "
            "disc has disc_logodds"
        )
    return ""


def _kind_of_cube(result: Mapping[str, Any]) -> tuple[Any, ...]:
    model = result["source"]["model"]
    kind = model if model in ("mesh", "disc") else "free"
    return kind, "continuum" in result, result["inputs"].get("linerange")


def _why_on_no_scale(result: Mapping[str, Any]) -> str:
    """Return the reason why a run's evidence compares with no other, or ""."""
    if "inputs" not in result:
        return "a result's lens file is gone, or is another run's; give each run its own imagename"
    inputs = result["inputs"]
    if "data_power" not in result["drawing"]:
        return "a run of an earlier release does not record which data it had; repeat it"
    if inputs.get("selfcal"):
        return "self-calibration changes the data; apply one set of gains, and fit again"
    for name in _SOLVED_INPUTS:
        if inputs.get(name) == "auto":
            return f"the evidence does not pay for {name}='auto'; give its values"
    if inputs.get("adaptive"):
        return "adaptive=True takes its prior from the data that judge it"
    if "converged" in result and "total_logevidence" not in result:
        return "a fit with posterior='none' has no total evidence"
    if result["source"]["model"] == "mesh" and inputs.get("logdet") == "preconditioner":
        return "logdet='preconditioner' biases the evidence"
    return ""
