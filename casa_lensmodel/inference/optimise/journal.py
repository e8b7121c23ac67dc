"""The journal of a search: its progress, its best lens, and the results that it has computed.

A search is deterministic. To resume, it runs again from the start and looks up each result that it
already has, so that no step needs a saved state of its own.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel.models.mass.lens import Lens

Storable = TypeVar("Storable")  # a value that JSON can hold

# The stages in their order, with a rough estimate of how long each takes, in evaluations of the
# full-size problem. The estimates serve only to report progress.
EFFORT = {
    "start": 30,
    "coarse": 30,
    "descent": 50,
    "anneal": 500,
    "peak": 200,
    "errors": 120,
    "nested": 3000,
    "smooth": 60,
    "map": 200,
    "candidates": 200,
    "potential": 400,
    "products": 100,
}
# These stages evaluate the problem that was asked for, so their lenses can become the best.
_RANKED_STAGES = ("descent", "anneal", "peak")
# A stage that outlasts its estimate is still not shown as finished.
_MAX_SHARE = 0.97


@dataclass(frozen=True)
class Best:
    """The best lens so far. Checkpoints store these fields by name."""

    lens: Lens
    logevidence: float | None = None  # with the paper's log det; None if the lens is only proposed
    stage: str = "start"

    def outranks(self, other: Best) -> bool:
        """Return whether this lens is better than `other`.

        The strength differs between stages, so a later stage outranks any evidence.
        """
        stages = list(EFFORT)
        if self.stage != other.stage:
            return stages.index(self.stage) > stages.index(other.stage)
        return (self.logevidence or -math.inf) > (other.logevidence or -math.inf)


@dataclass
class Journal:
    """The record of a search, from which its progress is shown and its checkpoint is written."""

    # The key in `memory` of the best lens that another version of the code found.
    EARLIER_LENS: ClassVar[str] = "earlier lens"

    changed: Callable[[], None] = lambda: None  # is called after every step
    memory: dict[str, Any] = field(default_factory=dict)  # holds only what JSON can
    stage: str = "start"
    share: float = 0.0  # the fraction of the stage that is done
    evaluations: int = 0  # beyond those that the full-size inverter counts
    history: list[tuple[str, float]] = field(default_factory=list)  # stages and log evidences
    # The history of each problem, by the identity of its memory.
    _histories: dict[int, list[tuple[str, float]]] = field(default_factory=dict)

    def open(self, memory: dict[str, Any]) -> None:
        """Turn to the problem of `memory`, for which the best lens so far is only a proposal."""
        previous_best = self.best
        self.memory = memory
        self.history = self._histories.setdefault(id(memory), [])
        if previous_best:
            self.offer(Best(previous_best.lens))

    @property
    def best(self) -> Best | None:
        """The best lens of the present problem, if there is one yet."""
        state = self.memory.get("best")
        if not state:
            return None
        return Best(Lens.from_state(state["lens"]), state["logevidence"], state["stage"])

    def offer(self, new: Best) -> None:
        """Make `new` the best lens if it outranks the present one."""
        best = self.best
        if best is None or new.outranks(best):
            self.memory["best"] = asdict(new)

    def begin(self, stage: str) -> None:
        """Start a stage, which is one of the keys of `EFFORT`."""
        self.stage = stage
        self.advance(0.0)

    def advance(self, share: float) -> None:
        """Report that this fraction of the stage is done."""
        self.share = min(share, _MAX_SHARE)
        self.changed()

    def note(self, lens: Lens, logevidence: float) -> None:
        """Record one evaluation, whether it was computed or remembered."""
        if self.stage in _RANKED_STAGES:
            self.offer(Best(lens, logevidence, self.stage))
            self.history.append((self.stage, logevidence))
        if self.stage == "coarse":
            # These evaluations are cheap, so this stage counts its progress in levels.
            self.advance(self.share)
        else:
            self.advance(self.share + 1 / EFFORT[self.stage])

    @staticmethod
    def key(name: str, numbers: ArrayLike) -> str:
        """Return the key in `memory` of the result `name` for `numbers`, taken to 8 digits."""
        text = " ".join(f"{number:.8g}" for number in np.ravel(numbers))
        digest = hashlib.sha256(text.encode()).hexdigest()
        return f"{name} {digest[:16]}"

    def recall(self, name: str, numbers: ArrayLike, compute: Callable[[], Storable]) -> Storable:
        """Return the result `name` for the inputs `numbers`; call `compute` only if it is new."""
        key = self.key(name, numbers)
        if key not in self.memory:
            self.memory[key] = compute()
            self.changed()
        return self.memory[key]

    def recall_each(
        self,
        name: str,
        inputs: Sequence[ArrayLike],
        compute: Callable[[list[int]], Iterator[Storable]],
    ) -> Iterator[Storable]:
        """Yield the result `name` for each of several inputs, as `recall` does for one.

        `compute` is given the indices of the inputs that are new, so that it can work on them in
        parallel, and yields their results in order. Each result is stored as it arrives.
        """
        keys = [self.key(name, numbers) for numbers in inputs]
        distinct_keys = dict.fromkeys(keys)
        new_indices = [keys.index(key) for key in distinct_keys if key not in self.memory]
        new_results = compute(new_indices)
        for numbers in inputs:
            yield self.recall(name, numbers, lambda: next(new_results))
