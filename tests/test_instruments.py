"""Real Measurement Sets from many instruments, each odd in its own way."""

import mocks
import numpy as np
import pytest
from mocks import ARCSEC, LIGHT, all_weights, opened

from casa_lensmodel import InputError, lensflag, lensinvert, lensnoise
from casa_lensmodel.casa.directions import SkyGrid
from casa_lensmodel.casa.images import Picture
from casa_lensmodel.casa.observation import Observation

# The field to image, and the refusals that are expected of the noise and of the inversion.
SETS = {
    "alma_2field": (0, "", ""),
    "alma_icrs_1baseline": (2, "", ""),
    "atca_negwidth": (0, "", ""),
    "bima_mosaic": (2, "", ""),
    "lofar_bda": (0, "", ""),
    "lofar_hba": (0, "", ""),
    "lwasv_nan": (0, "", ""),
    "meerkat_allflagged": (0, "each is flagged", "each is flagged"),
    "ovro_corr_order": (0, "", ""),
    "paper_xy_only": (0, "", "no parallel hand"),
    "vla_ka_2spw": (0, "", ""),
    "wsrt_descending": (0, "", ""),
    "eht_m87_230ghz": (0, "", ""),
    "vlba_m87_8ghz": (0, "", ""),
}


def samples(vis, field):
    """uv, data and weights, read one row at a time."""
    with opened(vis / "DATA_DESCRIPTION") as table:
        pairs = list(
            zip(table.getcol("SPECTRAL_WINDOW_ID"), table.getcol("POLARIZATION_ID"), strict=True)
        )
    with opened(vis / "SPECTRAL_WINDOW") as windows, opened(vis / "POLARIZATION") as products:
        setups = [
            (windows.getcell("CHAN_FREQ", a), products.getcell("CORR_TYPE", b)) for a, b in pairs
        ]
    found = []
    with opened(vis) as table:
        names = table.colnames()
        for row in np.flatnonzero(
            (table.getcol("FIELD_ID") == field) & ~table.getcol("FLAG_ROW")
        ).tolist():
            if table.getcell("ANTENNA1", row) == table.getcell("ANTENNA2", row):
                continue
            frequencies, kinds = setups[table.getcell("DATA_DESC_ID", row)]
            data = table.getcell("CORRECTED_DATA" if "CORRECTED_DATA" in names else "DATA", row)
            spectral = "WEIGHT_SPECTRUM" in names and table.iscelldefined("WEIGHT_SPECTRUM", row)
            weights = np.broadcast_to(
                table.getcell("WEIGHT_SPECTRUM" if spectral else "WEIGHT", row), data.shape
            )
            good = (
                ~table.getcell("FLAG", row)
                & np.isfinite(data)
                & np.isfinite(weights)
                & (weights > 0)
            )
            good &= np.isin(kinds, (1, 5, 8, 9, 12))
            uv = np.outer(frequencies[np.nonzero(good)[0]], table.getcell("UVW", row)[:2]) / LIGHT
            found.append((uv, data[good].astype(complex), weights[good].astype(float)))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def what_casa_reads(casa, vis, name):
    outcomes = []
    for call in (
        lambda: casa.listobs(str(vis)),
        lambda: casa.flagdata(str(vis), mode="summary"),
        lambda: casa.split(str(vis), f"{name}.ms", datacolumn="data"),
    ):
        try:
            call()
            outcomes.append(True)
        except Exception:
            outcomes.append(False)
    return np.array(outcomes)


def expect(refusal, call):
    if not refusal:
        return call()
    with pytest.raises(InputError, match=refusal):
        call()
    return None


@pytest.mark.parametrize("name", SETS)
def test_each_goes_through_or_is_refused_with_its_cause(name, shared, unpack, casa, tmp_path):
    field, no_noise, no_image = SETS[name]
    if (uvfits := shared / f"data/instruments/{name}.uvfits").exists():
        casa.importuvfits(str(uvfits), str(vis := tmp_path / "imported.ms"))
    else:
        vis = unpack(name)
    readable = what_casa_reads(casa, vis, "before")
    data, weights = mocks.cells(vis, "DATA").tobytes(), all_weights(vis)
    expect(no_noise, lambda: lensflag(vis, outlier=5))
    expect(no_noise, lambda: lensnoise(vis))

    def invert():
        observation = Observation(vis, {"field": field})
        cell = float(f"{0.4 * observation.resolution_arcsec():.2g}")
        sky = SkyGrid.at(observation.origin, (32, 32), cell, observation.origin)
        Picture(sky, np.pad(np.ones((24, 24)), 4), "").write(tmp_path / "given.mask", observation)
        lens = {"thetaE": 5 * cell, "q": 0.8}
        return lensinvert(vis, "out", lens, mask="given.mask", field=field), cell

    if done := expect(no_image, invert):
        result, cell = done
        uv, values, used = samples(vis, field)
        assert result["nvis"] == len(values)
        assert "chi2_mismatch" not in mocks.codes(result)
        index = np.indices((32, 32)).reshape(2, -1).T[::23]
        direct = np.exp(-2j * np.pi * ARCSEC * cell * ((index - 16) * [-1, 1]) @ uv.T) @ (
            used * values
        )
        dirty = mocks.image("out.dirty")[0]
        assert (
            np.abs(dirty[tuple(index.T)] - direct.real / used.sum()).max()
            < 1e-6 * np.abs(dirty).max()
        )
    assert (what_casa_reads(casa, vis, "after") >= readable).all()
    if not no_noise:
        lensnoise(vis, action="restore")
    assert (mocks.cells(vis, "DATA").tobytes(), all_weights(vis)) == (data, weights)
