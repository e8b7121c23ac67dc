"""Small mock observations by direct Fourier sums, and readers of what the tasks write."""

import hashlib
import importlib.util
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from casa_lensmodel import LensProblem, raytrace
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.likelihood.reliability import reliability_notices

# Where PETSc is meant to work, its absence must fail the tests and not skip them.
HAS_PETSC = bool(os.environ.get("LENSMODEL_NEEDS_PETSC") or importlib.util.find_spec("petsc4py"))
ARCSEC = np.pi / 180 / 3600
LIGHT = 299792458.0
RA, DEC = 2.0, -0.5
LENS = {
    "thetaE": 1.0,
    "q": 0.7,
    "pa": 35.0,
    "dra": 0.3,
    "ddec": -0.2,
    "shear": 0.04,
    "shear_pa": 100,
}
SOURCE = [(0.38, -0.12, 0.12, 0.010), (0.20, -0.25, 0.08, 0.003)]  # dra, ddec, sigma, flux
FREQUENCIES = ((100e9, 101e9, 102e9), (108e9, 110e9))
XX, XY, YX, YY = 9, 10, 11, 12


def source_brightness(dra, ddec, source=SOURCE):
    return sum(
        flux / (2 * np.pi * width**2) * np.exp(-((dra - x) ** 2 + (ddec - y) ** 2) / (2 * width**2))
        for x, y, width, flux in source
    )


def source_middle():
    """Of the part above half the peak."""
    points = np.mgrid[-1:1:0.005, -1:1:0.005].reshape(2, -1)
    values = source_brightness(*points)
    return points[:, values > values.max() / 2].mean(axis=1)


@cache
def lensed_sky():
    """Points [n, 2] in arcsec, and their fluxes."""
    return sky_behind(LENS)


def sky_behind(lens, source=SOURCE):
    dra, ddec = np.mgrid[-2:2.5:0.05, -2.5:2:0.05].reshape(2, -1) + 0.013
    flux = 0.05**2 * source_brightness(*raytrace(lens, dra, ddec), source)
    bright = flux > 1e-4 * flux.max()
    return np.column_stack([dra, ddec])[bright], flux[bright]


def fourier_sum(uv, points, flux):
    pieces = np.array_split(uv, 1 + len(uv) // 2000)
    return np.concatenate([np.exp(2j * np.pi * ARCSEC * part @ points.T) @ flux for part in pieces])


def convolved(beam, image):
    from scipy import signal

    nx, ny = image.shape
    return signal.fftconvolve(image, beam)[nx : 2 * nx, ny : 2 * ny]


def array_data(n=3000, sigma=0.004, seed=0):
    """uv, vis, sigma, mask and cell, for `LensProblem.from_arrays`."""
    random, cell = np.random.default_rng(seed), 0.12
    uv = random.normal(0, 2.2e5, (n, 2)).clip(-8e5, 8e5)
    sigmas = sigma * random.uniform(0.7, 1.5, n)
    vis = fourier_sum(uv, *lensed_sky()) + sigmas * (random.standard_normal((n, 2)) @ [1, 1j])
    dra, ddec = cell * (np.indices((44, 41)) - np.array([22, 20])[:, None, None])
    radii = np.hypot(dra - LENS["dra"], ddec - LENS["ddec"])
    return uv, vis, sigmas, (radii > 0.4) & (radii < 1.7), cell


def write_ms(
    path,
    sky=None,
    *,
    sigma=0.01,
    seed=0,
    antennas=14,
    times=24,
    frequencies=FREQUENCIES,
    correlations=(XX, XY, YX, YY),
    fields=((0.0, 0.0),),
    size_metres=800.0,
    hours=8.0,
    source=False,
    scan=6,
):
    """Scans of `scan` integrations go round the `fields`, which are offsets in arcsec. The phases
    are exact, with the w-term. Each antenna has its own noise.
    """
    from casacore import tables

    points, flux = lensed_sky() if sky is None else sky
    random = np.random.default_rng(seed)
    places = np.random.default_rng(5).normal(0, size_metres / 2, (antennas, 3))
    loudness = np.random.default_rng(6).uniform(0.8, 1.3, antennas)
    centres = [_direction(*offset) for offset in fields]
    directions = np.array([_basis(*_direction(*point))[2] for point in points]).reshape(-1, 3)
    start, interval = 5.1e9, 3600 * hours / times
    column = tables.makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex")
    with tables.default_ms(str(path), tables.maketabdesc(column)) as ms:
        first, second = np.triu_indices(antennas, 1)
        for step in range(times):
            field, angle = step // scan % len(fields), (step + 0.5 - times / 2) * interval / 13713
            cos, sin = np.cos(RA + angle), np.sin(RA + angle)
            baselines = (places[second] - places[first]) @ [
                [cos, sin, 0],
                [-sin, cos, 0],
                [0, 0, 1],
            ]
            basis, rows = _basis(*centres[field]), len(first)
            delays = baselines @ (directions - basis[2]).T
            noise = np.outer(sigma * loudness[first] * loudness[second], np.ones(len(correlations)))
            for window, channels in enumerate(frequencies):
                model = np.stack(
                    [np.exp(2j * np.pi * delays * f / LIGHT) @ flux for f in channels], 1
                )
                data = model[:, :, None] * np.isin(correlations, (XX, YY))
                data += noise[:, None] * (random.standard_normal((*data.shape, 2)) @ [1, 1j])
                arrays = {
                    "ANTENNA1": first,
                    "ANTENNA2": second,
                    "UVW": baselines @ basis.T,
                    "DATA": data,
                    "FLAG": np.zeros(data.shape, bool),
                    "SIGMA": noise,
                    "WEIGHT": noise**-2,
                }
                time = start + step * interval
                scalars = {
                    "TIME": time,
                    "TIME_CENTROID": time,
                    "INTERVAL": 1.0,
                    "EXPOSURE": 1.0,
                    "DATA_DESC_ID": window,
                    "FIELD_ID": field,
                    "SCAN_NUMBER": 1 + step // scan,
                    "STATE_ID": -1,
                    "PROCESSOR_ID": -1,
                }
                ms.addrows(rows)
                for name, values in (
                    arrays | {k: np.full(rows, v) for k, v in scalars.items()}
                ).items():
                    ms.putcol(name, values, ms.nrows() - rows, rows)
        if source:
            tables.default_ms_subtable("SOURCE", f"{path}/SOURCE").close()
            ms.putkeyword("SOURCE", f"Table: {Path(path).absolute()}/SOURCE")
    _describe(
        path, places, centres, frequencies, correlations, (start, start + 3600 * hours), source
    )
    return Path(path)


def _basis(ra, dec):
    east = np.array([-np.sin(ra), np.cos(ra), 0.0])
    towards = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return np.array([east, np.cross(towards, east), towards])


def _direction(dra, ddec):
    east, north = dra * ARCSEC, ddec * ARCSEC
    x, y, z = np.array([east, north, np.sqrt(1 - east**2 - north**2)]) @ _basis(RA, DEC)
    return np.arctan2(y, x), np.arcsin(z)


def _describe(path, places, centres, frequencies, correlations, span, source):
    from casacore import tables

    site, products = np.array([2225142.0, -5440307.0, -2481030.0]), {XX: 0, XY: 1, YX: 2, YY: 3}
    ends = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    subtables = {
        "ANTENNA": [
            dict(
                NAME=f"A{k}",
                STATION=f"P{k}",
                POSITION=site + place,
                DISH_DIAMETER=12.0,
                MOUNT="ALT-AZ",
            )
            for k, place in enumerate(places)
        ],
        "FEED": [
            dict(
                ANTENNA_ID=k,
                SPECTRAL_WINDOW_ID=-1,
                NUM_RECEPTORS=2,
                POLARIZATION_TYPE=["X", "Y"],
                BEAM_OFFSET=np.zeros((2, 2)),
                POL_RESPONSE=np.eye(2, dtype=complex),
                RECEPTOR_ANGLE=np.zeros(2),
                INTERVAL=1e30,
            )
            for k in range(len(places))
        ],
        "FIELD": [
            dict(
                NAME=f"field{k}",
                SOURCE_ID=k if source else -1,
                **dict.fromkeys(ends, np.array([centre])),
            )
            for k, centre in enumerate(centres)
        ],
        "SPECTRAL_WINDOW": [
            dict(
                NUM_CHAN=len(each),
                CHAN_FREQ=np.array(each),
                REF_FREQUENCY=each[0],
                MEAS_FREQ_REF=1,
                TOTAL_BANDWIDTH=1e9 * len(each),
                **dict.fromkeys(
                    ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), np.full(len(each), 1e9)
                ),
            )
            for each in frequencies
        ],
        "POLARIZATION": [
            dict(
                NUM_CORR=len(correlations),
                CORR_TYPE=np.array(correlations),
                CORR_PRODUCT=np.array([divmod(products[each], 2) for each in correlations]),
            )
        ],
        "DATA_DESCRIPTION": [dict(SPECTRAL_WINDOW_ID=k) for k in range(len(frequencies))],
        "OBSERVATION": [dict(TELESCOPE_NAME="ALMA", TIME_RANGE=np.array(span))],
    }
    if source:
        subtables["SOURCE"] = [
            dict(
                SOURCE_ID=k,
                NAME=f"field{k}",
                SPECTRAL_WINDOW_ID=-1,
                DIRECTION=np.array(centre),
                INTERVAL=1e30,
            )
            for k, centre in enumerate(centres)
        ]
    for name, rows in subtables.items():
        with tables.table(f"{path}/{name}", readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for row, cells in enumerate(rows):
                for column, value in cells.items():
                    table.putcell(column, row, value)


def opened(path, write=False):
    from casacore import tables

    return tables.table(str(path), readonly=not write, ack=False)


def cells(path, column):
    """Every cell of a column, end to end."""
    with opened(path) as table:
        return np.concatenate([np.ravel(cell) for cell in table.getvarcol(column).values()])


def by_cell(path, column):
    """A scalar column, repeated to match `cells` of DATA."""
    with opened(path) as table:
        sizes = [cell.size for cell in table.getvarcol("FLAG").values()]
        return np.repeat(table.getcol(column), sizes)


def column_names(path):
    with opened(path) as table:
        return set(table.colnames())


def fingerprint(path):
    """Of every file of a table, but for its locks."""
    files = sorted(
        file for file in Path(path).rglob("*") if file.is_file() and file.name != "table.lock"
    )
    return {str(file): hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def image(path):
    """Pixels in CASA's order, and the right ascension and declination of each."""
    from casa_lensmodel.casa.startup import tools

    tool = tools().image()
    tool.open(str(path))
    pixels, system = tool.getchunk()[:, :, 0, 0], tool.coordsys()
    index = np.zeros((4, pixels.size))
    index[:2] = np.indices(pixels.shape).reshape(2, -1)
    ra, dec = system.toworldmany(index)["numeric"][:2]
    system.done()
    tool.done()
    return pixels, ra.reshape(pixels.shape), dec.reshape(pixels.shape)


def offsets(ra, dec, ra0=RA, dec0=DEC):
    """Orthographic, in arcsec."""
    north = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    return np.cos(dec) * np.sin(ra - ra0) / ARCSEC, north / ARCSEC


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def rapid_ms(path, sky=None, **more):
    """Ten-second integrations for 40 minutes, in which the source hardly changes."""
    usual = {"antennas": 6, "times": 240, "hours": 2 / 3, "scan": 120, "sigma": 0.05}
    return write_ms(path, sky, **usual | more)


def change_cells(path, column, change):
    """Replace each cell by change(cell, row)."""
    with opened(path, write=True) as table:
        for number, row in enumerate(
            table.row(["TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "SCAN_NUMBER"])
        ):
            table.putcell(column, number, change(table.getcell(column, number), row))


def all_weights(path):
    """Each weight or sigma column's defined cells, by row."""
    names = {"WEIGHT", "SIGMA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"} & column_names(path)
    with opened(path) as table:
        return {
            name: [
                table.iscelldefined(name, row) and table.getcell(name, row).tobytes()
                for row in range(table.nrows())
            ]
            for name in names
        }


def add_weight_spectrum(path, factors):
    """WEIGHT times [channel, 1] factors, in a set of one window."""
    from casacore import tables

    with opened(path, write=True) as table:
        table.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
        table.putcol("WEIGHT_SPECTRUM", table.getcol("WEIGHT")[:, None] * factors)


def polarised_ms(path, hands, shares, sigma=0.002):
    """From CASA's simulator and its own prediction, of the lensed sky with those I, Q, U and V."""
    from casa_lensmodel.casa.startup import tools

    simulator, measures, tool = tools().simulator(), tools().measures(), tools().image()
    west, north = (0.05 * (np.indices((256, 256)) - 128))[..., None, None]
    sky = 0.05**2 * source_brightness(*raytrace(LENS, -west, north)) * np.c_[shares]
    system = tools().coordsys().newcoordsys(direction=True, spectral=True, stokes=list("IQUV"))
    system.setunits(["rad", "rad", "", "Hz"])
    system.setreferencepixel([128, 128, 0, 0])
    system.setreferencevalue([RA, DEC, 1, 100e9])
    system.setincrement([-0.05 * ARCSEC, 0.05 * ARCSEC, 1, 1e9])
    tool.fromarray(f"{path}.sky", sky, system.torecord())
    tool.setbrightnessunit("Jy/pixel")
    tool.done()
    x, y = np.random.default_rng(5).normal(0, 400, (2, 14))
    simulator.open(str(path))
    simulator.setconfig(
        "ALMA",
        x,
        y,
        0 * x,
        [12.0] * 14,
        mount=["alt-az"],
        antname=[f"A{k}" for k in range(14)],
        coordsystem="local",
        referencelocation=measures.observatory("ALMA"),
    )
    simulator.setspwindow("band", "100GHz", "10MHz", "10MHz", "LSRK", 1, hands)
    simulator.setfeed("perfect R L" if hands[0] == "R" else "perfect X Y")
    simulator.setfield("lens", measures.direction("J2000", f"{RA}rad", f"{DEC}rad"))
    simulator.setauto(0.0)
    simulator.settimes("120s", True, measures.epoch("UTC", "2020/01/01"))
    simulator.observe("lens", "band", "-3h", "3h")
    simulator.predict(imagename=f"{path}.sky")
    simulator.done()
    with opened(path, write=True) as table:
        data = table.getcol("DATA")
        noise = np.random.default_rng(0).standard_normal((*data.shape, 2)) @ [sigma, 1j * sigma]
        table.removecols(["CORRECTED_DATA", "MODEL_DATA"])
        table.putcol("DATA", data + noise)
        table.putcol("WEIGHT", np.full((len(data), 4), sigma**-2))
        table.putcol("INTERVAL", np.ones(len(data)))
    return Path(path)


def true_sigmas(path):
    """For each cell, from the SIGMA that `write_ms` gave."""
    with opened(path) as table:
        rows = zip(table.getcol("SIGMA"), table.getvarcol("FLAG").values(), strict=True)
        return np.concatenate([np.tile(sigma, flags.size // sigma.size) for sigma, flags in rows])


def set_unit_weights(path):
    with opened(path, write=True) as table:
        for name in ("WEIGHT", "SIGMA"):
            table.putcol(name, np.ones_like(table.getcol(name)))


def add_interference(vis):
    """On antenna 2, in one channel, in the second scan; returns its cells."""
    before = cells(vis, "DATA")

    def loud(cell, row):
        if 2 in (row["ANTENNA1"], row["ANTENNA2"]) and (
            row["SCAN_NUMBER"],
            row["DATA_DESC_ID"],
        ) == (2, 0):
            cell[1] *= 30
        return cell

    change_cells(vis, "DATA", loud)
    return cells(vis, "DATA") != before


def corrupt(vis, degrees, share=0.0):
    """Gains for each of the four scans; an amplitude scales the signal and the noise alike."""
    random = np.random.default_rng(4)
    logs = share * random.standard_normal((4, 14))
    gains = np.exp(logs - logs.mean() + 1j * np.radians(degrees) * random.standard_normal((4, 14)))
    change_cells(vis, "DATA", lambda cell, row: cell * gain_product(gains, row))
    change_cells(vis, "WEIGHT", lambda cell, row: cell / abs(gain_product(gains, row)) ** 2)
    change_cells(vis, "SIGMA", lambda cell, row: cell * abs(gain_product(gains, row)))
    return gains


def gain_product(gains, row):
    own = gains[row["SCAN_NUMBER"] - 1]
    return own[row["ANTENNA1"]] * own[row["ANTENNA2"]].conj()


def measure(inverter, lens=LENS, strength="auto"):
    """Return the measurements of an inversion, and the messages of its warnings by code."""
    measured = Measurements(inverter, LensProblem(inverter).invert(lens, strength))
    return measured, {notice.code: notice.message for notice in reliability_notices(measured)}


def shown_in_chromium(page):
    """The page's DOM. Its picture is left in shot.png."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (browser or os.environ.get("LENSMODEL_NEEDS_CHROMIUM")):
        pytest.skip("chromium is not on the PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync user-data-dir=profile dump-dom"
    flags += " screenshot=shot.png window-size=1500,900" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
