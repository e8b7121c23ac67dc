"""Work that starts before it is known to be needed."""

import itertools
import threading

import pytest

from casa_lensmodel.inference.optimise.background import in_background
from casa_lensmodel.inference.optimise.journal import Journal


@pytest.mark.parametrize("nthreads", [1, 2])
def test_its_result_is_remembered_and_its_error_is_raised(nthreads):
    journal = Journal()
    with in_background(lambda own: own.recall("sum", [1], lambda: 7), journal, nthreads) as result:
        assert result() == 7
    assert journal.recall("sum", [1], lambda: 0) == 7
    with in_background(lambda _: 1 / 0, journal, nthreads) as result:  # noqa: SIM117
        with pytest.raises(ZeroDivisionError):
            result()


def test_endless_work_stops_with_the_body():
    has_begun = threading.Event()

    def endless(own):
        for _ in itertools.count():
            has_begun.set()
            own.changed()

    with pytest.raises(KeyboardInterrupt), in_background(endless, Journal(), 2):
        assert has_begun.wait(60)
        raise KeyboardInterrupt
    assert not any("background" in thread.name for thread in threading.enumerate())
