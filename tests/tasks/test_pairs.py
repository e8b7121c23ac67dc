"""Every pair of options works together: a seeded covering array for each task, on a tiny mock."""

import itertools
import random
import shutil
from dataclasses import replace

import mocks
import pytest
from mocks import LENS

from casa_lensmodel import InputError, lensfit, lensinvert, lensmask, lensscan
from casa_lensmodel.inference import starting_lenses
from casa_lensmodel.inference.fit import SearchPlan
from casa_lensmodel.inference.optimise import anneal
from casa_lensmodel.inference.optimise.journal import EFFORT
from casa_lensmodel.inference.posterior import importance, nested
from casa_lensmodel.inference.start import proposals
from casa_lensmodel.inference.start.settings import PROPOSALS
from casa_lensmodel.tasks.framework.progress import Progress

FLUX = mocks.lensed_sky()[1].sum()
HELD = {key: LENS[key] for key in LENS if key != "thetaE"} | {"slope": 2}
START = LENS | {"thetaE": 0.93}
POINT = [{"dra": 0.3, "ddec": -0.2, "fixed": True}]

# The choices of each factor. "sets" is not an option of the tasks: `call` turns it into some.
SOURCE = {
    "regularization": ["curvature", "gradient", "magnitude"],
    "adaptive": [False, True],
    "logdet": ["exact", "corrected", "preconditioner"],
    "solver": ["auto", "dense"],
    "strength": ["auto", 300.0],
    "unlensed": ["auto", POINT],
    "pbcor": [False, True],
}
DATA = {
    "selfcal": ["", "p", "ap"],
    "specmode": ["mfs", "cube"],
    "sets": ["one", "two", "bands"],
}
# These act only once the lens is known, where lensfit does what lensinvert does.
PRODUCTS = {"stokes": ["I", "IQUV"], "savemodel": ["none", "modelcolumn"]}
SEARCH = {"method": ["auto", "anneal"], "posterior": ["gaussian", "nested", "none"]}
FACTORS = {
    lensinvert: SOURCE | DATA | PRODUCTS | {"stride": [1, 2], "spectralindex": [0.0, "auto"]},
    lensfit: SOURCE | DATA | SEARCH,
    lensscan: SOURCE | {"mode": ["subhalo", "potential"], "sets": ["one", "two"]},
}


def pairs_of(row):
    return set(itertools.combinations(enumerate(row), 2))


def covering_array(factors):
    """Return few rows of choices, in which any two factors have each pair of theirs."""
    generator, sizes = random.Random(0), [len(choices) for choices in factors.values()]
    choices = [(factor, choice) for factor, size in enumerate(sizes) for choice in range(size)]
    missing = {(a, b) for a, b in itertools.combinations(choices, 2) if a[0] != b[0]}

    def new_pairs(row):
        return len(pairs_of(row) & missing)

    def improved(row):
        for factor, size in 2 * list(enumerate(sizes)):
            others = ([*row[:factor], choice, *row[factor + 1 :]] for choice in range(size))
            row = max([row, *others], key=new_pairs)
        return row

    rows = []
    while missing:
        candidates = (improved([generator.randrange(size) for size in sizes]) for _ in range(10))
        rows.append(max(candidates, key=new_pairs))
        missing -= pairs_of(rows[-1])
    return [{name: factors[name][k] for name, k in zip(factors, row, strict=True)} for row in rows]


def cases(task):
    """Run a test on each row of the task's array. CI has time for only every third."""
    rows = [
        pytest.param(row, id=str(number), marks=pytest.mark.exhaustive if number % 3 else ())
        for number, row in enumerate(covering_array(FACTORS[task]))
    ]
    return pytest.mark.parametrize("row", rows)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    for seed, name in enumerate(("a.ms", "b.ms")):
        sampling = {"antennas": 10, "times": 12, "size_metres": 500.0, "sigma": 0.004}
        mocks.write_ms(folder / name, seed=seed, frequencies=((100e9, 102e9),), **sampling)
    lensmask(vis=folder / "a.ms", imagename=folder / "a", cell=0.18, padding=1)
    return folder


@pytest.fixture
def call(tiny, monkeypatch):
    """Runs a task on one row. The searches are cut short, as their accuracy is not at issue."""
    monkeypatch.setattr(nested, "NESTED", replace(nested.NESTED, max_calls=200))
    monkeypatch.setattr(importance, "NESTED", replace(nested.NESTED, importance_samples=100))
    only_round = replace(PROPOSALS.rounds[-1], blur=0.07, ngaussians=1, nkept=1)
    monkeypatch.setattr(starting_lenses, "PROPOSALS", replace(PROPOSALS, rounds=(only_round,)))
    monkeypatch.setattr(proposals, "_guesses", lambda *_: [])
    monkeypatch.setattr(anneal, "ANNEALING", replace(anneal.ANNEALING, steps_per_key=6))

    def run(task, row, **more):
        options = {"stride": 2, "mask": tiny / "a.mask", "report": False, "nthreads": 1}
        options |= {"savemodel": "none"} | row | more
        sets = options.pop("sets")
        names = ["a.ms"] if sets == "one" else ["a.ms", "b.ms"]
        if sets == "two":
            options |= {"fluxscale": "auto", "offsets": "auto"}
        if sets == "bands":
            options["sources"] = [1, 2]
        print(row)
        vis = [shutil.copytree(tiny / name, name, dirs_exist_ok=True) for name in names]
        return task(vis, "out", START if task is lensfit else LENS, **options)

    return run


def assert_describes_the_mock(result, row):
    # The given strength is far too high for an adaptive prior, which then underfits the data.
    if row["strength"] == "auto" or not row["adaptive"]:
        # The data are few, so the sources of a polarised cube can absorb a fifth of chi2.
        assert 0.7 < result["chi2"] / result["ndata"] < 1.1
        unlensed = sum(each["flux"] for each in result["unlensed"])
        assert result["lensed_flux"] + unlensed == pytest.approx(FLUX, rel=0.15)
    else:
        assert 0 < result["lensed_flux"] < 1.15 * FLUX
    assert ("selfcal" in result) == bool(row["selfcal"])
    assert ("spectrum" in result) == (row["specmode"] == "cube")
    assert ("polarisation" in result) == (row.get("stokes") == "IQUV")
    assert ("bands" in result) == (row["sets"] == "bands")


def test_the_array_holds_every_pair():
    factors = FACTORS[lensfit]
    rows = covering_array(factors)
    for a, b in itertools.combinations(factors, 2):
        seen = [(row[a], row[b]) for row in rows]
        assert all(pair in seen for pair in itertools.product(factors[a], factors[b]))


def test_progress_is_shown_through_stages_that_were_not_planned():
    progress, shares = Progress(SearchPlan(method="anneal").stages, lambda _: None), []
    for stage in EFFORT:
        progress.journal.begin(stage)
        shares.append(progress._share_done())
    progress.close()
    assert shares == sorted(shares) and shares[0] == 0 and 0.8 < shares[-1] < 1


@pytest.mark.slow
@cases(lensinvert)
def test_pairs_of_lensinvert(call, row):
    if row["specmode"] == "cube" and row["spectralindex"]:
        with pytest.raises(InputError, match="leave spectralindex at 0"):
            call(lensinvert, row)
        row = row | {"spectralindex": 0.0}
    assert_describes_the_mock(call(lensinvert, row), row)


@pytest.mark.exhaustive
@pytest.mark.slow
@cases(lensfit)
def test_pairs_of_lensfit(call, row):
    result = call(lensfit, row, fixed=HELD)
    assert_describes_the_mock(result, row)
    assert result["lens"]["thetaE"] == pytest.approx(LENS["thetaE"], abs=0.04)
    assert bool(result["errors"]) == (row["posterior"] != "none")


@pytest.mark.slow
@cases(lensscan)
def test_pairs_of_lensscan(call, row):
    fixed = HELD if row["mode"] == "subhalo" else {}
    result = call(lensscan, row, fixed=fixed, redshifts=[0.35, 3.2])
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.15)
    if any(each["significant"] for each in result["candidates"]):
        assert row["strength"] != "auto" and "strength_off" in mocks.codes(result)


@pytest.mark.slow
def test_annealing_on_data_that_need_self_calibration(call, tiny):
    """Only such data get the rough searches, whose stages are not those of annealing."""
    vis = shutil.copytree(tiny / "a.ms", "a.ms")
    mocks.corrupt(vis, 25)
    options = {"fixed": HELD, "mask": tiny / "a.mask", "report": False, "nthreads": 1}
    result = lensfit(vis, "out", START, method="anneal", selfcal="p", **options)
    assert result["selfcal"]["delta_logevidence"] > 100
    assert result["lens"]["thetaE"] == pytest.approx(LENS["thetaE"], abs=0.04)
