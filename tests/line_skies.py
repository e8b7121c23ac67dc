"""Small observations of lensed lines, made with no code of the package.

The lens and the sum over the sky are those of `direct_skies`.
"""

import direct_skies
import mocks
import numpy as np
from direct_skies import ARCSEC, brightness, landing, on_axes
from scipy import special

REST_HZ = 100e9
WIDTH = 60.0  # km/s
VELOCITIES = -WIDTH * (np.arange(20) - 9.5)
HERTZ = REST_HZ * (1 - 1e3 * VELOCITIES / mocks.LIGHT)
DISC = {"profile": "disc", "dra": 0.14, "ddec": 0.03, "flux": 2.0, "radius": 0.17, "n": 1.0}
DISC |= {"pa": 250.0, "inclination": 55.0, "vmax": 240.0, "turnover": 0.05}
DISC |= {"dispersion": 45.0, "systemic": 20.0}
CONTINUUM = direct_skies.GAUSSIAN | {"flux": 0.001}

_CELL = 0.015
_AXIS = _CELL * (np.arange(400) - 199.5)
_PLACES = np.meshgrid(_AXIS, _AXIS, indexing="ij")


def channel_shares(velocities, dispersion):
    """The flux density in each channel, [channel, ...], of Gaussian lines of 1 Jy km/s."""
    offsets = np.subtract.outer(VELOCITIES, velocities)
    upper, lower = (special.ndtr((offsets + side * WIDTH / 2) / dispersion) for side in (1, -1))
    return (upper - lower) / WIDTH


def _places(lensed):
    return landing(*_PLACES) if lensed else _PLACES


def disc_cube(disc=DISC, lensed=True):
    """In Jy for each [channel, fine pixel, fine pixel]."""
    dra, ddec = _places(lensed)
    inclination = np.radians(disc["inclination"])
    along, across = on_axes(dra - disc["dra"], ddec - disc["ddec"], disc["pa"])
    in_disc = along + 1j * across / np.cos(inclination)
    speed = disc["vmax"] * 2 / np.pi * np.arctan(abs(in_disc) / disc["turnover"])
    velocities = disc["systemic"] + speed * np.sin(inclination) * np.cos(np.angle(in_disc))
    light = brightness(disc | {"q": np.cos(inclination)}, dra, ddec) * _CELL**2
    return light * channel_shares(velocities, disc["dispersion"])


def blob_cube(blob, spectrum, lensed=True):
    """A Gaussian whose flux is multiplied by the `spectrum`."""
    return np.multiply.outer(spectrum, brightness(blob, *_places(lensed)) * _CELL**2)


def visibilities(vis, cube):
    """Those of a cube on the rows of a set: [row, channel]."""
    uv = mocks.cells(vis, "UVW").reshape(-1, 3)[:, :2] / mocks.LIGHT
    columns = []
    for hertz, sky in zip(HERTZ, cube, strict=True):
        east, north = np.exp(2j * np.pi * ARCSEC * hertz * uv.T[:, :, None] * _AXIS)
        columns.append(np.sum(east @ sky * north, axis=1))
    return np.transpose(columns)


def write_ms(path, cube, sigma=0.02, seed=0):
    empty = (np.zeros((1, 2)), np.zeros(1))
    vis = mocks.write_ms(path, empty, sigma=sigma, seed=seed, frequencies=(HERTZ,), times=12)
    with mocks.opened(vis / "SPECTRAL_WINDOW", write=True) as table:
        for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            table.putcell(name, 0, np.gradient(HERTZ))
    model = visibilities(vis, cube)
    with mocks.opened(vis, write=True) as table:
        data = table.getcol("DATA")
        data[..., ::3] += model[..., None]
        table.putcol("DATA", data)
    return vis
