"""The choice of who does the independent pieces of work."""

from __future__ import annotations

from casa_lensmodel.base.resources import thread_count
from casa_lensmodel.numerics.parallel.executor import Executor


def make_executor(cluster: str, nthreads: int) -> Executor:
    """Return the executor that `cluster` and `nthreads` ask for. The caller must close it."""
    cores = thread_count(nthreads)
    cluster = cluster.strip()
    if cluster:
        from casa_lensmodel.numerics.parallel.cluster import Cluster

        return Cluster(cluster, cores)
    if cores > 1:
        from casa_lensmodel.numerics.parallel.processes import Processes

        return Processes(cores)
    return Executor()


def make_separate_executor(cluster: str, count: int) -> Executor:
    """Return an executor that works in other processes even on one core, so that one may crash."""
    if cluster.strip():
        return make_executor(cluster, count)
    from casa_lensmodel.numerics.parallel.processes import Processes

    return Processes(count)
