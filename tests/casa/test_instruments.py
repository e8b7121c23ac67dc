"""Real Measurement Sets from many instruments, each odd in its own way."""

import shutil

import mocks
import numpy as np
import pytest
from mocks import ARCSEC, LIGHT, all_weights, opened

from casa_lensmodel import InputError, lensflag, lensinvert, lensnoise
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.channel_sample import channel_noise
from casa_lensmodel.imaging.gridder import DuccGridder

# The field to image, and the refusals that are expected of the noise and of the inversion.
SETS = {
    "alma_2field": (1, "", ""),
    "alma_icrs_1baseline": (2, "", ""),
    "atca_negwidth": (0, "only one integration", ""),
    "bima_mosaic": (2, "", ""),
    "lofar_bda": (0, "", ""),
    "lofar_hba": (0, "", ""),
    "lwasv_nan": (0, "only one integration", ""),
    "meerkat_allflagged": (0, "each is flagged", "each is flagged"),
    "ovro_corr_order": (0, "only one integration", ""),
    "paper_xy_only": (0, "", "no parallel hand"),
    "vla_ka_2spw": (0, "", ""),
    "wsrt_descending": (0, "only one integration", ""),
    "eht_m87_230ghz": (0, "", ""),
    "vlba_m87_8ghz": (0, "", ""),
}


def inflations(ms):
    """Return the factor by which correlated channels lower the weights, by data description."""
    noises = channel_noise(ms)
    return {key: noises[key].inflation(ms.windows[key].channels).factor for key in noises}


def samples(vis, field, inflation):
    """uv, data and the likelihood's weights, read one row at a time."""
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
            description = table.getcell("DATA_DESC_ID", row)
            frequencies, kinds = setups[description]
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
            used = weights[good].astype(float) / inflation.get(description, 1)
            found.append((uv, data[good].astype(complex), used))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def what_casa_reads(casa, vis, name):
    """On a copy, because a CASA task that fails leaves its set open."""
    outcomes, vis = [], shutil.copytree(vis, f"{name}-copy.ms")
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


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_each_goes_through_or_is_refused_with_its_cause(name, shared, unpack, casa, tmp_path):
    field, no_noise, no_image = SETS[name]
    if (uvfits := shared / f"data/instruments/{name}.uvfits").exists():
        casa.importuvfits(str(uvfits), str(vis := tmp_path / "imported.ms"))
    else:
        vis = unpack(name)
    readable = what_casa_reads(casa, vis, "before")
    data, weights = mocks.cells(vis, "DATA").tobytes(), all_weights(vis)
    # A version of the flags is of no use where CASA's flagging cannot open the set.
    expect(no_noise, lambda: lensflag(vis, outlier=5, flagbackup=bool(readable[1])))
    expect(no_noise, lambda: lensnoise(vis))

    def place():
        observation = Observation(select_sets(vis, field=field))
        cell = float(f"{0.4 * observation.resolution_arcsec():.2g}")
        return observation, cell, SkyGrid.at(observation.origin, (32, 32), cell, observation.origin)

    if placed := expect(no_image, place):
        observation, cell, sky = placed
        uv, values, used = samples(vis, field, inflations(observation.sets[0]))
        index = np.indices((32, 32)).reshape(2, -1).T[::23]
        waves = np.exp(-2j * np.pi * ARCSEC * cell * ((index - 16) * [-1, 1]) @ uv.T)
        direct = (waves @ (used * values)).real
        compressed = observation.compressed(sky, DuccGridder())
        assert compressed.sums.nvis == len(values)
        peak = np.abs(compressed.dirty).max()
        assert np.abs(compressed.dirty[::-1][tuple(index.T)] - direct).max() < 1e-8 * peak

        Picture(sky, np.pad(np.ones((24, 24)), 4), "").write(tmp_path / "given.mask", observation)
        options = {"lens": {"thetaE": 5 * cell, "q": 0.8}, "mask": "given.mask", "field": field}
        # Some of these hold only noise, which needs a given strength.
        strength = float(used.sum() * cell**4)
        result = lensinvert(vis, "out", strength=strength, residualvis="left.ms", **options)
        written = mocks.image("out.dirty")[0][tuple(index.T)] * used.sum()
        assert np.abs(written - direct).max() < 1e-6 * peak
        assert "chi2_mismatch" not in mocks.codes(result)
        assert what_casa_reads(casa, "left.ms", "residuals")[1]
    assert (what_casa_reads(casa, vis, "after") >= readable).all()
    if not no_noise:
        lensnoise(vis, action="restore")
    assert (mocks.cells(vis, "DATA").tobytes(), all_weights(vis)) == (data, weights)
