"""Show the progress of a long search, save its checkpoint, and handle Ctrl-C."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from types import FrameType

from tqdm import tqdm

from casa_lensmodel.inference.optimise.journal import EFFORT, Journal
from casa_lensmodel.products.checkpoint import Checkpoint

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProgressSettings:
    """How often a search is saved and reported. All were set by judgement."""

    save_seconds: float = 10.0
    log_seconds: float = 50.0  # which is sooner than the log's own heartbeat
    least_share_for_forecast: float = 0.02  # of the work; until then, no time left is shown


PROGRESS = ProgressSettings()


class Progress:
    """Shows a bar on a terminal, and logs a line at each stage and each minute.

    It also hands the journal to `save`, at each stage and every few seconds.
    """

    def __init__(self, stages: Sequence[str], save: Callable[[Journal], None]) -> None:
        self.journal = Journal(self._changed)
        self._stages = list(stages)
        self._save = save
        self._stage = ""
        self._started_at = time.monotonic()
        self._saved_at = self._started_at
        self._logged_at = self._started_at
        self._bar = tqdm(
            total=1.0,
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
            disable=None,
            leave=False,
            miniters=0,
        )

    def close(self) -> None:
        self._bar.close()

    def _share_done(self) -> float:
        """Return the share of the planned effort that lies behind the search.

        A search may pass through a stage that was not planned, as the rough ones before
        self-calibration do. Such a stage counts for nothing.
        """
        order = list(EFFORT)
        stage = self.journal.stage
        earlier = [name for name in self._stages if order.index(name) < order.index(stage)]
        done: float = sum(EFFORT[name] for name in earlier)
        if stage in self._stages:
            done += self.journal.share * EFFORT[stage]
        return done / sum(EFFORT[name] for name in self._stages)

    def _changed(self) -> None:
        """Update the bar after a change in the journal, and log and save if that is due."""
        journal = self.journal
        now = time.monotonic()
        done = self._share_done()
        text = journal.stage
        if journal.best and journal.best.logevidence is not None:
            text += f", log evidence {journal.best.logevidence:.1f}"
        if done > PROGRESS.least_share_for_forecast:
            seconds_left = (now - self._started_at) * (1 / done - 1)
            text += f", {tqdm.format_interval(seconds_left)} left"
        self._bar.set_description_str(text, refresh=False)
        self._bar.n = done
        self._bar.update(0)
        is_new_stage = journal.stage != self._stage
        self._stage = journal.stage
        if is_new_stage or now > self._logged_at + PROGRESS.log_seconds:
            self._logged_at = now
            log.info("Progress %.0f%%, stage %s", 100 * done, text)
        if is_new_stage or now > self._saved_at + PROGRESS.save_seconds:
            self._save(journal)
            self._saved_at = time.monotonic()


@contextmanager
def watched(
    stages: Sequence[str], checkpoint: Checkpoint, rescue: Callable[[Journal], None] | None = None
) -> Iterator[Journal]:
    """Yield the journal of a long search. After Ctrl-C it is saved, and given to `rescue`."""
    progress = Progress(stages, checkpoint.save)
    try:
        with closing(progress), _unwrapped_interrupts():
            yield progress.journal
    except KeyboardInterrupt:
        checkpoint.save(progress.journal)
        if rescue:
            rescue(progress.journal)
        raise
    checkpoint.save(progress.journal)


@contextmanager
def _unwrapped_interrupts() -> Iterator[None]:
    """Make Ctrl-C raise KeyboardInterrupt, even if compiled code wraps that in another error."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (is_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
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
