"""The cache of compressed data."""

import os
from pathlib import Path

import mocks
import pytest

from casa_lensmodel import lensflag, lensinvert, lensnoise
from casa_lensmodel.casa.passes.imaging import Imaging


@pytest.fixture
def passes(monkeypatch, tmp_path):
    """A list that grows with each pass over the visibilities."""
    seen, chunks = [], Imaging.run
    monkeypatch.setenv("LENSMODEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Imaging, "run", lambda *given: seen.append(1) or chunks(*given))
    return seen


@pytest.mark.slow
def test_a_second_task_skips_every_pass_though_the_model_was_written(vis, passes):
    results = []
    for name in ("a", "b", "c"):
        results.append(lensinvert(vis, name, mocks.LENS, strength=40, stride=3))
        assert len(passes) == 2
    assert results[0]["logevidence"] == results[2]["logevidence"]


@pytest.mark.slow
def test_any_change_misses_it(rapid, invert, passes, casa):
    def edit(column, change, table=rapid):
        def run():
            times = {file: file.stat() for file in table.glob("table.f*")}
            with mocks.opened(table, write=True) as opened:
                opened.putcell(column, 1, change(opened.getcell(column, 1)))
            for file, old in times.items():
                os.utime(file, ns=(old.st_atime_ns, old.st_mtime_ns))

        return run

    changes = [
        *(edit(name, lambda cell: 2 * cell) for name in ("DATA", "WEIGHT", "UVW")),
        edit("FLAG", lambda cell: ~cell),
        edit("CHAN_FREQ", lambda cell: 1.01 * cell, rapid / "SPECTRAL_WINDOW"),
        lambda: casa.flagdata(str(rapid), antenna="A1&A2", flagbackup=False),
        lambda: lensflag(rapid, maxsigma=0.07),
        lambda: lensnoise(rapid),
        lambda: lensnoise(rapid, action="restore"),
    ]
    last = invert(rapid, stride=3, savemodel="none")["chi2"]
    for number, change in enumerate(changes, 2):
        change()
        last, before = invert(rapid, stride=3, savemodel="none")["chi2"], last
        assert len(passes) == number
        assert last != before
    for options in ({"scan": "1"}, {"spw": "0:0"}, {"spw": "0:1"}, {"cell": 0.15}):
        count = len(passes)
        invert(rapid, stride=3, savemodel="none", **options)
        assert len(passes) == count + 1


def test_a_spoilt_or_unusable_cache_is_passed_over(vis, invert, passes, monkeypatch):
    expected = invert(vis, stride=3)["chi2"]
    entries = list(Path("cache").glob("*.npz"))
    assert len(entries) == 2  # the images, and the noise of the channels
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[: entry.stat().st_size // 2])
    for folder in ("cache", entry / "impossible", ""):
        monkeypatch.setenv("LENSMODEL_CACHE", str(folder))
        assert invert(vis, stride=3)["chi2"] == pytest.approx(expected)
    assert len(passes) == 4
