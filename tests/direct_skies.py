"""Small observations of lensed profiles and points, made with no code of the package.

The lens is an isothermal ellipsoid with shear, in closed form (Keeton 2001). A sky is rendered ten
times more finely than the grid of the data, and its visibilities are a direct Fourier sum.
"""

import numpy as np
from scipy import optimize, special

from casa_lensmodel.api.arrays import inverter_from_arrays
from casa_lensmodel.inference.composite import fit as composite
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.request import parse_sourcemodel
from casa_lensmodel.pipeline.composite_source import CompositeSource, MeshRival

ARCSEC = np.pi / 180 / 3600
CELL = 0.12
LENS = {"thetaE": 1.0, "slope": 2.0, "q": 0.7, "pa": 35.0, "dra": 0.05, "ddec": -0.03}
LENS |= {"shear": 0.04, "shear_pa": 100.0, "rcore": 0.0}
GAUSSIAN = {"profile": "gaussian", "dra": 0.14, "ddec": 0.03, "flux": 0.01, "fwhm": 0.2}
GAUSSIAN |= {"q": 0.7, "pa": 120.0}
SERSIC = {"profile": "sersic", "dra": 0.14, "ddec": 0.03, "flux": 0.01, "radius": 0.1}
SERSIC |= {"n": 1.3, "q": 0.6, "pa": 70.0}
POINT = {"profile": "point", "dra": 0.083, "ddec": -0.071, "flux": 0.004}

UV = np.random.default_rng(0).normal(0, 2.0e5, (600, 2)).clip(-6e5, 6e5)
MASK = np.hypot(*(CELL * (np.indices((36, 36)) - 18))) < 2.0
_FINE_CELL = CELL / 10
_FINE_AXIS = _FINE_CELL * (np.arange(360) - 179.5)


def on_axes(dra, ddec, pa):
    """Offsets along a position angle and across it. Applied twice, it gives them back."""
    sin, cos = np.sin(np.radians(pa)), np.cos(np.radians(pa))
    return dra * sin + ddec * cos, dra * cos - ddec * sin


def landing(dra, ddec, lens=LENS):
    """Where the rays through those places on the sky land in the source plane."""
    east, north = dra - lens["dra"], ddec - lens["ddec"]
    q = lens["q"]
    flattening = np.sqrt(1 - q**2)
    x, y = on_axes(east, north, lens["pa"])
    radius = np.hypot(q * x, y)
    scale = lens["thetaE"] * np.sqrt(q) / flattening
    along = scale * np.arctan(flattening * x / radius)
    across = scale * np.arctanh(flattening * y / radius)
    of_mass = on_axes(along, across, lens["pa"])
    x, y = on_axes(east, north, lens["shear_pa"])
    of_shear = on_axes(lens["shear"] * x, -lens["shear"] * y, lens["shear_pa"])
    return dra - of_mass[0] - of_shear[0], ddec - of_mass[1] - of_shear[1]


def brightness(source, dra, ddec):
    """Of a Sersic or a Gaussian, in Jy/arcsec^2."""
    n = source.get("n", 0.5)
    radius = source["radius"] if "radius" in source else source["fwhm"] / 2
    b = special.gammaincinv(2 * n, 0.5)
    x, y = on_axes(dra - source["dra"], ddec - source["ddec"], source["pa"])
    area = 2 * np.pi * n * source["q"] * radius**2 * special.gamma(2 * n) / b ** (2 * n)
    return source["flux"] / area * np.exp(-b * (np.hypot(x, y / source["q"]) / radius) ** (1 / n))


def fine_sky(*sources, lensed=True):
    """In Jy for each fine pixel."""
    places = np.meshgrid(_FINE_AXIS, _FINE_AXIS, indexing="ij")
    if lensed:
        places = landing(*places)
    return _FINE_CELL**2 * sum(brightness(source, *places) for source in sources)


def extended_vis(*sources, lensed=True):
    east, north = np.exp(2j * np.pi * ARCSEC * UV.T[:, :, None] * _FINE_AXIS)
    return np.sum(east @ fine_sky(*sources, lensed=lensed) * north, axis=1)


def images_of(point):
    """The places [image, 2] and signed magnifications, by Newton's method from about the ring."""

    def miss(place):
        return np.array(landing(*place)) - (point["dra"], point["ddec"])

    places = []
    for angle in np.linspace(0, 2 * np.pi, 16, endpoint=False):
        place = optimize.root(miss, [np.sin(angle), np.cos(angle)], tol=1e-13).x
        is_new = all(np.hypot(*(place - other)) > 1e-4 for other in places)
        if is_new and np.abs(miss(place)).max() < 1e-10:
            places.append(place)
    jacobians = [optimize.approx_fprime(place, miss, 1e-7) for place in places]
    return np.array(places), 1 / np.linalg.det(jacobians)


def point_vis(point, anomalies=1.0):
    places, magnifications = images_of(point)
    fluxes = point["flux"] * np.abs(magnifications) * anomalies
    return np.exp(2j * np.pi * ARCSEC * UV @ places.T) @ fluxes


def arrays(vis, snr, seed=None, mask=MASK):
    """For `from_arrays`, at a total signal-to-noise. Without a `seed`, no noise is added."""
    sigma = np.linalg.norm(vis) / snr
    if seed is not None:
        vis = vis + sigma * (np.random.default_rng(seed).standard_normal((len(vis), 2)) @ [1, 1j])
    return UV, vis, sigma, mask, CELL


def grown_behind_lens(data, sourcemodel, fixed=None, priors=None):
    """The package's models of the arrays `data`, behind the true lens."""
    request = parse_sourcemodel(sourcemodel, fixed or {}, priors or {})
    return composite.invert(inverter_from_arrays(*data, nthreads=1), request, Lens(**LENS))


def measured_behind_lens(data, sourcemodel, fixed=None, priors=None):
    """The best of those, as a `CompositeSource`. The mesh is not inverted."""
    grown = grown_behind_lens(data, sourcemodel, fixed, priors)
    return CompositeSource.behind_held_lens(grown, MeshRival(1.0, wins=False), (), None)


def pulls(reported, truth):
    """The offset from the truth, over its error, of each key of a component that has an error."""
    errors = reported["errors"]
    return {key: (reported[key] - truth[key]) / error for key, error in errors.items() if error}
