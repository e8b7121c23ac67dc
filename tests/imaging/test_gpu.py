"""The GPU's kernels and their driver: through a shim, and on a device if there is one."""

import importlib
import inspect
import itertools
import multiprocessing
import os
import re
import runpy
import shutil
import sys
from dataclasses import replace
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cupy_shim import Device, SparseMatrix, signatures
from mocks import ARCSEC, LENS, array_data, fourier_sum
from scipy import sparse, spatial

from casa_lensmodel import InputError, LensProblem
from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Chunk, Compressed, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution
from casa_lensmodel.imaging.gpu import factor, guard, kernels, race, transforms
from casa_lensmodel.imaging.gpu.transforms import DeviceConvolution, DeviceGridder
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import DuccGridder
from casa_lensmodel.likelihood import device as device_solves
from casa_lensmodel.likelihood import logdet
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent
from casa_lensmodel.numerics.sparse.cholesky import Pattern

# In CI, a missing tool must fail these tests and not skip them.
REQUIRED = bool(os.environ.get("LENSMODEL_NEEDS_CUPY"))
PROGRAMS = [transforms.PROGRAM, kernels.Program("factor.cu", {"ROW": 8, "TILE": 32})]
KERNELS = {
    "transforms.cu": {"grid", "degrid"},
    "factor.cu": {"invert_fronts", "forward", "backward"},
}
GRIDS = [Grid((32, 32), 0.1, (16, 16)), Grid((31, 40), 0.3, (12.4, 23)), Grid((3, 2), 0.2, (1, 0))]


@pytest.fixture
def shim(monkeypatch):
    """Makes a stand-in for the device, which the product then finds."""
    if not (REQUIRED or shutil.which("g++")):
        pytest.skip("the shim needs g++")

    def install(**settings):
        device = Device(**settings)
        monkeypatch.setattr(guard, "find_device", lambda: (device, ""))
        monkeypatch.setitem(
            sys.modules, "cupyx.scipy.sparse", SimpleNamespace(csr_matrix=SparseMatrix)
        )
        return device

    return install


@pytest.fixture(params=["shim", pytest.param("device", marks=pytest.mark.gpu)])
def cupy(request):
    if request.param == "shim":
        return request.getfixturevalue("shim")()
    module, reason = guard.find_device()
    return module or pytest.skip(f"this needs a device, and -m gpu: {reason}")


@pytest.fixture(autouse=True)
def _few_probes(monkeypatch):
    """The shim is slow, so these small meshes take only as many probes as a large one."""
    monkeypatch.setattr(logdet, "LOGDET", replace(logdet.LOGDET, probes_by_vertices=()))


@pytest.fixture
def real_cupy():
    return importlib.import_module("cupy") if REQUIRED else pytest.importorskip("cupy")


@pytest.mark.parametrize("grid", GRIDS)
def test_both_directions_are_the_direct_sums_and_adjoint(cupy, grid):
    uv, vis, *_ = array_data(700)
    uv[:2] = [[0, 0], [-1e-30, 0.25 / (grid.cell_arcsec * ARCSEC)]]
    gridder, image = DeviceGridder(cupy), np.random.default_rng(1).random(grid.shape)
    dirty, model = gridder.to_image(uv, vis, grid), gridder.to_visibilities(uv, image, grid)
    direct = (vis @ np.exp(-2j * np.pi * ARCSEC * uv @ grid.all_positions().T)).real
    assert np.abs(dirty.ravel() - direct).max() < 1e-6 * np.abs(direct).max()
    direct = fourier_sum(uv, grid.all_positions(), image.ravel())
    assert np.abs(model - direct).max() < 1e-6 * image.sum()
    assert np.vdot(model, vis).real == pytest.approx(np.vdot(image, dirty), rel=1e-11)
    assert gridder.to_visibilities(uv[:0], image, grid).shape == (0,)


def test_the_convolution_is_that_of_the_cpu(cupy):
    uv, vis, _, mask, cell = array_data()
    chunk = Chunk(uv, vis, np.ones(len(uv)), Sums(len(uv)))
    host = cpu_convolution(compress([chunk], Grid(mask.shape, cell, (0, 0)), DuccGridder()), mask)
    columns = np.random.default_rng(0).normal(size=(mask.sum(), 5))
    for values in (columns, columns[:, 0], columns.astype(np.float32)):
        single, exact = values.dtype == np.float32, 2 * host.matrix @ values - 700 * values
        found = DeviceConvolution(cupy, host)(values, 2.0, 700.0)
        assert found.dtype == values.dtype
        assert np.abs(found - exact).max() < (1e-5 if single else 1e-12) * np.abs(exact).max()


def test_pieces_fit_a_small_memory_and_threads_take_several_turns(shim, monkeypatch):
    monkeypatch.setattr(kernels, "_MOST_BLOCKS", 2)
    (uv, vis, *_), grid, device = array_data(30_000), GRIDS[0], shim(memory=3e5)
    gridder, image = DeviceGridder(device), np.random.default_rng(1).random(grid.shape)
    for name, values in (("to_image", vis), ("to_visibilities", image)):
        found, exact = (getattr(each, name)(uv, values, grid) for each in (gridder, DuccGridder()))
        assert np.abs(found - exact).max() < 1e-6 * np.abs(exact).max()
    assert min(device.launches.count("grid"), device.launches.count("degrid")) > 3


@pytest.mark.parametrize(("size", "ncolumns"), [(5, 1), (1500, 1), (1500, 7)])
def test_the_factor_solves_as_a_dense_matrix_does(cupy, monkeypatch, size, ncolumns):
    monkeypatch.setattr(kernels, "_MOST_BLOCKS", 2)
    random = np.random.default_rng(size)
    points, rhs = random.random((size, 2)), random.normal(size=(size, ncolumns))
    triangles = spatial.Delaunay(points).simplices
    root = sparse.csr_matrix(
        (random.normal(size=triangles.size), triangles.ravel(), range(0, triangles.size + 1, 3))
    )
    matrix = root.T @ root + 0.01 * sparse.identity(size)
    levels = Pattern([sparse.triu(matrix, format="csr")], points).factor([1.0]).levels()
    found = cupy.asnumpy(factor.DeviceFactor(cupy, levels).solve(cupy.asarray(rhs)))
    exact = np.linalg.solve(matrix.toarray(), rhs)
    assert np.abs(found - exact).max() < 1e-11 * np.abs(exact).max()


def test_a_whole_task_agrees_with_ducc0(cupy, vis, invert):
    found, usual = (
        invert(vis, nufft="gpu", logdet="corrected", nthreads=2),
        invert(vis, nufft="ducc0", logdet="corrected"),
    )
    assert (found["backends"]["nufft"], usual["backends"]["nufft"]) == ("gpu", "ducc0")
    assert found["backends"]["fft"] == "gpu" != usual["backends"]["fft"]
    assert found["backends"]["solver"] == "gpu" != usual["backends"]["solver"]
    assert found["warnings"] == usual["warnings"]
    assert found["logevidence"] == pytest.approx(usual["logevidence"], abs=0.05)
    assert found["magnification"] == pytest.approx(usual["magnification"], rel=1e-4)
    if isinstance(cupy, Device):
        assert cupy.transforms.count("irfft2") > 10
        assert len(cupy.threads) == 1


@pytest.mark.parametrize(("stride", "strength"), [(1, 4.0), (1, 1e6), (2, 40.0)])
def test_a_solve_stays_on_the_device_and_is_that_of_the_cpu(cupy, stride, strength):
    options = {"logdet": "corrected", "stride": stride, "nthreads": 1}
    on_device, on_cpu = (
        LensProblem.from_arrays(*array_data(), nufft=nufft, **options) for nufft in ("gpu", "ducc0")
    )
    found, usual = on_device.invert(LENS, strength), on_cpu.invert(LENS, strength)
    assert on_device._inverter.solver_name == "gpu"
    assert found.logevidence == pytest.approx(usual.logevidence, abs=0.05)
    assert np.abs(found.brightness - usual.brightness).max() < 1e-3 * usual.brightness.max()
    if isinstance(cupy, Device):
        cupy.downloads.clear()
        on_device.invert(LENS, strength)
        # These are the check of the factor, the source, and the convolution for its chi2.
        assert sum(len(shape) == 2 for shape in cupy.downloads) == 3


def test_the_device_applies_primary_beams_and_unlensed_light(cupy):
    plain = inverter_from_arrays(*array_data(), nufft="ducc0", logdet="corrected")
    ramp = np.linspace(0.5, 1, plain.mask.size).reshape(plain.mask.shape)
    mosaic = Compressed.through([(plain.data, ramp), (plain.data, ramp[::-1])])
    point = UnlensedComponent(1.4, -0.3, flux=1e-3)
    light = UnlensedLight(mosaic, plain.mask, [point], fit_beam(mosaic))
    on_device, on_cpu = (
        Inverter(light.data, plain.mask, replace(plain.options, nufft=nufft), light=light)
        for nufft in ("gpu", "ducc0")
    )
    found, usual = on_device.invert(Lens(**LENS), 40.0), on_cpu.invert(Lens(**LENS), 40.0)
    assert on_device.solver_name == "gpu"
    assert found.logevidence == pytest.approx(usual.logevidence, abs=0.05)


def test_a_device_that_solves_wrongly_is_a_warning(shim):
    options = {"logdet": "preconditioner", "nthreads": 1}
    right = LensProblem.from_arrays(*array_data(), nufft="ducc0", **options).invert(LENS, 40.0)
    shim(edit=lambda code: code.replace("= -sum;", "= -1.001 * sum;"))
    problem = LensProblem.from_arrays(*array_data(), nufft="gpu", **options)
    with pytest.warns(UserWarning, match="a solve differs"):
        found = problem.invert(LENS, 40.0)
    assert found.logevidence == pytest.approx(right.logevidence, abs=0.05)


@pytest.mark.parametrize("is_faster", [True, False])
def test_auto_gives_the_work_to_the_faster_side(shim, monkeypatch, is_faster):
    options = {"logdet": "preconditioner", "nthreads": 1}
    right = LensProblem.from_arrays(*array_data(), nufft="ducc0", **options).invert(LENS, 40.0)
    device = shim()
    seconds = itertools.cycle([1.0, 2.0] if is_faster else [2.0, 1.0])  # The device is timed first.
    monkeypatch.setattr(race, "_seconds", lambda work: next(seconds))
    problem = LensProblem.from_arrays(*array_data(), **options)
    for _ in range(4):  # A few solves are not worth a timing.
        problem.invert(LENS, 40.0)
    assert problem._inverter.solver_name != "gpu"
    problem.invert(LENS, 40.0)
    before = len(device.transforms)
    assert problem.invert(LENS, 40.0).logevidence == pytest.approx(right.logevidence, abs=0.05)
    assert (len(device.transforms) > before) == is_faster
    assert (problem._inverter.gridder.name == "gpu") == is_faster
    assert (problem._inverter.term.fft_name == "gpu") == is_faster
    assert (problem._inverter.solver_name == "gpu") == is_faster


def test_work_that_arrives_during_a_timing_is_not_timed_again():
    contest, answers = race.Race(always=False), []

    def on_device():
        answers.append(contest.device_wins("work", pytest.fail, pytest.fail))
        return "done"

    contest.device_wins("work", on_device, lambda: None)
    assert answers == [False, False]


def test_a_timing_that_the_device_cannot_finish_is_tried_again(monkeypatch):
    seconds = iter([1.0, 2.0])
    monkeypatch.setattr(race, "_seconds", lambda work: next(seconds))
    contest = race.Race(always=False)
    assert not contest.device_wins("work", lambda: None, pytest.fail)
    assert contest.device_wins("work", lambda: "done", lambda: None)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_process_has_a_thread_for_the_device_too(shim):
    shim()
    problem = LensProblem.from_arrays(*array_data(), nufft="gpu", nthreads=1)
    child = multiprocessing.get_context("fork").Process(target=problem.invert, args=(LENS, 40.0))
    problem.invert(LENS, 40.0)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_the_benchmark_passes_a_sound_device_and_fails_a_faulty_one(shim, capsys):
    main = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "gpu.py"))["main"]
    small = ["--pixels", "150", "--visibilities", "500", "--repeats", "1"]
    shim()
    assert main(small) == 0
    assert "an evidence" in capsys.readouterr().out
    shim(edit=lambda code: code.replace("= imaginary;", "= NAN;"))
    with pytest.warns(UserWarning, match="The GPU failed"):
        assert main(small) == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            {"edit": lambda code: code.replace("real = down[i]", "real = 1.001 * down[i]")},
            "differs",
        ),
        ({"edit": lambda code: code.replace("= imaginary;", "= NAN;")}, "differs"),
        ({"edit": lambda code: code + "no program"}, "CalledProcessError"),
        ({"memory": 4e5}, "memory ran out"),
    ],
)
def test_a_faulty_device_is_a_warning_and_ducc0_takes_over(shim, settings, cause):
    right = LensProblem.from_arrays(*array_data(), nufft="ducc0").invert(LENS, 40.0)
    shim(**settings)
    with pytest.warns(UserWarning, match=f"The GPU failed.*{cause}"):
        problem = LensProblem.from_arrays(*array_data(), nufft="gpu")
    assert problem.invert(LENS, 40.0).logevidence == pytest.approx(right.logevidence, abs=0.05)


def test_memory_that_runs_out_later_is_a_warning_too(shim, vis, invert):
    device = shim()
    problem = LensProblem.from_arrays(*array_data(), nufft="gpu")
    before, device.memory = problem.invert(LENS, 40.0).logevidence, 0
    with pytest.warns(UserWarning, match="memory ran out"):
        assert problem.invert(LENS, 40.0).logevidence == pytest.approx(before, abs=0.01)
    result = invert(vis)
    assert result["backends"]["nufft"] == "ducc0"
    assert "gpu_fallback" in [each["code"] for each in result["warnings"]]


def test_without_a_device_gpu_is_refused_and_auto_is_ducc0(vis, invert):
    if guard.find_device()[0]:
        pytest.skip("this machine has a device")
    with pytest.raises(InputError, match=r"nufft='gpu' cannot be used: (CuPy|CUDA).*'ducc0'"):
        invert(vis, nufft="gpu")
    assert invert(vis)["backends"]["nufft"] == "ducc0"


@pytest.mark.parametrize("architecture", ["compute_60", "compute_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("cuda", PROGRAMS, ids=lambda cuda: cuda.filename)
def test_nvrtc_compiles_the_kernels(real_cupy, cuda, architecture):
    nvrtc = real_cupy.cuda.nvrtc
    if architecture == "compute_60" and nvrtc.getVersion()[0] >= 13:
        pytest.skip("CUDA 13 begins at compute capability 7.5")
    program = nvrtc.createProgram(cuda.source, cuda.filename, [], [])
    nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}"])
    assert cuda.filename not in nvrtc.getProgramLog(program)
    entries = re.findall(r"\.entry (\w+)\(", nvrtc.getPTX(program).decode())
    assert len(entries) > 1 and set(entries) == set(signatures(cuda.source))
    assert set(entries) == KERNELS[cuda.filename]
    nvrtc.destroyProgram(program)


def test_cupy_has_what_the_driver_calls(real_cupy):
    source = "".join(map(inspect.getsource, (transforms, guard, factor, kernels, device_solves)))
    names = set(re.findall(r"cupy\.([\w.]+)\(", source))
    assert len(names) > 10
    for name in names:
        assert callable(reduce(getattr, name.split("."), real_cupy))
    for name in ("fft2", "ifft2", "rfft2", "irfft2"):
        parameters = inspect.signature(getattr(real_cupy.fft, name)).parameters
        assert {"s", "norm"} < set(parameters) and parameters["axes"].default == (-2, -1)
    matrix = importlib.import_module("cupyx.scipy.sparse").csr_matrix
    assert matrix.T and matrix.__matmul__
    assert issubclass(real_cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(real_cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert real_cupy.cuda.MemoryPool.free_bytes and real_cupy.RawModule.get_function
