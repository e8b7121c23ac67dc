"""Loops that reach their limit say so, and a failed evaluation does not end a search."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import mocks
import numpy as np
import pytest
from mocks import LENS, array_data, codes, corrupt

from casa_lensmodel import EvaluationError, LensProblem, lensfit, lensscan, raytrace
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.inference import fit
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.substructure import linear, potential
from casa_lensmodel.inference.substructure.mesh_scan import MeshScan
from casa_lensmodel.likelihood import strength
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.anderson import Anderson
from casa_lensmodel.pipeline import selfcal
from casa_lensmodel.products import checkpoint
from casa_lensmodel.products.lens_file import write_lens_file

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
HELD = SHAPE | {"ddec": LENS["ddec"]}


@pytest.fixture
def quick(vis, originals):
    """The options of a task that takes a second or two."""
    return {
        "vis": vis,
        "imagename": "out",
        "lens": LENS,
        "mask": originals / "lens.mask",
        "sourcemodel": "mesh",
        "stride": 2,
        "nthreads": 1,
        "savemodel": "none",
        "report": False,
    }


def fail_once_from_each_place(monkeypatch):
    """Make the first evaluation fail that each chain of callers asks for. Returns the chains."""
    solve, chains = Inverter.solve, set()

    def failing(*arguments, **keywords):
        frame, chain = sys._getframe(1), []
        while frame:
            chain.append((frame.f_code.co_name, frame.f_lineno))
            frame = frame.f_back
        names = [name for name, _ in chain]
        # The line in Inverter.invert is left out, so that its second attempt is not a new place.
        place = tuple(chain[names.index("invert") + 1 :] if "invert" in names else chain)
        if place not in chains:
            chains.add(place)
            raise EvaluationError("injected")
        return solve(*arguments, **keywords)

    monkeypatch.setattr(Inverter, "solve", failing)
    return chains


def test_a_second_pass_that_runs_out_of_steps_is_not_converged():
    solution = LensProblem.from_arrays(*array_data(), solver="scipy").invert(LENS, 3)
    solver, passes = solution._solver, []

    class Counting:
        def solve(self, *arguments):
            passes.append(solver.solve(*arguments))
            return passes[-1]

    solution._solver = Counting()
    assert not solution.warnings and passes[1].iterations > 2
    for maxiter in (passes[0].iterations, passes[0].iterations + 1):
        short = LensProblem.from_arrays(*array_data(), solver="scipy", maxiter=maxiter)
        assert [each["code"] for each in short.invert(LENS, 3).warnings] == ["cg_not_converged"]


@pytest.mark.parametrize(
    "options", [{"logdet": "exact"}, {"logdet": "corrected", "adaptive": True}]
)
def test_a_search_for_the_strength_that_runs_out_of_trials_says_so(monkeypatch, options):
    monkeypatch.setattr(strength, "STRENGTH", replace(strength.STRENGTH, max_trials=2))
    solution = LensProblem.from_arrays(*array_data(), stride=2, **options).invert(LENS)
    assert [each["code"] for each in solution.warnings] == ["strength_off"]


def test_the_best_strength_is_found_from_a_guess_that_fails():
    inverter = inverter_from_arrays(*array_data(), stride=2)
    best = inverter.invert(Lens(**LENS), None)

    def solve(value):
        if value < best.strength / 10:
            raise EvaluationError("too weak")
        return inverter.solve(best.system.plane, value)

    found = strength.best_strength(solve, best.strength / 300)
    assert found.logevidence == pytest.approx(best.logevidence, abs=0.1)


@pytest.mark.parametrize("failing_call", [1, 2, 3])
def test_one_failure_does_not_bound_the_search_for_the_strength(failing_call):
    inverter = inverter_from_arrays(*array_data(), stride=2)
    best, calls = inverter.invert(Lens(**LENS), None), []

    def solve(value):
        calls.append(value)
        if len(calls) == failing_call:
            raise EvaluationError("injected")
        return inverter.solve(best.system.plane, value)

    found = strength.best_strength(solve, 8 * best.strength)
    assert found.logevidence == pytest.approx(best.logevidence, abs=0.1)


def test_the_potentials_solver_says_when_it_runs_out_of_steps(quick, monkeypatch):
    settings = replace(potential.POTENTIAL, most_restarts=1, steps_per_restart=1)
    monkeypatch.setattr(potential, "POTENTIAL", settings)
    result = lensscan(**quick, mode="potential", redshifts=[0.35, 3.2])
    assert "cg_not_converged" in codes(result)


def test_a_scan_says_when_its_map_or_a_candidate_fails(quick, monkeypatch):
    def failing(*_):
        raise EvaluationError("injected")

    monkeypatch.setattr(linear, "MAP", replace(linear.MAP, most_steps=2))
    monkeypatch.setattr(MeshScan, "_fit_candidate", failing)
    result = lensscan(**quick, fixed=HELD, redshifts=[0.35, 3.2])
    assert {"cg_not_converged", "not_converged"} <= set(codes(result))
    assert len(result["candidates"]) == 5 and not result["candidates"][0]["refined"]


@pytest.mark.slow
def test_selfcal_keeps_its_best_turn(vis, invert, monkeypatch):
    corrupt(vis, 25)
    options = {"selfcal": "p", "savemodel": "none", "stride": 2}
    usual, step = invert(vis, **options), Anderson.step

    def overshooting(mixer, *arguments):
        point = step(mixer, *arguments)
        mixer.count = getattr(mixer, "count", 0) + 1
        if mixer.count < 2:
            return point
        return point + np.random.default_rng(mixer.count).normal(0, 0.3, len(point))

    monkeypatch.setattr(Anderson, "step", overshooting)
    monkeypatch.setattr(selfcal.calibrate_at_lens, "__defaults__", (3,))
    monkeypatch.setattr(selfcal, "SELFCAL", replace(selfcal.SELFCAL, overregularised_turns=3))
    result = invert(vis, **options)
    assert result["chi2"] == pytest.approx(usual["chi2"], abs=100)
    assert "calibration_unsettled" in codes(result)


def climbed(monkeypatch=None):
    inverter = inverter_from_arrays(*array_data(), stride=2)
    objective = Objective(inverter, ParameterSpace(Lens(**LENS), HELD, {}), None)
    start = objective.space.vector(Lens(**LENS | {"thetaE": 1.004}))
    if monkeypatch:
        plane, lens = Inverter.plane, objective.space.lens(start)

        def failing(own, other, *arguments):
            if other == lens:
                raise EvaluationError("injected")
            return plane(own, other, *arguments)

        monkeypatch.setattr(Inverter, "plane", failing)
    with blas_threads():
        return fit.complete(objective, [fit.Mode(start, 40.0)], fit.SearchPlan())


def test_the_last_climb_can_start_from_a_lens_that_always_fails(monkeypatch):
    usual, result = climbed(), climbed(monkeypatch)
    assert result.notices == usual.notices
    for key in ("thetaE", "dra"):
        assert abs(result.lens.get(key) - usual.lens.get(key)) < 0.5 * usual.errors[key]
        assert result.errors[key] == pytest.approx(usual.errors[key], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"selfcal": "p"},
        {"method": "anneal", "adaptive": True},
    ],
    ids=str,
)
def test_a_fit_outlives_a_failed_evaluation_anywhere(quick, monkeypatch, options):
    options = quick | options | {"fixed": HELD, "restart": False, "stride": 1}
    usual = lensfit(**options)
    places = fail_once_from_each_place(monkeypatch)
    result = lensfit(**options)
    assert len(places) > 10 and result["converged"]
    for key in ("thetaE", "dra"):
        assert abs(result["lens"][key] - usual["lens"][key]) < usual["errors"][key]
        assert result["errors"][key] == pytest.approx(usual["errors"][key], rel=0.3)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["subhalo", "potential"])
def test_a_scan_outlives_a_failed_evaluation_anywhere(quick, monkeypatch, mode):
    halo = {"profile": "pjaffe", "mass": 4e9, "rt": 0.2, "dra": 1.3, "ddec": -0.5}
    sky = mocks.sky_behind(LENS | {"subhalos": [halo], "redshifts": [0.35, 3.2]})
    options = {"vis": mocks.write_ms("halo.ms", sky, sigma=0.003), "stride": 1, "mode": mode}
    options |= {"fixed": HELD | {"m1": 0, "m3": 0, "m4": 0}, "rt": 0.2} if mode == "subhalo" else {}
    places = fail_once_from_each_place(monkeypatch)
    best = lensscan(**quick | options, redshifts=[0.35, 3.2])["candidates"][0]
    assert len(places) > 5 and best["significant"]
    assert np.hypot(best["dra"] - 1.3, best["ddec"] + 0.5) < 0.3


@pytest.mark.slow
def test_a_checkpoint_of_other_code_gives_only_a_start(quick, monkeypatch):
    options = quick | {"fixed": HELD, "posterior": "none"}
    first, path = lensfit(**options), Path("out.checkpoint.json")
    assert lensfit(**options)["evaluations"] < first["evaluations"] / 3

    # This is format 1, with answers that no longer hold.
    saved = json.loads(path.read_text())
    memory = saved["problems"][0]["memory"]
    memory |= {key: 0.0 for key in memory if key.startswith(("misfit", "chart"))}
    old = {key: saved[key] for key in ("lens", "stage", "problems")}
    write_lens_file(path, "lensfit", old | {"checkpoint": 1, "version": "0.1.0"}, saved["inputs"])
    assert raytrace(path, 1, 1) == pytest.approx(raytrace(first, 1, 1))
    assert lensfit(**options)["lens"]["thetaE"] == pytest.approx(first["lens"]["thetaE"], abs=1e-3)
    memory = json.loads(path.read_text())["problems"][0]["memory"]
    assert memory[Journal.EARLIER_LENS] in memory[Journal.key("start", [])][0]

    monkeypatch.setattr(checkpoint, "CODE_DIGEST", "that of edited code")
    assert lensfit(**options)["evaluations"] > first["evaluations"] / 2


def test_any_edit_changes_the_digest_of_the_code(tmp_path):
    (tmp_path / "search").mkdir()
    digests = set()
    for text in ("RADIUS = 3.5", "RADIUS = 3.0", "RADIUS = 3.5"):
        (tmp_path / "search/stencil.py").write_text(text)
        digests.add(checkpoint._digest_of_code(tmp_path))
    assert len(digests) == 2
