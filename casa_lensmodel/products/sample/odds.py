"""The Bayes factors between runs on the same data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.products.sample.columns import BAYES_FACTOR, Measurement, Row

# The inputs that change the numbers to which a model is fitted.
_DATA_INPUTS = (
    *("field", "spw", "antenna", "timerange", "uvrange", "scan", "intent", "observation"),
    *("datacolumn", "specmode", "start", "width", "nchan", "stokes"),
)
_SAME_POWER = 0.5  # in the chi2 of an empty sky


def with_bayes_factors(rows: Sequence[Row]) -> tuple[list[Row], list[Notice]]:
    """Give each run its log evidence less the best of its rivals, which have the same sets."""
    by_sets = defaultdict(list)
    for number, row in enumerate(rows):
        if row.result and "inputs" in row.result:
            by_sets[_sets(row.result)].append(number)
    rows = list(rows)
    notices = []
    for numbers in by_sets.values():
        if len(numbers) < 2:
            continue
        results = [rows[number].result or {} for number in numbers]
        if reason := _why_not_comparable(results):
            names = ", ".join(rows[number].name for number in numbers)
            message = f"The runs {names} name the same sets, but have no Bayes factors: {reason}."
            notices.append(Notice("evidences_differ", message))
            continue
        evidences = [result.get("total_logevidence", result["logevidence"]) for result in results]
        for number, evidence in zip(numbers, evidences, strict=True):
            factor = {BAYES_FACTOR: Measurement(evidence - max(evidences))}
            rows[number] = replace(rows[number], numbers=rows[number].numbers | factor)
    return rows, notices


def _sets(result: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of a run's sets. Their folders are left out, as a set may have moved."""
    vis = result["inputs"]["vis"]
    return tuple(sorted(Path(path).name for path in ([vis] if isinstance(vis, str) else vis)))


def _why_not_comparable(results: Sequence[Mapping[str, Any]]) -> str:
    """Return the reason why some evidences are not on one scale, or "" if they are."""
    first = results[0]
    inputs = [result["inputs"] for result in results]
    for name in _DATA_INPUTS:
        if any(given.get(name) != inputs[0].get(name) for given in inputs):
            return f"they differ in {name}, so their data differ"
    if any(given.get("selfcal") for given in inputs):
        return "self-calibration changes the data; apply one set of gains, and fit again"
    powers = [result["drawing"].get("data_power") for result in results]
    if None in powers:
        return "a run of an earlier release does not record which data it had; repeat it"
    for result, power in zip(results, powers, strict=True):
        if result["ndata"] != first["ndata"] or abs(power - powers[0]) > _SAME_POWER:
            return "their visibilities, flags, weights or flux scales differ"
    if any(given.get("adaptive") for given in inputs):
        return "adaptive=True takes its prior from the data that judge it"
    if len({"converged" in result for result in results}) > 1:
        return "a fitted lens pays for its freedom, and a given one does not"
    if "converged" in first and not all("total_logevidence" in result for result in results):
        return "a fit with posterior='none' has no total evidence"
    models = [result.get("source", {}).get("model", "mesh") for result in results]
    if (
        "spectrum" in first
        and len({model if model in ("mesh", "disc") else "" for model in models}) > 1
    ):
        return "the evidences of a cube depend on the kind of source; a disc has disc_logodds"
    if any(
        model == "mesh" and given.get("logdet") == "preconditioner"
        for model, given in zip(models, inputs, strict=True)
    ):
        return "logdet='preconditioner' biases the evidence"
    return ""
