"""A long silence in the log is broken."""

import logging
import queue
import threading
from logging.handlers import QueueHandler

from casa_lensmodel.base.heartbeat import heartbeat


def test_a_silent_step_is_reported_until_it_ends():
    log, records = logging.Logger("silent"), queue.Queue()
    log.addHandler(QueueHandler(records))
    with heartbeat(log, 0.01):
        for _ in range(2):
            assert "Still working" in records.get(timeout=60).getMessage()
    assert "lensmodel-heartbeat" not in [thread.name for thread in threading.enumerate()]
    assert len(log.handlers) == 1
