"""Watch over a long search: show its progress, save it, and notice Ctrl-C."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from types import FrameType

from tqdm import tqdm

from casa_lensmodel.inference.optimise.journal import EFFORT, Journal
from casa_lensmodel.products.checkpoint import Checkpoint

log = logging.getLogger(__name__)

_SAVE_EVERY, _LOG_EVERY = 10.0, 60.0  # seconds


class Progress:
    """A bar on a terminal, and a line in the log at each stage and each minute."""

    def __init__(self, stages: Sequence[str], save: Callable[[Journal], None]) -> None:
        self.journal = Journal(self._changed)
        self._stages, self._save, self._stage = list(stages), save, ""
        self._started = self._saved = self._logged = time.monotonic()
        self._bar = tqdm(
            total=1.0, bar_format="{percentage:3.0f}%|{bar}| {desc}", disable=None,
            leave=False, miniters=0,
        )  # fmt: skip

    def close(self) -> None:
        self._bar.close()

    def _share_done(self) -> float:
        """Return the share of the planned effort that lies behind the search.

        A search may pass through a stage that was not planned, as the rough ones before
        self-calibration do. Such a stage counts for nothing.
        """
        order, stage = list(EFFORT), self.journal.stage
        earlier = [each for each in self._stages if order.index(each) < order.index(stage)]
        done: float = sum(EFFORT[each] for each in earlier)
        if stage in self._stages:
            done += self.journal.share * EFFORT[stage]
        return done / sum(EFFORT[each] for each in self._stages)

    def _changed(self) -> None:
        journal, now = self.journal, time.monotonic()
        done = self._share_done()
        text = journal.stage
        if journal.best and journal.best.logevidence is not None:
            text += f", log evidence {journal.best.logevidence:.1f}"
        if done > 0.02:
            text += f", {tqdm.format_interval((now - self._started) * (1 / done - 1))} left"
        self._bar.set_description_str(text, refresh=False)
        self._bar.n = done
        self._bar.update(0)
        new_stage, self._stage = journal.stage != self._stage, journal.stage
        if new_stage or now > self._logged + _LOG_EVERY:
            self._logged = now
            log.info("Progress %.0f%%, stage %s", 100 * done, text)
        if new_stage or now > self._saved + _SAVE_EVERY:
            self._save(journal)
            self._saved = time.monotonic()


@contextmanager
def watched(
    stages: Sequence[str], checkpoint: Checkpoint, rescue: Callable[[Journal], None] | None = None
) -> Iterator[Journal]:
    """The journal of a long search. After Ctrl-C it is saved, and given to `rescue`."""
    progress = Progress(stages, checkpoint.save)
    try:
        with closing(progress), plain_interrupts():
            yield progress.journal
    except KeyboardInterrupt:
        checkpoint.save(progress.journal)
        if rescue:
            rescue(progress.journal)
        raise
    checkpoint.save(progress.journal)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Let Ctrl-C out as a KeyboardInterrupt, which compiled code may wrap in another error."""
    ours = threading.current_thread() is threading.main_thread()
    if not (ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    pressed = threading.Event()

    def handle(number: int, frame: FrameType | None) -> None:
        pressed.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        if pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
