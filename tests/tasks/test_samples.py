"""lensbatch and lenstable."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import closing
from pathlib import Path

import mocks
import numpy as np
import pytest
from astropy.table import Table
from mocks import LENS, codes

from casa_lensmodel import InputError, lensbatch, lenstable, raytrace
from casa_lensmodel.base.directions import Direction
from casa_lensmodel.numerics.parallel.choice import make_separate_executor
from casa_lensmodel.tasks.batch_fits import BatchFit, sharing_sets
from casa_lensmodel.tasks.config.batch import BatchRow, read_batch

ODD = r"=<b>J0751</b> & $x_1^2$ 50% \input{a} #1"
DEFAULTS = {"fixed": {"slope": 2}, "priors": {}, "redshifts": [], "cell": ""}
SHAPE = {key: LENS[key] for key in ("q", "pa", "shear", "shear_pa")} | {"slope": 2}


def rows_of(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return read_batch("table.csv", DEFAULTS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,vis,zlens,zsource,cell,spw\n007,a.ms,0.5,2.25,0.05,"0,1"\n,b.ms,,3,,\n', "utf-8"),
        (
            "My vis list;;\r\n\r\nName;VIS;zLens;ZSource;Cell;spw\r\n"
            "007;a.ms;0,5;2,25;0,05;0,1\r\n;b.ms;;3;;\r\n;;\r\n",
            "utf-8-sig",
        ),
        (
            "name\tvis\tzlens\tzsource\tcell\tspw\n007\ta.ms\t0,5\t2.25\t0.05\t0,1\n\tb.ms\tn/a\t3\n",
            "utf-16",
        ),
        (
            "# name vis  zlens zsource cell spw\n 007   a.ms 0.5 2.25 0.05 0,1\n"
            "# a comment\n-- b.ms -- 3 -- --\n",
            "utf-8",
        ),
        (
            "| name | vis | zlens | zsource | cell | spw |\n|--|--|--|--|--|--|\n"
            "|007|a.ms|0.5|2.25|0.05|0,1|\n||b.ms||3|||\n",
            "utf-8",
        ),
    ],
)
def test_a_table_is_read_as_people_save_it(text, encoding):
    (first, second), notices = rows_of(text, encoding)
    assert not notices and (first.name, second.name) == ("007", "b")
    own = {
        "vis": str(Path("a.ms").absolute()),
        "redshifts": [0.5, 2.25],
        "cell": 0.05,
        "spw": "0,1",
    }
    assert first.parameters == DEFAULTS | own
    assert second.parameters["redshifts"] == [None, 3] and second.parameters["cell"] == ""


def test_a_bad_row_is_named_and_the_others_are_kept():
    rows, notices = rows_of(
        "vis,name,fixed,seed,zlns,notes\n"
        'a.ms,index,"{q: 0.8}",1,,fine\n,empty,,,,\nc.ms,c,,soon,,\nd.ms,d,,0,5,1,note\n'
        "e.ms,../e,,,,\nf.ms,__/e,,,,\ng.ms,index,,,,\n"
    )
    problems = ["", "vis is empty", "seed is 'soon'", "more cells", "", "", "same name"]
    for row, problem in zip(rows, problems, strict=True):
        assert problem in row.problem and bool(problem) == bool(row.problem)
    assert rows[0].parameters["fixed"] == {"slope": 2, "q": 0.8}
    stems = [row.stem for row in rows if not row.problem]
    assert len({*stems, "index"}) == 4 and not any("/" in stem or "." in stem for stem in stems)
    assert "did you mean 'zlens'" in notices[0].message and "mean" not in notices[1].message
    for text, message in (
        ("a,b\n1,2", "no column named vis"),
        ("vis\n", "no rows"),
        ("vis,VIS\na,b", "twice"),
    ):
        with pytest.raises(InputError, match=message):
            rows_of(text)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('name,vis,notes\nA,a.ms,"big ring\nB,b.ms,ok', "quote is not closed"),
        ("vis zlens zsource\na.ms     3.2\nb.ms 1 2", "fewer cells"),
        ("vis,redshifts,zsource\na.ms,0.5,2\nb.ms,,2", "redshifts is 0.5"),
        ("vis,maxiter\na.ms,1.000\nb.ms,10.0", "whole number"),
        ("vis\n[]\n" + 300 * "b", "vis is empty"),
    ],
)
def test_a_flawed_line_fails_only_its_own_row(text, problem):
    (first, second), _ = rows_of(text)
    assert problem in first.problem and not second.problem


def test_a_fit_is_done_until_its_lens_file_changes_and_a_failure_hides_the_old_result(runs):
    Path("start.json").write_text(json.dumps(LENS))
    row = BatchRow("SDP.81", "SDP_81", {"vis": "a.ms", "lens": "start.json"})
    fit = BatchFit(row, Path(), True)
    saved_as(runs[0], "SDP_81")
    assert not fit.is_done
    fit.record(is_done=True)
    assert fit.is_done and lenstable("*.lens.json")["rows"][0]["name"] == "SDP.81"
    Path("start.json").write_text(json.dumps(LENS | {"q": 0.5}))
    assert not fit.is_done
    fit.record(is_done=False)
    assert lenstable("*.lens.json")["rows"] == [{"name": "SDP.81", "status": "failed"}]


def test_a_batch_never_replaces_its_own_table():
    Path("sample.ecsv").write_text("vis\na.ms\n")
    with pytest.raises(InputError, match="would replace the table"):
        lensbatch("sample.ecsv", ".", overwrite=True)


def test_rows_that_share_a_set_are_fitted_in_turn():
    sets = {"a": "1.ms", "b": "2.ms", "c": "3.ms", "d": ["1.ms", "./3.ms"]}
    fits = [
        BatchFit(BatchRow(name, name, {"vis": vis}), Path(), True) for name, vis in sets.items()
    ]
    assert sorted("".join(fit.row.name for fit in group) for group in sharing_sets(fits)) == [
        "acd",
        "b",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["", "local"])
def test_a_piece_that_kills_its_worker_does_not_stop_the_others(cluster, tmp_path):
    def work(piece):
        marker = tmp_path / "died"
        if piece == "always" or (piece == "once" and not marker.exists()):
            if piece == "once":
                marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return piece.upper()

    pieces = ["a", "once", "b"] + ["always"] * (not cluster)
    with closing(make_separate_executor(cluster, 1)) as workers:
        answers = dict(workers.each(work, pieces))
    assert [answers[k] for k in range(len(pieces))] == ["A", "ONCE", "B", None][: len(pieces)]


@pytest.mark.slow
def test_a_batch_fits_its_rows_and_resumes(originals):
    shutil.copytree(originals / "lens.ms", "lens.ms")
    table = [
        {"name": ODD, "vis": "lens.ms", "zlens": 0.5, "zsource": 2},
        {"vis": "missing.ms"},
        {"name": "wrong", "vis": "lens.ms", "fixed": {"q": 0.35, "pa": LENS["pa"] + 90}},
    ]
    usual = {"mask": originals / "lens.mask", "fixed": SHAPE, "sourcemodel": "gaussian"}
    usual |= {"savemodel": "none", "lens": LENS}
    table[0]["sourcemodel"] = ["gaussian", "gaussian"]
    batch = lensbatch(table, "fits", **usual)
    assert [row["status"] for row in batch["rows"]] == ["converged", "failed", "doubtful"]
    good, missing, wrong = batch["rows"]
    assert "missing.ms" in missing["message"] and missing["result"] is None
    assert good["result"]["lens"]["thetaE"] == pytest.approx(LENS["thetaE"], abs=0.01)
    written = Table.read(batch["products"]["sample.ecsv"])
    assert list(written["name"]) == [ODD, "missing", "wrong"]
    assert written["einstein_mass"].mask.tolist() == [False, True, True]
    assert written["log_bayes_factor"][0] == 0 and written["log_bayes_factor"][2] < -50
    assert [row["status"] for row in lenstable(batch)["rows"]] == list(written["status"])

    page = mocks.shown_in_chromium(Path(batch["products"]["index.html"]))
    assert page.index(">wrong<") < page.index(">missing<") < page.index("&lt;b&gt;J0751")
    assert "<b>" not in page and page.count("<img") == 2 and 'href="./wrong.html"' in page

    files = [Path(row["result"]["products"]["lens.json"]) for row in (good, wrong)]
    times = [file.stat().st_mtime_ns for file in files]
    table[2]["fixed"]["q"] = 0.4
    again = lensbatch(table, "fits", **usual)
    assert again["rows"][0] == good and again["rows"][2]["result"]["lens"]["q"] == 0.4
    assert [file.stat().st_mtime_ns == time for file, time in zip(files, times, strict=True)] == [
        True,
        False,
    ]


@pytest.fixture(scope="module")
def runs(originals, tmp_path_factory):
    """Two inversions of one set, behind the true lens and a larger one."""
    from casa_lensmodel import lensinvert

    folder = tmp_path_factory.mktemp("runs")
    vis = shutil.copytree(originals / "lens.ms", folder / "lens.ms")
    usual = {"mask": originals / "lens.mask", "report": False, "savemodel": "none"}
    usual |= {"strength": 40.0, "redshifts": [0.5, 2]}
    lenses = {"true": LENS, "large": LENS | {"thetaE": 1.03 * LENS["thetaE"]}}
    return [lensinvert(vis, folder / name, lens, **usual) for name, lens in lenses.items()]


def saved_as(result, name, **changes):
    content = json.loads(Path(result["products"]["lens.json"]).read_text())
    for key, value in changes.items():
        content[key] = content[key] | value if isinstance(value, dict) else value
    Path(f"{name}.lens.json").write_text(json.dumps(content))
    return f"{name}.lens.json"


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "csv"])
def test_astropy_reads_a_table_back(runs, suffix):
    made = lenstable(runs, f"sample.{suffix}")
    table = Table.read(made["products"]["table"])
    assert list(table["name"]) == ["true", "large"] and not made["warnings"]
    assert list(table["source_flux"]) == [run["source_flux"] for run in runs]
    assert list(table["magnification_error"]) == [run["errors"]["magnification"] for run in runs]
    assert list(table["log_bayes_factor"]) == [0, runs[1]["logevidence"] - runs[0]["logevidence"]]
    if suffix != "csv":
        units = [table[key].unit for key in ("thetaE", "source_flux_error", "einstein_mass", "q")]
        assert units == ["arcsec", "Jy", "solMass", None]


def test_a_name_stays_text_and_the_latex_compiles(runs):
    name = ODD.replace("/", "")
    files = [saved_as(runs[0], name, source_flux=0.0123456, errors={"source_flux": 0.000234})]
    for suffix in ("tex", "csv", "html", "ecsv", "fits"):
        lenstable(
            files, f"sample.{suffix}", columns=["source_flux", "source.brightness_temperature"]
        )
    assert Table.read("sample.csv")["name"][0] == f"'{name}"
    assert Table.read("sample.ecsv")["name"][0] == Table.read("sample.fits")["name"][0] == name
    page = Path("sample.html").read_text()
    assert "<b>" not in page and "12.35 ± 0.23" in page and 'data-unit="mJy"' in page
    assert r"$12.35 \pm 0.23$" in Path("sample.tex").read_text()
    if not (shutil.which("pdflatex") or os.environ.get("LENSMODEL_NEEDS_LATEX")):
        pytest.skip("pdflatex is not on the PATH")
    made = lenstable([*files, saved_as(runs[1], "é \u2032 \u03b1 \u4e2d")], "usual.tex")
    assert codes(made) == ["name_changed"]
    lenstable({ODD: runs[0], "CO": files[0]}, "turned.tex", transpose=True)
    body = r"\begin{document}\input{sample}\input{usual}\input{turned}\end{document}"
    Path("paper.tex").write_text(r"\documentclass{article}" + body)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"inputs": {"spw": "0"}}, "differ in spw"),
        ({"inputs": {"adaptive": True}}, "adaptive"),
        ({"inputs": {"selfcal": "p"}}, "self-calibration"),
        ({"drawing": {"data_power": 1.0}}, "visibilities, flags"),
        ({"inputs": {"offsets": "auto"}}, "does not pay"),
        ({"converged": True, "total_logevidence": 1.0}, "a given one"),
    ],
)
def test_evidences_that_do_not_compare_get_no_bayes_factor(runs, changes, reason):
    made = lenstable([runs[0], saved_as(runs[1], "other", **changes)])
    assert set(codes(made)) == {"evidences_differ"} and reason in made["warnings"][0]["message"]
    assert "log_bayes_factor" not in made["rows"][0]
    factors = [row["log_bayes_factor"] for row in lenstable([*runs, "other.lens.json"])["rows"]]
    assert factors[0] == 0 and factors[1] < 0 and factors[2] is None


def test_named_runs_are_the_columns_of_a_transposed_table(runs):
    other = saved_as(runs[0], "other", magnification=6.4, errors={"magnification": 1.2})
    lenstable({"dust": runs[0], "CO": other}, "t.tex", columns=["magnification"], transpose=True)
    lines = Path("t.tex").read_text().splitlines()
    assert lines[3] == r" &  & dust & CO \\" and lines[6].endswith(r"& $6.4 \pm 1.2$ \\")
    with pytest.raises(InputError, match="transpose is for"):
        lenstable(runs[0], "t.csv", transpose=True)


def test_positions_from_two_origins_come_with_the_shift_between_them(runs):
    origin = Direction.parse(runs[0]["lens"]["origin"], "origin").shifted(0.25, -0.5)
    other = saved_as(runs[0], "other", lens=runs[0]["lens"] | {"origin": str(origin)})
    assert "origins_differ" not in codes(lenstable([runs[0], other], columns=["q"]))
    (warning,) = lenstable([runs[0], other], columns=["source.dra"])["warnings"]
    assert "of other count" in warning["message"]
    assert "add 0.25000 to its dra and -0.50000 to its ddec" in warning["message"]


def test_a_table_replaces_only_its_own_unedited_file(runs):
    pattern = str(Path(runs[0]["products"]["lens.json"]).with_name("*.lens.json"))
    for _ in range(2):
        assert [row["name"] for row in lenstable(pattern, "t.tex")["rows"]] == ["large", "true"]
    Path("t.tex").write_text("mine")
    for given, message in (
        ({"outfile": "t.tex"}, "overwrite=True"),
        ({"outfile": "t.doc"}, "must end in"),
        ({"columns": ["magnifcation"]}, "did you mean 'magnification'"),
        ({"results": "none*.json"}, "no file matches"),
        ({"results": [LENS]}, "not a result"),
    ):
        with pytest.raises(InputError, match=message):
            lenstable(**({"results": runs} | given))
    assert Path("t.tex").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "program"),
    [
        ('{"type": "instance", "class_path": "autolens.lens.tracer.Tracer"}', "PyAutoLens"),
        ("omega 0.3\nstartup 1 0 1\nlens sie 0.5 300.0 0 0 0.35 0 0.02 0\nend_startup\n", "glafic"),
    ],
)
def test_another_programs_model_is_named(text, program):
    Path("model.json").write_text(text)
    with pytest.raises(InputError, match=f"a model of {program}"):
        raytrace("model.json", np.zeros(1), np.zeros(1))


def test_a_name_that_is_like_no_key_gets_no_suggestion():
    with pytest.raises(InputError, match=r"'velocity'\. The known ones"):
        raytrace({"thetaE": 1, "velocity": 1}, np.zeros(1), np.zeros(1))
