"""`LensProblem.fit`: the whole search from arrays."""

import json
from pathlib import Path

import pytest
from mocks import LENS, array_data

from casa_lensmodel import InputError, LensProblem, lensfit

SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}
SCRIPT = """
import json, sys
from casa_lensmodel import LensProblem
from mocks import array_data

result = LensProblem.from_arrays(*array_data(seed=4), nthreads=1).fit()
casa = [name for name in sys.modules if name.startswith(("casacore", "casatools", "casatasks"))]
found = {"lens": result.lens, "errors": result.errors, "converged": result.converged}
print(json.dumps(found | {"casa": casa, "dict": result.to_dict()}))
"""


@pytest.mark.slow
def test_every_key_and_the_slope_are_found_from_arrays_alone_with_no_casa_and_no_files(python):
    run = python("-c", SCRIPT)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert result["converged"] and result["casa"] == []
    assert list(Path().iterdir()) == []
    for key, truth in (LENS | {"slope": 2}).items():
        assert abs(result["lens"][key] - truth) < 3.5 * result["errors"][key], key
    assert 0 < result["errors"]["slope"] < 0.15
    assert result["dict"]["lens"] == result["lens"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sourcemodel", ["mesh", pytest.param("gaussian", marks=pytest.mark.exhaustive)]
)
def test_it_gives_what_the_task_gives(vis, originals, sourcemodel):
    data = {"mask": originals / "lens.mask", "stride": 2, "nthreads": 1, "sourcemodel": sourcemodel}
    search = {"lens": LENS | {"thetaE": 1.03}, "fixed": SHAPE}
    task = lensfit(vis, "out", savemodel="none", report=False, **data, **search)
    problem = LensProblem.from_ms(vis, **data)
    result = problem.fit(**search)
    for key, value in result.to_dict().items():
        if isinstance(value, float):
            assert value == pytest.approx(task[key], rel=1e-6), key
    assert result.to_dict().keys() <= task.keys()
    assert result.lens == pytest.approx(task["lens"])
    assert result.errors == pytest.approx({key: task["errors"][key] for key in result.errors})
    temperature = task["source"]["brightness_temperature"]
    assert result.source["brightness_temperature"] == pytest.approx(temperature)
    if sourcemodel == "mesh":
        again = problem.invert(result.lens, result.solution.strength)
        assert again.logevidence == pytest.approx(result.solution.logevidence, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fixed": {"gamma": 2}}, "did you mean 'slope'"),
        ({"fixed": ["slope"]}, "as dicts"),
        ({"posterior": "mcmc"}, "unknown posterior"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    problem = LensProblem.from_arrays(*array_data(), stride=2)
    with pytest.raises(InputError, match=words):
        problem.fit(**arguments)


def test_what_only_the_tasks_can_do_is_named(vis, originals):
    with pytest.raises(InputError, match="of a cube"):
        LensProblem.from_ms("absent.ms", sourcemodel="disc")
    with pytest.warns(UserWarning, match="Only the tasks search"):
        LensProblem.from_ms(vis, originals / "lens.mask", unlensed="auto")
