"""Where a search stands, and what it has worked out so far.

A search is deterministic. To resume, it runs again from the start and looks up each answer that it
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

Plain = TypeVar("Plain")

# About how long each stage takes, in full-size evaluations.
EFFORT = {
    "start": 30, "coarse": 30, "descent": 50, "anneal": 500, "peak": 200, "errors": 120,
    "nested": 3000, "smooth": 60, "map": 200, "candidates": 200,
    "potential": 400, "products": 100,
}  # fmt: skip
_RANKED = ("descent", "anneal", "peak")  # their evaluations are of the problem that was asked for


@dataclass(frozen=True)
class Best:
    """The evidence has the paper's log det, and is None for a lens that is only proposed."""

    lens: Lens
    logevidence: float | None = None
    stage: str = "start"


@dataclass
class Journal:
    """`changed` is called after every step; `memory` holds only what JSON can."""

    EARLIER_LENS: ClassVar[str] = "earlier lens"  # in `memory`: the best that other code found

    changed: Callable[[], None] = lambda: None
    memory: dict[str, Any] = field(default_factory=dict)
    stage: str = "start"
    share: float = 0.0  # of the stage that is done
    evaluations: int = 0  # beyond those that the full-size inverter counts
    history: list[tuple[str, float]] = field(default_factory=list)  # stages and log evidences
    _histories: dict[int, list[tuple[str, float]]] = field(default_factory=dict)

    def open(self, memory: dict[str, Any]) -> None:
        """Turn to another problem, for which the best lens so far is only a proposal."""
        best, self.memory = self.best, memory
        self.history = self._histories.setdefault(id(memory), [])
        if best:
            self.offer(Best(best.lens))

    @property
    def best(self) -> Best | None:
        saved = self.memory.get("best")
        return Best(**saved | {"lens": Lens.from_state(saved["lens"])}) if saved else None

    def offer(self, new: Best) -> None:
        """The strength differs between stages, so a later stage outranks any evidence."""

        def rank(best: Best) -> tuple[int, float]:
            return list(EFFORT).index(best.stage), best.logevidence or -math.inf

        if (old := self.best) is None or rank(new) > rank(old):
            self.memory["best"] = asdict(new)

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.advance(0.0)

    def advance(self, share: float) -> None:
        self.share = min(share, 0.97)
        self.changed()

    def note(self, lens: Lens, logevidence: float) -> None:
        """One evaluation, new or remembered."""
        if self.stage in _RANKED:
            self.offer(Best(lens, logevidence, self.stage))
            self.history.append((self.stage, logevidence))
        self.advance(self.share + (self.stage != "coarse") / EFFORT[self.stage])

    @staticmethod
    def key(name: str, numbers: ArrayLike) -> str:
        text = " ".join(f"{number:.8g}" for number in np.ravel(numbers))
        return f"{name} {hashlib.sha256(text.encode()).hexdigest()[:16]}"

    def recall(self, name: str, numbers: ArrayLike, compute: Callable[[], Plain]) -> Plain:
        """The answer to the question `name` about `numbers`, computed only if it is new."""
        key = self.key(name, numbers)
        if key not in self.memory:
            self.memory[key] = compute()
            self.changed()
        return self.memory[key]

    def recall_each(
        self, name: str, questions: Sequence[ArrayLike],
        compute: Callable[[list[int]], Iterator[Plain]],
    ) -> Iterator[Plain]:  # fmt: skip
        """The same for several questions; `compute` answers those at the places it is given."""
        keys = [self.key(name, numbers) for numbers in questions]
        answers = compute(
            [keys.index(key) for key in dict.fromkeys(keys) if key not in self.memory]
        )
        for numbers in questions:
            yield self.recall(name, numbers, answers.__next__)
