"""Share work among the workers of a dask.distributed cluster."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.numerics.parallel.executor import Executor, WorkerState
from casa_lensmodel.numerics.parallel.processes import Worker
from casa_lensmodel.version import __version__

try:
    import distributed
except ImportError as error:
    raise InputError(
        f"cluster needs dask.distributed, which does not import ({error}); install it with "
        "`pip install distributed`, or leave cluster empty."
    ) from None

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 15
_START_SECONDS = 120
_PATIENCE_SECONDS = 15
_POLL_SECONDS = 0.2
_LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_WAY_OUT = "give 'local', or the address of a running dask scheduler, such as 'tcp://host:8786'."
_NO_WORKER = "The cluster has no worker; waiting for one. Ctrl-C stops."
_AHEAD = 4  # pieces in hand for each worker
# Neither casacore nor PETSc is safe in threads, so a worker process does one piece at a time.
_one_at_a_time = threading.Lock()


class _StatePlugin(distributed.WorkerPlugin):
    """Carries a worker's state: the scheduler sends a plugin once to each, also to late ones."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @cached_property
    def value(self) -> Any:
        return self._make()


def _work(function: Callable[..., Any], piece: Any, name: str, version: str) -> Any:
    """Do one piece in a worker, with the state called `name` if there is one."""
    if version != __version__:
        raise InputError(
            f"a worker of the cluster has casa_lensmodel {__version__}, and this process has "
            f"{version}; start the workers from the same environment."
        )
    with _one_at_a_time, blas_threads():
        if not name:
            return function(piece)
        holder: Any = distributed.get_worker().plugins[name]
        return function(holder.value, piece)


class Cluster(Executor):
    """Sends the pieces to the scheduler at `address`, or for "local" to `cores` new workers."""

    remote = True

    def __init__(self, address: str, cores: int) -> None:
        self._sent_states: set[str] = set()
        self._local = address == "local"
        if address != "local" and not re.fullmatch(r".+:\d+/?", address):
            raise InputError(f"cluster is {address!r}; {_WAY_OUT}")
        with contextlib.ExitStack() as stack:
            scheduler = address
            self._local_workers: list[_LocalWorker] = []
            if self._local:
                scheduler, self._local_workers = stack.enter_context(_local_cluster(cores))
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                message = f"cluster={address!r} cannot be reached ({error}); {_WAY_OUT}"
                raise InputError(message) from None
            self._client = stack.enter_context(client)
            log.info(
                "The cluster at %s has %d worker(s)", client.scheduler.address, self._worker_count()
            )
            self._stack = stack.pop_all()

    def _worker_count(self) -> int:
        return len(self._client.nthreads())

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of workers now; they may come and go."""
        return max(self._worker_count(), 1)

    def map(
        self,
        function: Callable[..., Any],
        pieces: Iterable[Any],
        worker_state: WorkerState | None = None,
    ) -> Iterator[Any]:
        if worker_state and worker_state.name not in self._sent_states:
            self._sent_states.add(worker_state.name)
            self._client.register_plugin(_StatePlugin(worker_state.make), name=worker_state.name)
        name = worker_state.name if worker_state else ""
        waiting = iter(pieces)
        running = deque[Any]()
        while True:
            for piece in itertools.islice(waiting, max(_AHEAD * self.size - len(running), 0)):
                # Wrapped, because dask would look inside the arguments for tasks of its own.
                task = _Call(function, piece, name, __version__)
                running.append(self._client.submit(task, key=f"lensmodel-{uuid.uuid4().hex}"))
            if not running:
                return
            yield self._wait_for(running.popleft())

    def each(
        self, function: Callable[[Any], Any], pieces: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        numbers = {}
        for number, piece in enumerate(pieces):
            task = _Call(function, piece, "", __version__)
            numbers[self._client.submit(task, key=f"lensmodel-{uuid.uuid4().hex}")] = number
        next_check = time.monotonic() + _PATIENCE_SECONDS
        while numbers:
            time.sleep(_POLL_SECONDS)
            for future in [future for future in numbers if future.done()]:
                was_killed = isinstance(future.exception(), distributed.KilledWorker)
                yield numbers.pop(future), None if was_killed else self._wait_for(future)
            for worker in self._local_workers:
                worker.revive()
            if time.monotonic() > next_check:
                next_check += _PATIENCE_SECONDS
                if not self._worker_count():
                    log.warning(_NO_WORKER)

    def _wait_for(self, future: Any) -> Any:
        """Return a piece's answer. If its worker dies, the scheduler gives it to another."""
        while True:
            try:
                return future.result(_PATIENCE_SECONDS)
            except distributed.TimeoutError:
                if not self._worker_count():
                    if self._local:
                        raise InputError(
                            "every local worker has died, perhaps for want of memory; lower "
                            "nthreads and repeat the call, which resumes a fit."
                        ) from None
                    log.warning(_NO_WORKER)
            except distributed.KilledWorker:
                raise InputError(
                    "several workers of the cluster died on the same piece of work; give each more "
                    "memory, and see their logs."
                ) from None
            except ModuleNotFoundError as error:
                raise InputError(
                    f"a worker of the cluster lacks {error.name}; start the workers from the same "
                    "environment as this process."
                ) from None

    def close(self) -> None:
        with self._stack:
            if self._client.status != "running":
                return
            for name in self._sent_states:
                with contextlib.suppress(Exception):  # a lost worker must not hide the result
                    self._client.unregister_worker_plugin(name)


class _Call:
    """A call of `_work`, whose arguments dask cannot see."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __call__(self) -> Any:
        return _work(*self._arguments)


def _serve(address: str) -> None:
    """Be a dask worker of the scheduler at `address`, until it closes."""

    async def run() -> None:
        settings: dict[str, Any] = {"nthreads": 1, "memory_limit": 0, "dashboard": False}
        async with distributed.Worker(address, **settings, **_LOOPBACK) as worker:
            await worker.finished()

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(run())


class _LocalWorker:
    """A process that serves the scheduler at `address`."""

    def __init__(self, address: str) -> None:
        self._address = address
        self.process = Worker()
        self._serving = self.process.start(_serve, address)

    def revive(self) -> None:
        """Start another process if this one has died."""
        if self._serving.done():
            self._serving = self.process.start(_serve, self._address)


@contextlib.contextmanager
def _local_cluster(cores: int) -> Iterator[tuple[Any, list[_LocalWorker]]]:
    """Yield a scheduler on this machine, and its `cores` workers.

    We start the processes ourselves, because dask's would each run the user's script again.
    """
    workers: list[_LocalWorker] = []
    try:
        with distributed.LocalCluster(
            n_workers=0,
            silence_logs=logging.ERROR,
            scheduler_kwargs={"dashboard": False},
            **_LOOPBACK,
        ) as scheduler:
            workers.extend(_LocalWorker(scheduler.scheduler_address) for _ in range(cores))
            scheduler.wait_for_workers(cores, _START_SECONDS)
            yield scheduler, workers
    finally:
        for worker in workers:
            worker.process.kill()
