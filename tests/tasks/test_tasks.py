"""The tasks as CASA tasks: their descriptions, the shell, the log and the configuration."""

import dataclasses
import inspect
import os
import pickle
import sys
from pathlib import Path

import pytest
from conftest import ROOT
from mocks import LENS

import casa_lensmodel
from casa_lensmodel import InputError, lensinvert
from casa_lensmodel.base import cgroups
from casa_lensmodel.likelihood.options import CHOICES, Options
from casa_lensmodel.tasks.framework.description import Description
from casa_lensmodel.tasks.framework.shell import read_inputs

NAMES = sorted(path.stem for path in (ROOT / "xml").glob("*.xml"))


@pytest.mark.parametrize("name", NAMES)
def test_each_description_is_a_task_with_help(name):
    task, description = getattr(casa_lensmodel, name), Description.read(name)
    defaults = {key: each.default for key, each in inspect.signature(task).parameters.items()}
    description.check(defaults)
    assert all(f"\n{key} = {value!r}\n" in task.__doc__ for key, value in defaults.items())
    assert repr(pickle.loads(pickle.dumps(task))) == repr(task)


def test_what_tasks_share_is_the_same_in_each():
    mask, invert, fit = (Description.read(f"lens{n}").parameters for n in ("mask", "invert", "fit"))
    # lensinvert holds the lens, so its help for these names only the keys of the source.
    for key in ("fixed", "priors"):
        fit[key] = dataclasses.replace(
            fit[key], summary=invert[key].summary, details=invert[key].details
        )
    assert all(fit[key] == each for key, each in invert.items() if key != "lens")
    assert all(mask[key] == invert[key] for key in mask.keys() & invert.keys())
    assert all(invert[field.name].default == field.default for field in dataclasses.fields(Options))
    assert all(tuple(invert[key].choices) == allowed for key, allowed in CHOICES.items())


def test_in_a_real_casashell(vis, originals, python):
    script = f"""
from casa_lensmodel import lensfit, lensinvert, lensmask
taskhelp()
help(lensfit)
default(lensmask)
inp()
print("BRIGGS"); weighting = "briggs"; nsigma = "five"
inp()
print("INVERT"); default(lensinvert)
vis = {str(vis)!r}; imagename = "shell"; lens = {LENS!r}
mask = {str(originals / "lens.mask")!r}; strength = 3000
tput(lensinvert, "kept.txt")
print("FIRST", go()["strength"])
default(lensinvert); print("RESET", strength, repr(vis))
tget(lensinvert); print("LAST", strength, lens["q"])
_ = lensinvert(vis, "direct", lens, mask=mask, strength=2000)
tget(lensinvert); print("CALLED", strength, imagename)
tget(lensinvert, "kept.txt"); print("KEPT", strength, imagename)
exit()
"""
    flags = (
        "--nogui",
        "--agg",
        "--no-auto-update",
        "--logfile",
        "shell.log",
        "--cachedir",
        "cache",
    )
    done = python("-m", "casashell", *flags, stdin=script, HOME=str(vis.parent))
    first, second = done.stdout.split("INVERT")[0].split("BRIGGS")
    assert "lensmask : Choose the grid" in first, done.stdout + done.stderr
    assert "lensfit ---- Fit a lens" in first
    assert "nsigma         = 5.0" in first
    assert "   robust " not in first
    assert "   robust      = 0.5" in second
    assert "INVALID: give a number" in second
    for line in (
        "FIRST 3000.0",
        "RESET auto ''",
        "LAST 3000 0.7",
        "CALLED 2000 direct",
        "KEPT 3000 shell",
    ):
        assert line in done.stdout
    log = Path("shell.log").read_text()
    assert log.count("Begin Task: lensinvert") == log.count("End Task: lensinvert") == 2
    assert "Solving by conjugate gradients on" in log


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's packages lie elsewhere")
@pytest.mark.parametrize("user_site", [True, False])
def test_casashell_keeps_the_users_packages_only_as_the_manual_says(user_site, python, tmp_path):
    packages = tmp_path / ".local/lib/python3/site-packages"
    packages.mkdir(parents=True)
    (packages / "casa_lensmodel").symlink_to(ROOT / "casa_lensmodel")
    (settings := tmp_path / ".casa").mkdir()
    (settings / "config.py").write_text("user_site = True\n" if user_site else "")
    done = python(
        *("-m", "casashell", "--nogui", "--agg", "--nologfile"),
        stdin="import casa_lensmodel; print('FOUND', casa_lensmodel.__file__)\nexit()\n",
        HOME=str(tmp_path),
        PYTHONPATH=str(packages),
    )
    assert "CASA <" in done.stdout, done.stderr
    assert (f"FOUND {packages}" in done.stdout) == user_site


def test_a_casa_that_needs_another_openssl_is_named(python, tmp_path):
    Path("casatools.py").write_text("raise ImportError('version OPENSSL_3.0.1 not found')")
    done = python("-c", "from casa_lensmodel.casa.startup import tools; tools()")
    assert "does not load with the system's OpenSSL" in done.stderr


def test_a_task_runs_without_what_only_linux_has(vis, invert, monkeypatch, tmp_path):
    for name in ("sched_getaffinity", "posix_fallocate"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path / "no proc")
    result = invert(vis)
    assert result["chi2"] / result["ndata"] == pytest.approx(1, abs=0.05)


def test_a_script_leaves_no_last_file_and_needs_arguments(vis, invert):
    invert(vis)
    assert not list(Path().glob("*.last"))
    with pytest.raises(InputError, match="vis='' is not a Measurement Set"):
        lensinvert()


@pytest.mark.parametrize("line", ["vis = open('made', 'w')", "import os", "vsi = 'a.ms'", "vis = "])
def test_a_last_file_is_never_run(line):
    Path("a.last").write_text(line)
    with pytest.raises(InputError):
        read_inputs(Path("a.last"), ["vis"])
    assert not Path("made").exists()


def test_casadata_is_found_without_changing_the_users_configuration(vis, python, tmp_path):
    (home := tmp_path / "home").mkdir()
    (site := tmp_path / "site.py").write_text("measures_auto_update = data_auto_update = False\n")
    code = f"from casa_lensmodel import lensmask; print(lensmask({str(vis)!r}, 'out')['npixels'])"
    done = python("-c", code, HOME=str(home), CASASITECONFIG=str(site))
    assert int(done.stdout.split()[-1]) > 100, done.stderr
    assert not [path for path in home.glob(".casa/**/*") if path.is_file()]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_demo(python):
    done = python("-m", "casa_lensmodel", "demo")
    assert done.returncode == 0, done.stderr
    assert "SEVERE" not in done.stdout + done.stderr
    rows = [line.split() for line in done.stdout.splitlines()]
    table = [[float(word) for word in row[1:]] for row in rows if len(row) == 4]
    assert len(table) == 9
    assert all(abs(found - truth) < 4 * error + 0.001 for truth, found, error in table)
