"""What we assume of the machine, and of the libraries that share the process."""

import configparser
import math
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from mocks import HAS_PETSC
from packaging.requirements import Requirement

from casa_lensmodel import InputError
from casa_lensmodel.base import cgroups, resources

GB = 10**9
UNLIMITED = 9223372036854771712
TASK = "slurm/job_7/step_0/task_0"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out the kernel's files for a process in a tree of control groups."""
    tree = tmp_path / "control groups"

    def lay_out(membership, filesystem, files, root="/"):
        escaped = str(tree).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(f"9:name=systemd:/other\n{membership}\n")
        (tmp_path / "mountinfo").write_text(
            "21 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
            f"30 21 0:26 {root} {escaped} rw,nosuid shared:4 - {filesystem}\n"
        )
        for name, content in files.items():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            (tree / name).write_text(f"{content}\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    return lay_out


def test_a_jobs_memory_is_limited_by_an_ancestor_in_version_2(machine):
    files = {
        f"{TASK}/memory.max": "max",
        f"{TASK}/memory.current": GB // 10,
        "slurm/job_7/step_0/memory.max": 3 * GB,
        "slurm/job_7/step_0/memory.current": GB // 10,
        "slurm/job_7/memory.max": 4 * GB,
        "slurm/job_7/memory.high": "max",
        "slurm/job_7/memory.current": 4 * GB,
        "slurm/job_7/memory.stat": f"anon {3 * GB}\nactive_file {GB // 4}\ninactive_file {GB // 4}",
    }
    machine(f"0::/{TASK}", "cgroup2 cgroup2 rw", files)
    assert resources.available_memory() == GB // 2
    with pytest.raises(InputError, match=r"0\.5 GB are available"):
        resources.require_memory(GB, "a source", "use a larger stride")


def test_a_jobs_memory_is_limited_by_an_ancestor_in_version_1(machine):
    files = {
        f"{TASK}/memory.limit_in_bytes": UNLIMITED,
        f"{TASK}/memory.usage_in_bytes": GB // 10,
        "slurm/job_7/memory.limit_in_bytes": 2 * GB,
        "slurm/job_7/memory.usage_in_bytes": 2 * GB,
        "slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB // 4}",
    }
    machine(f"4:memory:/{TASK}\n0::/", "cgroup cgroup rw,memory", files)
    assert cgroups.memory_left() == GB // 4


def test_a_container_sees_only_its_own_branch(machine):
    files = {
        "memory.limit_in_bytes": UNLIMITED,
        "memory.usage_in_bytes": GB,
        "memory.stat": f"hierarchical_memory_limit {3 * GB}",
    }
    machine("4:memory:/docker/abc", "cgroup cgroup rw,memory", files, root="/docker/abc")
    assert cgroups.memory_left() == 2 * GB


@pytest.mark.parametrize(
    ("membership", "filesystem", "files"),
    [
        (
            f"0::/{TASK}",
            "cgroup2 cgroup2 rw",
            {f"{TASK}/cpu.max": "max 100000", "slurm/cpu.max": "250000 100000"},
        ),
        (
            f"2:cpu,cpuacct:/{TASK}",
            "cgroup cgroup rw,cpu,cpuacct",
            {
                f"{TASK}/cpu.cfs_quota_us": -1,
                f"{TASK}/cpu.cfs_period_us": 100000,
                "slurm/cpu.cfs_quota_us": 125000,
                "slurm/cpu.cfs_period_us": 50000,
            },
        ),
    ],
)
def test_a_quota_of_time_limits_the_cores(machine, monkeypatch, membership, filesystem, files):
    machine(membership, filesystem, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (resources.thread_count(0), resources.thread_count(8)) == (3, 8)


def test_without_control_groups_there_is_no_limit(machine):
    assert cgroups.memory_left() == cgroups.cpu_quota() == math.inf


def test_the_transforms_get_nthreads_whatever_the_environment_says(python):
    done = python(
        "-c",
        "import ducc0\n"
        "from casa_lensmodel.imaging.backends import choose_gridder\n"
        "choose_gridder('ducc0', 3).alone()\n"
        "print(ducc0.misc.thread_pool_size())",
        OMP_NUM_THREADS="1",
    )
    assert done.stdout.strip() == "3", done.stderr


def test_a_worker_is_not_restarted_for_holding_much_memory():
    from casa_lensmodel.numerics.parallel.processes import Worker

    def leak_limit():
        from loky import process_executor

        return process_executor._MAX_MEMORY_LEAK_SIZE

    worker = Worker()
    try:
        assert worker.pool.submit(leak_limit).result() >= 1e15
    finally:
        worker.kill()


# It does to signals what PETSc does, for the environments that lack PETSc.
_GREEDY_PETSC = """
import ctypes, signal
libc = ctypes.CDLL(None)
for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
    libc.signal(int(number), libc.abort)
ScalarType = float
"""


def test_petsc_leaves_the_signals_of_the_process_alone(python):
    if not HAS_PETSC:
        Path("petsc4py").mkdir()
        Path("petsc4py/PETSc.py").write_text(_GREEDY_PETSC)
    done = python(
        "-c",
        "import signal\n"
        "from casa_lensmodel.likelihood.solvers import choose_solver\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('handled'))\n"
        "signal.signal(signal.SIGHUP, signal.SIG_IGN)\n"
        "print(choose_solver('auto').name)\n"
        "for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):\n"
        "    signal.raise_signal(number)",
    )
    assert (done.returncode, done.stdout.split()) == (0, ["petsc", "handled"]), done.stderr


def test_numba_has_an_upper_bound():
    """We use its internals, so a release that the tests have not seen must not be installed."""
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    requirements = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    (allowed,) = (each.specifier for each in requirements if each.name == "numba")
    assert version("numba") in allowed and "0.999" not in allowed
