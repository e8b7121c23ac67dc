"""The same observation, stored in other ways, gives the same results."""

import shutil

import mocks
import numpy as np
import pytest
from mocks import cells, column_names, opened

from casa_lensmodel import lensflag, lensnoise

CUBES = ("DATA", "FLAG")


def shuffle_rows(vis, random, _):
    with opened(vis) as table, table.selectrows(random.permutation(table.nrows())) as shuffled:
        shuffled.copy("shuffled.ms", deep=True, valuecopy=True).close()
    return "shuffled.ms"


def split_a_window(vis, random, _):
    from casacore import tables

    cut = int(random.integers(1, 3))
    with opened(vis / "SPECTRAL_WINDOW", write=True) as windows:
        windows.copyrows(windows, startrowin=0, nrow=1)
        for name in ("CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            values = windows.getcell(name, 0)
            windows.putcell(name, 0, values[:cut])
            windows.putcell(name, 2, values[cut:])
        windows.putcol("NUM_CHAN", [cut, 2, 3 - cut])
    with opened(vis / "DATA_DESCRIPTION", write=True) as descriptions:
        descriptions.addrows(1)
        descriptions.putcell("SPECTRAL_WINDOW_ID", 2, 2)
    with opened(vis, write=True) as table:
        rows = np.flatnonzero(table.getcol("DATA_DESC_ID") == 0).tolist()
        first = table.nrows()
        with tables.taql("SELECT FROM $1 WHERE DATA_DESC_ID = 0", tables=[table]) as window:
            window.copyrows(table)
        for new, old in enumerate(rows, first):
            table.putcell("DATA_DESC_ID", new, 2)
            for name in CUBES:
                values = table.getcell(name, old)
                table.putcell(name, old, values[:cut])
                table.putcell(name, new, values[cut:])
    return vis


def reverse_channels(vis, *_):
    for name in CUBES:
        mocks.change_cells(vis, name, lambda cell, _: cell[::-1].copy())
    with opened(vis / "SPECTRAL_WINDOW", write=True) as windows:
        for row in range(2):
            windows.putcell("CHAN_FREQ", row, windows.getcell("CHAN_FREQ", row)[::-1].copy())
            windows.putcell("CHAN_WIDTH", row, -windows.getcell("CHAN_WIDTH", row))
    return vis


def reorder_correlations(vis, random, _):
    order = np.roll(random.permutation(4), 1)
    for name in (*CUBES, "WEIGHT", "SIGMA"):
        mocks.change_cells(vis, name, lambda cell, _: cell[..., order].copy())
    with opened(vis / "POLARIZATION", write=True) as table:
        for name in ("CORR_TYPE", "CORR_PRODUCT"):
            table.putcell(name, 0, table.getcell(name, 0)[order])
    return vis


def multi_ms(vis, _, casa):
    casa.partition(str(vis), "multi.ms", separationaxis="scan", numsubms=2, flagbackup=False)
    return "multi.ms"


def reference_table(vis, random, _):
    """To rows of a set that has others."""
    with opened(vis, write=True) as table:
        rows = random.permutation(table.nrows())
        table.copyrows(table, startrowin=0, nrow=45)
        with table.selectrows(rows) as selected:
            selected.copy("reference.ms").close()
    return "reference.ms"


def small_blocks(vis, *_):
    return vis


def outcome(vis, invert):
    flagged, measured, inverted = lensflag(vis, outlier=4), lensnoise(vis), invert(vis, stride=2)
    assert not flagged["warnings"] + measured["warnings"]
    assert "chi2_mismatch" not in mocks.codes(inverted)
    assert {"MODEL_DATA", "WEIGHT_SPECTRUM"} <= column_names(vis)
    numbers = [flagged["flagged_after"], measured["median_sigma"], measured["ratio"]]
    numbers += [inverted[key] for key in ("chi2", "logevidence", "nvis", "lensed_flux")]
    found = (
        numbers,
        np.sort(cells(vis, "WEIGHT_SPECTRUM")),
        np.sort(np.abs(cells(vis, "MODEL_DATA"))),
    )
    lensnoise(vis, action="restore")
    assert "WEIGHT_SPECTRUM" not in column_names(vis)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "change"),
    list(
        enumerate(
            [
                shuffle_rows,
                split_a_window,
                reverse_channels,
                reorder_correlations,
                multi_ms,
                reference_table,
                small_blocks,
            ]
        )
    ),
)
def test_no_result_changes(rapid, invert, casa, monkeypatch, seed, change):
    random = np.random.default_rng(seed)
    mocks.change_cells(rapid, "FLAG", lambda cell, _: random.random(cell.shape) < 0.005)
    loud = (int(random.integers(1, 6)), int(random.integers(1, 3)), int(random.integers(2)))

    def interfere(cell, row):
        cell[0, 3] *= (
            20 if (row["ANTENNA2"], row["SCAN_NUMBER"], row["DATA_DESC_ID"]) == loud else 1
        )
        return cell

    mocks.change_cells(rapid, "DATA", interfere)
    expected = outcome(shutil.copytree(rapid, "plain.ms"), invert)
    assert expected[0][0] > 0.006
    if change is small_blocks:
        monkeypatch.setattr("casa_lensmodel.casa.ms.access.BLOCK_CELLS", 3000)
        monkeypatch.setattr("casa_lensmodel.casa.ms.access._INDEX_ROWS", 2500)
    found = outcome(change(rapid, random, casa), invert)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-6)
    # The flagged bins have no estimate of their own, and what they borrow may differ.
    assert np.isclose(found[1].sum(), expected[1].sum(), rtol=1e-3)
    np.testing.assert_allclose(found[2], expected[2], atol=1e-7)
