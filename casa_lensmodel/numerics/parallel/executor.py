"""Who does independent pieces of work: this process, others beside it, or a cluster.

A piece gives the same answer wherever it runs, and answers come in the order of the pieces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from casa_lensmodel.base.resources import thread_count


@dataclass(frozen=True)
class WorkerState:
    """Something large that many pieces need. Each worker is sent `make` once, and calls it once."""

    name: str  # no other kit may have it
    own: Any  # what this process uses in its place
    make: Callable[[], Any]
    nbytes: float  # of memory that a worker needs to use it


class Executor:
    """This process alone."""

    size = 1
    remote = False  # whether it may be on other machines

    def map(
        self,
        function: Callable[..., Any],
        pieces: Iterable[Any],
        worker_state: WorkerState | None = None,
    ) -> Iterator[Any]:
        """function(piece) for each piece; with a kit, function(what it makes, piece)."""
        return map(partial(function, worker_state.own) if worker_state else function, pieces)

    def prepare(self) -> None:
        """Work is coming."""

    def close(self) -> None:
        """Free the kits."""


def make_executor(cluster: str, nthreads: int) -> Executor:
    """The crew that a task's `cluster` and `nthreads` ask for. It must be closed."""
    cores = thread_count(nthreads)
    if cluster := cluster.strip():
        from casa_lensmodel.numerics.parallel.cluster import Cluster

        return Cluster(cluster, cores)
    if cores > 1:
        from casa_lensmodel.numerics.parallel.processes import Processes

        return Processes(cores)
    return Executor()
