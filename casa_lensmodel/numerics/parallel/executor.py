"""Who does independent pieces of work: this process, others beside it, or a cluster.

A piece gives the same answer wherever it runs, and answers come in the order of the pieces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any


@dataclass(frozen=True)
class WorkerState:
    """Something large that many pieces need. Each worker is sent `make` once, and calls it once."""

    name: str  # unique, since a worker recognises the state by it
    own: Any  # the state itself, for the pieces that run in this process
    make: Callable[[], Any]  # builds the state in a worker
    nbytes: float  # the memory that a worker needs to use it


class Executor:
    """Runs every piece in this process. Subclasses share the pieces among workers."""

    size = 1
    remote = False  # whether it may be on other machines

    def map(
        self,
        function: Callable[..., Any],
        pieces: Iterable[Any],
        worker_state: WorkerState | None = None,
    ) -> Iterator[Any]:
        """Yield `function(piece)` for each piece, or `function(state, piece)` if given a state."""
        if worker_state:
            function = partial(function, worker_state.own)
        return map(function, pieces)

    def each(
        self, function: Callable[[Any], Any], pieces: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield the number and the answer of each long piece, as soon as it is done.

        A piece whose worker dies is tried again. Its answer is None if that keeps happening.
        """
        return enumerate(map(function, pieces))

    def prepare(self) -> None:
        """Start the workers early, so that they are ready when the first pieces come."""

    def close(self) -> None:
        """Have the workers free their states."""
