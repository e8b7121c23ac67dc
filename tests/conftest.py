"""Fixtures, and a CASA set-up that downloads nothing."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest
from astropy.utils import iers

ROOT = Path(__file__).resolve().parents[1]
# For a test of both sources. The quick tests have time for only the mesh.
SOURCE_MODELS = ["mesh", pytest.param("auto", marks=pytest.mark.slow)]
# The tests of the numerics also run where CASA is not installed.
HAS_CASA = importlib.util.find_spec("casadata") is not None
_SETTINGS = tempfile.TemporaryDirectory(prefix="lensmodel-tests-")
SITE_CONFIG = Path(_SETTINGS.name) / "casasiteconfig.py"
if HAS_CASA:
    import casadata

    SITE_CONFIG.write_text(
        f"measurespath = {casadata.datapath!r}\ndatapath = [measurespath]\n"
        "measures_auto_update = data_auto_update = False\n"
        f"logfile = {str(SITE_CONFIG.with_name('casa.log'))!r}\n"
    )
os.environ["CASASITECONFIG"] = str(SITE_CONFIG)
os.environ["LENSMODEL_CACHE"] = str(SITE_CONFIG.with_name("cache"))
iers.conf.auto_download = False


def pytest_configure(config):
    """Only `-m gpu` sees a GPU. Its rounding varies, and other tests compare runs to the bit."""
    if not config.option.markexpr.startswith("gpu"):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


@pytest.fixture(scope="session", autouse=True)
def _no_downloads():
    """The user's own configuration is read after the site's, and could turn them back on."""
    if HAS_CASA and importlib.util.find_spec("casaconfig"):
        from casaconfig import config

        config.measures_auto_update = config.data_auto_update = False


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, which its children then inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _share_of_the_cores():
    """Tests that run side by side share the cores, so that a default `nthreads` starts no more
    processes than can work. The tests of parallel work ask for theirs.
    """
    from casa_lensmodel.base.resources import thread_count

    sharers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    share = range(max(thread_count(0) // sharers, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: share, raising=False)
        yield


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def casa():
    """The casatasks module."""
    from casa_lensmodel.casa.startup import tasks

    return tasks()


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("LENSMODEL_SHARED", ROOT.parent / "shared"))
    if not (folder / "mocks").is_dir():
        message = "the shared mocks and data are absent; LENSMODEL_SHARED names their folder"
        if os.environ.get("LENSMODEL_NEEDS_SHARED"):
            pytest.fail(message)
        pytest.skip(message)
    return folder.resolve()


@pytest.fixture
def unpack(shared, tmp_path):
    def unpacked(name):
        with tarfile.open(next(shared.glob(f"data/*/{name}.ms.tar.gz"))) as archive:
            archive.extractall(
                tmp_path, **({"filter": "tar"} if hasattr(tarfile, "tar_filter") else {})
            )
        return tmp_path / f"{name}.ms"

    return unpacked


@pytest.fixture(scope="session")
def python():
    """Runs Python in a new process that imports this checkout."""

    def run(*arguments, stdin=None, timeout=400, **environment):
        paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            input=stdin,
            capture_output=True,
            text=True,
            timeout=timeout,
            env=os.environ | {"PYTHONPATH": paths} | environment,
        )

    return run


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    """A folder with lens.ms, of one field and two windows, and lens.mask. Not to be changed."""
    import mocks

    from casa_lensmodel import lensmask

    folder = tmp_path_factory.mktemp("originals")
    mocks.write_ms(folder / "lens.ms")
    lensmask(vis=folder / "lens.ms", imagename=folder / "lens", cell=0.14, padding=1)
    return folder


@pytest.fixture
def vis(originals, tmp_path):
    return Path(shutil.copytree(originals / "lens.ms", tmp_path / "lens.ms"))


@pytest.fixture(scope="session")
def _rapid(tmp_path_factory):
    import mocks

    return mocks.rapid_ms(tmp_path_factory.mktemp("rapid") / "rapid.ms")


@pytest.fixture
def rapid(_rapid, tmp_path):
    """A set whose noise can be measured with no pooling."""
    return Path(shutil.copytree(_rapid, tmp_path / "rapid set.ms"))


@pytest.fixture
def invert(originals, tmp_path):
    """A quick lensinvert, with the mesh and at the true lens unless told otherwise."""
    import mocks

    from casa_lensmodel import lensinvert

    usual = {"imagename": tmp_path / "out", "lens": mocks.LENS, "strength": 40.0}
    usual |= {"mask": originals / "lens.mask", "report": False, "sourcemodel": "mesh"}
    return lambda vis, **more: lensinvert(vis=vis, **(usual | more))
