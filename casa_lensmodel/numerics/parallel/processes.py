"""Worker processes on this machine. They outlast a task by a minute, to serve the next one.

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
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import loky

from casa_lensmodel.base.resources import available_memory, blas_threads
from casa_lensmodel.numerics.parallel.executor import Executor, WorkerState
from casa_lensmodel.numerics.parallel.threads import in_pool

log = logging.getLogger(__name__)

_IDLE_SECONDS = 60
_BARE_BYTES = 3e8  # the memory of a worker that holds no state
_NO_PROCESS = (OSError, AssertionError)  # the second is from a daemon, which may have no children
_MOST_DEATHS = 2  # of the workers of one long piece
_STARTED_AHEAD = 16  # few batches of a fit have work for more
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky would take a worker's state for a leak, and restart its worker.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}

_held_state: dict[str, Any] = {}  # in a worker: its one state, by name
_idle_workers: list[Worker] = []  # in the parent: those that earlier tasks left


class _StateMissing(Exception):
    """A worker asks to be sent the function that makes its state."""


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and arrange to exit when the parent ends or is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _drop_state() -> None:
    _held_state.clear()


def _work(
    function: Callable[..., Any], piece: Any, name: str, make: Callable[[], Any] | None = None
) -> Any:
    """Do one piece in a worker, with the state called `name` if there is one."""
    with blas_threads():
        if not name:
            return function(piece)
        if name not in _held_state:
            if make is None:
                raise _StateMissing
            _drop_state()
            _held_state[name] = make()
        return function(_held_state[name], piece)


class Worker:
    """One process, which starts with its first piece."""

    def __init__(self) -> None:
        self.parent = os.getpid()
        self.was_idle = False
        self._open()

    def _open(self) -> None:
        self.pool = loky.ProcessPoolExecutor(
            1,
            timeout=_IDLE_SECONDS,
            initializer=_start_worker,
            initargs=(self.parent,),
            env=_ENVIRONMENT,
        )

    def run(
        self, function: Callable[..., Any], piece: Any, worker_state: WorkerState | None
    ) -> Any:
        """Return the answer for one piece. A process that died while it was idle is replaced."""
        was_idle, self.was_idle = self.was_idle, False
        try:
            return self._run(function, piece, worker_state)
        except loky.BrokenProcessPool:
            if not was_idle:
                raise
        self._open()
        return self._run(function, piece, worker_state)

    def _run(
        self, function: Callable[..., Any], piece: Any, worker_state: WorkerState | None
    ) -> Any:
        if worker_state is None:
            return self.pool.submit(_work, function, piece, "").result()
        arguments = (function, piece, worker_state.name)
        try:
            return self.pool.submit(_work, *arguments).result()
        except _StateMissing:
            return self.pool.submit(_work, *arguments, worker_state.make).result()

    def start(self, function: Callable[[Any], Any], piece: Any) -> Future[Any]:
        """Begin one piece, in a new process if this one has died."""
        try:
            return self.pool.submit(_work, function, piece, "")
        except loky.BrokenProcessPool:
            self._open()
            return self.pool.submit(_work, function, piece, "")

    def reset(self) -> bool:
        """Have the process drop its state, starting it if need be. Return False if it has died."""
        # A new process inherits the mask, and so is deaf to Ctrl-C even while it starts.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self.pool.submit(_drop_state)
        except loky.BrokenProcessPool:
            return False
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return True

    def kill(self) -> None:
        self.pool.shutdown(wait=False, kill_workers=True)


class Processes(Executor):
    """Shares the pieces among up to `size` processes, as far as the memory allows.

    If one dies, as when memory runs out, this process does the rest of the work.
    """

    def __init__(self, size: int) -> None:
        self.size = max(1, min(size, int(available_memory() / (2 * _BARE_BYTES))))
        self._workers: list[Worker] = []
        self._workers_that_fit: dict[str, int] = {}  # by the name of the state
        self._running: weakref.WeakSet[Any] = weakref.WeakSet()

    def _started(self, count: int) -> list[Worker]:
        """Return `count` running workers, using idle ones before starting new ones."""
        while len(self._workers) < count:
            worker = _idle_workers.pop() if _idle_workers else Worker()
            if worker.parent == os.getpid() and worker.reset():
                self._workers.append(worker)
        return self._workers[:count]

    def prepare(self) -> None:
        self._try_to_start(min(self.size, _STARTED_AHEAD))

    def _try_to_start(self, count: int) -> None:
        if count < 2:  # this process is as good as one worker
            return
        try:
            self._started(count)
        except _NO_PROCESS as error:
            self._continue_alone(error)

    def map(
        self,
        function: Callable[..., Any],
        pieces: Iterable[Any],
        worker_state: WorkerState | None = None,
    ) -> Iterator[Any]:
        pieces = list(pieces)
        done = 0
        count = min(self.size, len(pieces))
        if worker_state:
            room = int(available_memory() / (_BARE_BYTES + worker_state.nbytes))
            count = min(count, self._workers_that_fit.setdefault(worker_state.name, room))
        self._try_to_start(count)
        if min(count, self.size) > 1:
            try:
                for answer in self._shared_out(function, pieces, worker_state, count):
                    yield answer
                    done += 1
            except loky.BrokenProcessPool as error:
                self._continue_alone(error)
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
        for worker in self._started(count):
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

    def each(
        self, function: Callable[[Any], Any], pieces: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        waiting = deque((number, _MOST_DEATHS) for number in range(len(pieces)))
        idle = self._started(min(self.size, len(pieces)))
        running: dict[Future[Any], tuple[Worker, int, int]] = {}
        try:
            while waiting or running:
                while waiting and idle:
                    worker, (number, lives) = idle.pop(), waiting.popleft()
                    running[worker.start(function, pieces[number])] = worker, number, lives
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    worker, number, lives = running.pop(future)
                    idle.append(worker)
                    if not isinstance(future.exception(), loky.BrokenProcessPool):
                        yield number, future.result()
                    elif lives > 1:
                        waiting.append((number, lives - 1))
                    else:
                        yield number, None
        finally:
            if running:
                self._kill()

    def _kill(self) -> None:
        while self._workers:
            self._workers.pop().kill()

    def _continue_alone(self, error: BaseException) -> None:
        log.warning(
            "A worker process failed (%s), so the search goes on in this one. If memory ran out, "
            "lower nthreads.",
            str(error).partition("\n")[0],
        )
        self._kill()
        self.size = 1

    def close(self) -> None:
        for answers in list(self._running):
            answers.close()
        while self._workers:
            worker = self._workers.pop()
            if worker.reset():
                worker.was_idle = True
                _idle_workers.append(worker)
