"""The command line."""

import json
from pathlib import Path

import mocks
import pytest

import casa_lensmodel
from casa_lensmodel.command.main import TASKS, main
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.tasks.framework.words import parse_arguments


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("imagename=0751", "0751"),
        ("field=007", "007"),
        ("spw=0:5~60,2", "0:5~60,2"),
        ("vis=[a b.ms, 2.ms]", ["a b.ms", "2.ms"]),
        ("spw=[0:1~2, '0,1', 3]", ["0:1~2", "0,1", "3"]),
        ("fixed={slope: 2, dra: -3mas}", {"slope": 2, "dra": "-3mas"}),
        ("--adaptive=true", True),
        (
            'priors={"q": [0.5, 1], "dra": {mean: 0, sigma: 1e-2}}',
            {"q": [0.5, 1], "dra": {"mean": 0, "sigma": 0.01}},
        ),
        ("redshifts=0.35,3.2", [0.35, 3.2]),
        ("imsize=[64, 32]", [64, 32]),
        ("imsize=64", 64),
        ("cell=1.5mas", "1.5mas"),
        ("cell=0.1", 0.1),
        ("strength=auto", "auto"),
        ("stride=2", 2),
        ("lens=a.lens.json", "a.lens.json"),
        ("fixed={a: exit(1)}", {"a": "exit(1)"}),
    ],
)
def test_values(word, value):
    (found,) = parse_arguments(Description.read("lensfit"), [word]).values()
    assert found == value and type(found) is type(value)


def test_a_task_prints_only_its_result(vis, originals, invert, python):
    done = python(
        "-m",
        "casa_lensmodel",
        "lensinvert",
        f"vis={vis}",
        "imagename=shell",
        f"lens={mocks.LENS}",
        f"mask={originals / 'lens.mask'}",
        "strength=40",
        "report=false",
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["logevidence"] == pytest.approx(invert(vis)["logevidence"])
    assert main(["export", "shell.lens.json", "ds9", "curves.reg"]) == 0
    assert "polygon" in Path("curves.reg").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("lensfit", "needs name=value"),
        ("lensfit a.ms", "not name=value"),
        ("lensfit viz=a.ms", "did you mean 'vis'"),
        ("lensfit vis=a.ms imagename=a", "does not exist"),
        ("lensfit vis=a.ms fixed={slope:2", "close its brackets"),
        ("lensfit seed=one", "whole number"),
        ("lensfit fixed=q:1 fixed=slope:2", "twice"),
        ("export no.json crtf a", "cannot read"),
        ("demo .", "exists"),
        ("lensinvert vis=a.ms lens={gamma:2}", "did you mean 'slope'"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, message):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("outcome", "code"),
    [({"converged": False}, 3), (OSError("full"), 1), (KeyboardInterrupt(), 130)],
)
def test_other_exit_codes(monkeypatch, outcome, code):
    def task(**_):
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    monkeypatch.setattr(casa_lensmodel, "lensfit", task)
    assert main(["lensfit", "vis=a.ms"]) == code


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert set(TASKS) < set(capsys.readouterr().out.split())
    assert main(["lensnoise", "--help"]) == 0
    assert "timebin = '20min'" in capsys.readouterr().out


def test_the_doctor(capsys, monkeypatch):
    assert main(["doctor"]) == 0
    states = {
        line[:16].strip(): line[17:23].strip() for line in capsys.readouterr().out.splitlines()
    }
    assert states["CASA"] == states["ducc0 and scipy"] == "works"
    assert states["PETSc"] == ("works" if mocks.HAS_PETSC else "absent")
    monkeypatch.setattr("ducc0.nufft.nu2u", None)
    assert main(["doctor"]) == 1
    assert "BROKEN" in capsys.readouterr().out
