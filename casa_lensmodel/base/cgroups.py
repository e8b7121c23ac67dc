"""The limits that Linux's control groups put on this process, as in a container or a SLURM job.

Groups are nested, and the limit of each holds for all that lies below it. SLURM, for example,
limits the job's group and runs the process two or three levels further down. So every ancestor is
read, in both versions of the interface.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_left() -> float:
    """Return the bytes that the tightest group still allows, or infinity if none has a limit.

    The other processes of a group use up its limit too. Cached files do not, since the kernel drops
    them when the memory is needed.
    """
    left = math.inf
    for group in _groups("memory"):
        statistics = _statistics(group / "memory.stat")
        if (group / "memory.limit_in_bytes").exists():
            limits = _numbers(group / "memory.limit_in_bytes")
            # This is the only trace of the ancestors that a container hides.
            limits.append(statistics.get("hierarchical_memory_limit", math.inf))
            charged = sum(_numbers(group / "memory.usage_in_bytes"))
            caches = ["total_active_file", "total_inactive_file"]
        else:
            limits = _numbers(group / "memory.max") + _numbers(group / "memory.high")
            charged = sum(_numbers(group / "memory.current"))
            caches = ["active_file", "inactive_file", "slab_reclaimable"]
        used = max(charged - sum(statistics.get(name, 0) for name in caches), 0)
        left = min(left, min(limits, default=math.inf) - used)
    return max(left, 0.0)


def cpu_quota() -> float:
    """Return the cores' worth of time that the tightest group allows, or infinity."""
    cores = math.inf
    for group in _groups("cpu"):
        numbers = _numbers(group / "cpu.max")
        if not numbers:
            numbers = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quota, period = numbers
            cores = min(cores, quota / period)
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group for `controller`, and those of its ancestors."""
    memberships = {}
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            memberships["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            memberships["cgroup"] = PurePosixPath(path)
    for line in _text(PROCESS / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind, *_, options = filesystem.split(" ")
        if kind not in memberships or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container mounts only its own branch of the tree, which starts at `root`.
        root, folder = map(_unescaped, mount.split(" ")[3:5])
        if memberships[kind].is_relative_to(root):
            own = memberships[kind].relative_to(root)
            yield from (folder / Path(group) for group in (own, *own.parents))


def _unescaped(field: str) -> str:
    """Undo the octal escapes with which the list of mounts writes spaces."""
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), field)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(path: Path) -> list[float]:
    """Return a file's whole numbers. That leaves out "max" and -1, which both mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _statistics(path: Path) -> dict[str, float]:
    return {name: int(value) for name, value in re.findall(r"(?m)^(\w+) (\d+)$", _text(path))}
