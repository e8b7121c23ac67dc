"""A fitted lens brings its uncertainty to lensinvert."""

import json
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS
from releases.test_release_0_1_0 import unpack

from casa_lensmodel import lensinvert
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import Selection
from casa_lensmodel.casa.passes.mean_frequency import mean_frequency
from casa_lensmodel.inference.posterior.samples import offsets
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.lens_uncertainty import LensUncertainty
from casa_lensmodel.tasks.config.lens import read_given_lens

QUICK = {"savemodel": "none", "report": False, "nthreads": 1, "sourcemodel": "mesh"}


def uncertainty_of(lens):
    parameters = {"lens": lens, "redshifts": [], "cosmology": "Planck18", "vis": "a.ms"}
    parameters |= dict.fromkeys(["pbcor", "spectralindex", "fluxscale", "offsets"], True)
    return read_given_lens(parameters, inherits_redshifts=False).uncertainty


def result_with(lens, keys, matrix):
    errors = dict(zip(keys, np.sqrt(np.diag(matrix)), strict=True))
    return {"lens": lens, "errors": errors, "covariance": {"keys": keys, "matrix": matrix}}


def test_excursions_have_the_covariance_even_if_it_is_singular():
    keys = ["thetaE", "q", "pa", "shear", "shear_pa"]
    root = np.random.default_rng(0).normal(size=(5, 3)) * np.c_[[1e-3, 2e-3, 0.3, 5e-4, 0.5]]
    lens = Lens(1.0, q=0.7, pa=179.9, shear=0.05, shear_pa=20.0)
    uncertainty = uncertainty_of(result_with(lens.to_dict(), keys, root @ root.T))
    arms = [np.subtract(*offsets(ends, lens, keys)) / 2 for ends in uncertainty.excursions]
    assert len(arms) == 3
    assert np.transpose(arms) @ arms == pytest.approx(root @ root.T, rel=0.01)


def test_intervals_keep_the_skew_and_the_weights_of_the_samples():
    lens = Lens(1.0, pa=179.0)
    changes = np.linspace(0, 12, 2401)
    samples = [lens.changed({"pa": (179 + change) % 180}) for change in changes]
    errors = {"pa": 2**0.5, "slope": 0.0}
    uncertainty = LensUncertainty.of_samples(lens, errors, samples, np.exp(-changes), [])
    exponential = 179 - np.log([0.84, 0.5, 0.16])
    assert uncertainty.of_keys.intervals["pa"] == pytest.approx(exponential, abs=0.01)
    assert uncertainty.of_keys.intervals["slope"] == [2, 2, 2]


def test_a_file_of_release_0_1_0_brings_its_errors_unless_it_is_edited(tmp_path):
    old = unpack(tmp_path)["lensfit"]
    path = Path("fit.lens.json")
    assert uncertainty_of(path).of_keys.errors["thetaE"] == old["errors"]["thetaE"]
    content = json.loads(path.read_text())
    content["lens"]["dra"] += 0.01
    path.write_text(json.dumps(content))
    assert uncertainty_of(path) is None


def test_the_error_of_the_lens_reaches_the_source(vis, originals):
    arguments = {"mask": originals / "lens.mask", "redshifts": [0.5, 2], **QUICK}
    exact = lensinvert(vis, "exact", LENS, **arguments)
    assert "thetaE" not in exact["errors"] and exact["images"] == []
    arguments["strength"] = exact["strength"]
    fit = result_with(exact["lens"], ["thetaE", "slope"], np.diag([0.0, 0.15**2]))
    held = lensinvert(vis, "held", fit, **arguments)
    assert held["errors"]["slope"] == pytest.approx(0.15)
    assert held["intervals"].keys() == held["errors"].keys()
    for key in ("half_light_radius", "half_light_radius_pc"):
        # Behind a given ring, the size of the source goes as the slope less 1.
        expected = np.hypot(0.15 * exact["source"][key], exact["errors"][f"source.{key}"])
        assert held["errors"][f"source.{key}"] == pytest.approx(expected, rel=0.15)
        low, _, high = held["intervals"][f"source.{key}"]
        assert (high - low) / 2 == pytest.approx(expected, rel=0.25)

    assert len(uncertainty_of("held.lens.json").excursions) == 1
    assert uncertainty_of(held | {"lens": held["lens"] | {"dra": 0.31}}) is None
    assert uncertainty_of(held["lens"]) is None


def test_the_mean_frequency_follows_the_weights(vis):
    with mocks.opened(vis, True) as table:
        weights = np.where(table.getcol("DATA_DESC_ID") == 0, 1.0, 6.0)
        table.putcol("WEIGHT", np.repeat(weights[:, None], 4, axis=1))
        table.putcol("SIGMA", np.repeat(weights[:, None] ** -0.5, 4, axis=1))
    expected = (3 * 101e9 + 12 * 109e9) / 15
    assert mean_frequency([MeasurementSet(vis, Selection())]) == pytest.approx(expected, rel=1e-3)
