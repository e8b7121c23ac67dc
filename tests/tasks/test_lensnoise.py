"""The measured noise, and where it is written."""

from pathlib import Path

import mocks
import numpy as np
import pytest
from casacore import tables
from mocks import all_weights, by_cell, cells, change_cells, codes, opened, true_sigmas

from casa_lensmodel import InputError, lensnoise

NOTHING = (np.zeros((1, 2)), np.zeros(1))


def errors(vis, truth, column="SIGMA_SPECTRUM"):
    sigmas = cells(vis, column) ** (1 if column.startswith("SIGMA") else -0.5)
    return sigmas / truth - 1


def test_it_is_the_papers_estimate(rapid):
    truth, data = true_sigmas(rapid), cells(rapid, "DATA")
    mocks.set_unit_weights(rapid)
    result = lensnoise(f"{rapid}/")
    assert not result["warnings"]
    assert result["pooled"]["none"] == 1
    assert result["median_sigma"] == result["ratio"] == pytest.approx(np.median(truth), rel=0.02)
    assert list(result["by_antenna"]) == [f"A{k}" for k in range(6)]
    assert Path(result["products"]["plots"][0]).read_bytes().startswith(b"\x89PNG")
    assert errors(rapid, truth).std() < 0.07
    np.testing.assert_array_equal(cells(rapid, "DATA"), data)
    np.testing.assert_allclose(
        cells(rapid, "WEIGHT_SPECTRUM"), cells(rapid, "SIGMA_SPECTRUM") ** -2, 1e-5
    )
    with opened(rapid) as table, table.query("ANTENNA1=1 and ANTENNA2=4 and DATA_DESC_ID=0") as one:
        differences = np.diff(one.getcol("DATA")[:120], axis=0)
        papers = np.sqrt(np.mean(np.abs(differences) ** 2, axis=0) / 4)
        freedom = 4 * 119**2 / (3 * 119 - 1)
        np.testing.assert_allclose(
            one.getcell("SIGMA_SPECTRUM", 7), papers / np.sqrt(1 - 2 / freedom), 1e-4
        )
        np.testing.assert_allclose(
            one.getcell("WEIGHT", 7), one.getcell("WEIGHT_SPECTRUM", 7).mean(0), 1e-5
        )


def test_it_follows_time_channel_correlation_and_exposure():
    vis = mocks.rapid_ms("a.ms", NOTHING)
    truth = true_sigmas(vis)
    before = cells(vis, "DATA")

    def short(row):
        return round(row["TIME"] / 10) % 7 == 0

    def gain(cell, row):
        shape = np.outer(1 + np.arange(len(cell)), [1, 2, 1, 0.5])
        return cell * shape * (3 if row["SCAN_NUMBER"] == 2 else 1) * (2 if short(row) else 1)

    change_cells(vis, "DATA", gain)
    change_cells(vis, "EXPOSURE", lambda _, row: 0.25 if short(row) else 1.0)
    lensnoise(vis, plotfile="")
    assert np.sqrt(np.mean(errors(vis, truth * np.abs(cells(vis, "DATA") / before)) ** 2)) < 0.07


@pytest.mark.parametrize("kind", ["scans", "fields", "gaps"])
def test_no_difference_crosses_a_break(kind):
    vis = mocks.rapid_ms(
        "a.ms", NOTHING, scan=20, fields=[(0, 0), (5000, 0)][: 1 + (kind == "fields")]
    )
    truth = true_sigmas(vis)
    change_cells(vis, "DATA", lambda cell, row: cell + 100 * row["SCAN_NUMBER"])
    if kind == "gaps":
        change_cells(vis, "TIME", lambda time, row: time + 20 * row["SCAN_NUMBER"])
    if kind != "scans":
        change_cells(vis, "SCAN_NUMBER", lambda *_: 1)
    lensnoise(vis, plotfile="")
    assert np.abs(errors(vis, truth)).max() < 0.35


@pytest.mark.parametrize(("channels", "pool"), [(32, "channels"), (1, "time")])
def test_few_samples_are_pooled_without_bias(channels, pool):
    band = (tuple(1e11 + 1e6 * np.arange(channels)),)
    times = 48 if pool == "channels" else 320
    vis = mocks.write_ms(
        "a.ms", NOTHING, antennas=10, times=times, hours=times / 24, scan=8, frequencies=band
    )
    edges = (1 + np.linspace(-1, 1, channels) ** 8)[:, None]
    change_cells(vis, "DATA", lambda cell, _: cell * edges)
    truth = (true_sigmas(vis).reshape(-1, channels, 4) * edges).ravel()
    result = lensnoise(vis, plotfile="")
    assert result["pooled"][pool] > 0.7
    found = errors(vis, truth)
    assert found.std() < 0.08
    assert np.mean((1 + found) ** -2) == pytest.approx(1, abs=0.02)
    assert abs(np.median(found.reshape(-1, channels, 4)[:, 0])) < 0.04


@pytest.mark.parametrize("hands", [(9, 12), (9,)])
def test_a_leaking_source_is_a_warning_and_residuals_mend_it(invert, hands):
    vis = mocks.write_ms("a.ms", sigma=0.002, antennas=9, times=96, scan=96, correlations=hands)
    options = {"timebin": "4h", "action": "calculate", "plotfile": ""}
    leaky = lensnoise(vis, **options)
    assert "source_leakage" in codes(leaky)
    assert leaky["ratio"] > 1.1
    with pytest.raises(InputError, match="needs a model"):
        lensnoise(vis, datacolumn="residual", **options)
    invert(vis, strength="auto")
    for column in ("residual", "residual_data"):
        mended = lensnoise(vis, datacolumn=column, **options)
        assert "source_leakage" not in codes(mended)
        assert mended["ratio"] == pytest.approx(1, abs=0.02)


def test_the_columns_follow_casas_rules_through_applycal_and_split(rapid, casa):
    truth = true_sigmas(rapid)
    mocks.set_unit_weights(rapid)
    casa.gencal(str(rapid), caltable="gains", caltype="amp", parameter=[2.0])
    casa.applycal(str(rapid), gaintable="gains", flagbackup=False)
    before = all_weights(rapid)
    assert lensnoise(rapid)["columns"] == ["WEIGHT"]
    assert all_weights(rapid)["SIGMA"] == before["SIGMA"]
    assert "SIGMA_SPECTRUM" not in mocks.column_names(rapid)
    assert abs(errors(rapid, truth / 4, "WEIGHT_SPECTRUM").mean()) < 0.02

    before = all_weights(rapid)
    assert lensnoise(rapid, datacolumn="data")["columns"] == ["SIGMA"]
    assert all(all_weights(rapid)[name] == before[name] for name in ("WEIGHT", "WEIGHT_SPECTRUM"))
    casa.applycal(str(rapid), gaintable="gains", flagbackup=False)
    np.testing.assert_allclose(
        cells(rapid, "WEIGHT_SPECTRUM"), 16 * cells(rapid, "SIGMA_SPECTRUM") ** -2, 1e-4
    )
    casa.split(str(rapid), "split.ms")
    assert lensnoise("split.ms", action="calculate")["ratio"] == pytest.approx(1, abs=0.002)


def test_only_the_selection_changes_and_restore_is_exact(rapid):
    with opened(rapid, write=True) as table:
        table.putcell("WEIGHT", 0, np.zeros(4))
    before, truth = all_weights(rapid), true_sigmas(rapid)
    fingerprint = mocks.fingerprint(rapid)
    lensnoise(rapid, action="calculate")
    assert mocks.fingerprint(rapid) == fingerprint
    lensnoise(rapid, scan="1", spw="0:0~1")
    changed = errors(rapid, truth) != 0
    assert not changed[
        (by_cell(rapid, "SCAN_NUMBER") == 2) | (by_cell(rapid, "DATA_DESC_ID") == 1)
    ].any()
    assert changed.sum() == (15 * 120 - 1) * 2 * 4
    assert not cells(rapid, "WEIGHT_SPECTRUM")[:12].any()
    lensnoise(rapid, timebin=600)
    assert not lensnoise(rapid, action="restore")["warnings"]
    assert all_weights(rapid) == before
    with pytest.raises(InputError, match="no backup"):
        lensnoise(rapid, action="restore")


def test_weights_that_another_program_set_are_originals_too(rapid):
    first = all_weights(rapid)
    lensnoise(rapid)
    mocks.set_unit_weights(rapid)
    second = all_weights(rapid)
    lensnoise(rapid)
    lensnoise(rapid, action="restore")
    assert all_weights(rapid) == second
    assert codes(lensnoise(rapid, action="restore")) == ["weights_changed"]
    assert all_weights(rapid) == first


def test_a_baseline_that_cannot_be_measured_is_scaled_and_named(rapid):
    def alone(row):
        return (row["ANTENNA1"], row["ANTENNA2"]) == (0, 1)

    truth = true_sigmas(rapid)
    change_cells(rapid, "FLAG_ROW", lambda _, row: alone(row) and round(row["TIME"] / 10) % 2 == 0)
    change_cells(rapid, "WEIGHT", lambda cell, _: cell / 100)
    assert codes(lensnoise(rapid)) == ["unmeasured"]
    assert np.abs(errors(rapid, truth)).max() < 0.35


def test_a_dead_antenna_is_a_warning(rapid):
    change_cells(rapid, "DATA", lambda cell, row: cell * (1e-4 if row["ANTENNA2"] == 5 else 1))
    (warning,) = lensnoise(rapid, action="calculate")["warnings"]
    assert warning["code"] == "quiet_antenna"
    assert "antenna(s) A5 is" in warning["message"]


def test_refusals(rapid):
    for options, message in [
        ({"timebin": "5s"}, "raise timebin"),
        ({"timebin": "20Jy"}, "timebin is"),
        ({"plotfile": "a.pdf"}, "ends in .png"),
        ({"vis": mocks.write_ms("one.ms", times=1)}, "only one integration"),
    ]:
        before = mocks.fingerprint(rapid)
        with pytest.raises(InputError, match=message):
            lensnoise(**{"vis": rapid} | options)
        assert mocks.fingerprint(rapid) == before


def test_a_spectrum_that_is_defined_in_some_rows_of_two_windows_comes_back(vis):
    with tables.table(str(vis), readonly=False, ack=False) as ms:
        ms.addcols(
            tables.maketabdesc(
                tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float")
            )
        )
        rows = range(ms.nrows() // 2, ms.nrows(), 7)
        for row in rows:
            ms.putcell("WEIGHT_SPECTRUM", row, np.full(ms.getcell("FLAG", row).shape, float(row)))
    lensnoise(vis, timebin="8h", plotfile="")
    lensnoise(vis, action="restore")
    with tables.table(str(vis), ack=False) as ms:
        defined = [row for row in range(ms.nrows()) if ms.iscelldefined("WEIGHT_SPECTRUM", row)]
        assert defined == list(rows)
        assert all((ms.getcell("WEIGHT_SPECTRUM", row) == row).all() for row in rows)
