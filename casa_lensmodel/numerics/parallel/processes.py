"""A crew of processes on this machine. They outlast a task by a little, to serve the next one.

Threads would not do: the cold start is mostly Python, and PETSc is not safe in threads. loky starts
the processes, as it does not run the user's script again in each.
"""

from __future__ import annotations

import logging
import os
import queue
import signal
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import loky

from casa_lensmodel.base.resources import available_memory, blas_threads
from casa_lensmodel.numerics.parallel.executor import Executor, WorkerState
from casa_lensmodel.numerics.parallel.threads import in_pool

log = logging.getLogger(__name__)

_IDLE_SECONDS = 60
_BARE_BYTES = 3e8
_NO_PROCESS = (OSError, AssertionError)  # the second is from a daemon, which may have no children
_STARTED_AHEAD = 16  # few batches of a fit have work for more
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky would take a kit for a leak, and restart its worker.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}

_kit: dict[str, Any] = {}  # in a worker: the one that it holds
_resting: list[Worker] = []  # in their parent


class _KitWanted(Exception):
    pass


def _begin(parent: int) -> None:
    """The parent handles Ctrl-C, and is not outlived even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _drop_kit() -> None:
    _kit.clear()


def _work(
    function: Callable[..., Any], piece: Any, name: str, make: Callable[[], Any] | None = None
) -> Any:
    with blas_threads():
        if name and name not in _kit:
            if make is None:
                raise _KitWanted
            _drop_kit()
            _kit[name] = make()
        return function(_kit[name], piece) if name else function(piece)


class Worker:
    """One process, which starts with its first piece."""

    def __init__(self) -> None:
        self.parent, self.rested = os.getpid(), False
        self._open()

    def _open(self) -> None:
        self.pool = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_begin, initargs=(self.parent,), env=_ENVIRONMENT
        )

    def run(
        self, function: Callable[..., Any], piece: Any, worker_state: WorkerState | None
    ) -> Any:
        """One that died at rest, unnoticed, is replaced."""
        rested, self.rested = self.rested, False
        try:
            return self._run(function, piece, worker_state)
        except loky.BrokenProcessPool:
            if not rested:
                raise
        self._open()
        return self._run(function, piece, worker_state)

    def _run(
        self, function: Callable[..., Any], piece: Any, worker_state: WorkerState | None
    ) -> Any:
        try:
            return self.pool.submit(
                _work, function, piece, worker_state.name if worker_state else ""
            ).result()
        except _KitWanted:
            assert worker_state is not None
            return self.pool.submit(
                _work, function, piece, worker_state.name, worker_state.make
            ).result()

    def rouse(self) -> bool:
        """Have it drop its kit, and start it if need be. False if it has died."""
        # A new process inherits the mask, and so is deaf to Ctrl-C even while it starts.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self.pool.submit(_drop_kit)
        except loky.BrokenProcessPool:
            return False
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return True

    def kill(self) -> None:
        self.pool.shutdown(wait=False, kill_workers=True)


class Processes(Executor):
    """If a process dies, as when memory runs out, this one does the rest of the work."""

    def __init__(self, size: int) -> None:
        self.size = max(1, min(size, int(available_memory() / (2 * _BARE_BYTES))))
        self._workers: list[Worker] = []
        self._room: dict[str, int] = {}
        self._running: weakref.WeakSet[Any] = weakref.WeakSet()

    def _first(self, count: int) -> list[Worker]:
        while len(self._workers) < count:
            worker = _resting.pop() if _resting else Worker()
            if worker.parent == os.getpid() and worker.rouse():
                self._workers.append(worker)
        return self._workers[:count]

    def prepare(self) -> None:
        try:
            self._first(min(self.size, _STARTED_AHEAD) if self.size > 1 else 0)
        except _NO_PROCESS as error:
            self._give_up(error)

    def map(
        self,
        function: Callable[..., Any],
        pieces: Iterable[Any],
        worker_state: WorkerState | None = None,
    ) -> Iterator[Any]:
        pieces, done = list(pieces), 0
        count = min(self.size, len(pieces))
        if worker_state:
            room = int(available_memory() / (_BARE_BYTES + worker_state.nbytes))
            count = min(count, self._room.setdefault(worker_state.name, room))
        try:
            self._first(count if count > 1 else 0)
        except _NO_PROCESS as error:
            self._give_up(error)
        if min(count, self.size) > 1:
            try:
                for answer in self._shared_out(function, pieces, worker_state, count):
                    yield answer
                    done += 1
            except loky.BrokenProcessPool as error:
                self._give_up(error)
        if done < len(pieces):
            yield from super().map(function, pieces[done:], worker_state)

    def _shared_out(
        self,
        function: Callable[..., Any],
        pieces: list[Any],
        worker_state: WorkerState | None,
        count: int,
    ) -> Iterator[Any]:
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self._first(count):
            idle.put(worker)

        def run(piece: Any) -> Any:
            worker = idle.get()
            try:
                return worker.run(function, piece, worker_state)
            finally:
                idle.put(worker)

        answers = in_pool(run, pieces, count, ahead=len(pieces), abort=self._kill)
        self._running.add(answers)
        return answers

    def _kill(self) -> None:
        while self._workers:
            self._workers.pop().kill()

    def _give_up(self, error: BaseException) -> None:
        log.warning(
            "A worker process failed (%s), so the search goes on in this one. If memory ran out, "
            "lower nthreads.", str(error).partition("\n")[0],
        )  # fmt: skip
        self._kill()
        self.size = 1

    def close(self) -> None:
        for answers in list(self._running):
            answers.close()
        while self._workers:
            if (worker := self._workers.pop()).rouse():
                worker.rested = True
                _resting.append(worker)
