"""The times by which the images of a point follow one another.

A ray that crosses the plane i at theta_i is delayed there by

    (1 + z_i) D_i D_s / (c D_is) * [|theta_i - theta_(i+1)|^2 / (2 b) - psi_i(theta_i)],

where b is the share of this plane's deflection that the ray has gained at the next (Schneider,
Ehlers & Falco 1992, chapter 9). After the last plane comes the source, with b = 1. A profile gives
only its deflection, so that is integrated from one image to the other.
"""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.models.mass.geometry import distances_to_segments, norms, smooth_lengths
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.planes import LensPlane
from casa_lensmodel.models.mass.settings import IMAGES
from casa_lensmodel.models.mass.tracer import Tracer, plane_deflection

_SOLAR_MASS_DAYS = 4.925490947641267e-6 / 86400  # G Msun / c^3, from the IAU's nominal G Msun
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(IMAGES.panel_nodes)


def delays_days(
    lens: Lens, positions: np.ndarray, source: np.ndarray, scales: Scales | None
) -> np.ndarray:
    """Return the days [n] by which the images at `positions` [n, 2] follow the first to arrive.

    `scales` must hold both redshifts.
    """
    scales = require_masses(scales, "time delays need redshifts")
    return _days_per_square_arcsec(scales) * fermat_potentials(lens, positions, source)


def _days_per_square_arcsec(scales: Scales | None) -> float:
    """Return (1 + z) D_l D_s / (c D_ls), whose distances are those in the critical density."""
    assert scales is not None
    z_lens = scales.redshifts[0]
    assert z_lens is not None
    return (1 + z_lens) * 4 * math.pi * _SOLAR_MASS_DAYS * scales.critical_density


def fermat_potentials(lens: Lens, positions: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the delays at `positions` [n, 2], less the least, in arcsec^2 of the main plane.

    With one plane, that is |theta - beta|^2 / 2 - psi.
    """
    positions = np.asarray(positions, float)
    potentials = np.zeros(len(positions))
    if len(positions) < 2:
        return potentials
    tracer = Tracer(lens)
    places = [crossing for crossing, _ in tracer.crossings(positions)]
    places.append(np.broadcast_to(source, positions.shape))
    shares = [*(plane.shares[-1] for plane in tracer.planes[1:]), 1.0]
    for plane, here, ahead, share in zip(tracer.planes, places, places[1:], shares, strict=False):
        weight = 1.0
        if lens.has_planes:
            weight = _days_per_square_arcsec(plane.scales) / _days_per_square_arcsec(lens.scales)
        potentials += weight * _of_plane(plane, here, ahead, share, lens.thetaE)
    return potentials - potentials.min()


def _of_plane(
    plane: LensPlane, here: np.ndarray, ahead: np.ndarray, share: float, theta_e: float
) -> np.ndarray:
    """Return one plane's bracket, less the first ray's. The rays go from `here` to `ahead`."""
    centres = np.array([[member.dra, member.ddec] for member in plane.members], float)
    # The first ray's end in the next plane is moved to the other's, and then its end in this one.
    potentials = (norms(here[0] - ahead) ** 2 - norms(here[0] - ahead[0]) ** 2) / (2 * share)
    for number in range(1, len(here)):
        starts, ends = _panels(centres, _path(centres, here[0], here[number]), theta_e)
        halves = (ends - starts)[:, None] / 2
        nodes = starts[:, None] + halves * (1 + _NODES[:, None])  # [panel, node, 2]
        deflections = plane_deflection(plane, nodes.reshape(-1, 2)).reshape(nodes.shape)
        gradients = (nodes - ahead[number]) / share - deflections
        potentials[number] += np.sum(gradients * halves * _WEIGHTS[:, None])
    return potentials


def _path(centres: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the corners [3, 2] of a path from `start` to `end`, bent away from the centres."""
    across = np.array([start[1] - end[1], end[0] - start[0]])
    bends = np.array([0.0, 0.2, -0.2, 0.5, -0.5])
    paths = np.array([[start, (start + end) / 2 + bend * across, end] for bend in bends])
    offsets = paths[:, :, None] - centres  # [path, corner, centre, 2]
    clearances = distances_to_segments(offsets[:, :-1], offsets[:, 1:]).min(axis=(1, 2))
    return paths[clearances.argmax()]


def _panels(
    centres: np.ndarray, corners: np.ndarray, theta_e: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and ends [n, 2] of pieces of a path, on which the deflection is smooth."""
    starts, ends = corners[:-1], corners[1:]
    while True:
        middles = (starts + ends) / 2
        longest = IMAGES.panel_length * smooth_lengths(centres, middles, theta_e)
        is_long = norms(ends - starts) > longest
        if not is_long.any():
            return starts, ends
        starts = np.concatenate([starts, middles[is_long]])
        ends = np.concatenate([np.where(is_long[:, None], middles, ends), ends[is_long]])
