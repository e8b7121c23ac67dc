"""Compare one result with its truth, using nothing of casa_lensmodel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from casacore import images, tables
from scipy import ndimage, optimize, special, stats

from .cases import Case
from .folder import Folder, read_json

LENS_KEYS = ("thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")
RADIUS = "source.half_light_radius"
KEYS = (*LENS_KEYS, "magnification", RADIUS)
_ARCSEC = np.radians(1 / 3600)
_BRIGHT_SHARE = 0.03  # of the true peak: where design.md measures the source's error


def rms(values: Sequence[float] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def difference(key: str, value: float, reference: float) -> float:
    """Return `value` less `reference`, within 90 degrees for a position angle."""
    if key in ("pa", "shear_pa"):
        return (value - reference + 90) % 180 - 90
    return value - reference


@dataclass(frozen=True)
class Run:
    """A case that has a record. A figure that its result or its truth lacks is NaN."""

    case: Case
    record: dict[str, Any]
    truth: dict[str, Any]  # empty for real data

    @classmethod
    def read(cls, folder: Folder, case: Case) -> Run:
        truth = read_json(folder.data(case, ".truth.json"))
        return cls(case, read_json(folder.record(case)), truth)

    @property
    def result(self) -> dict[str, Any]:
        """The task's result, which is empty unless it finished."""
        return self.record.get("result", {})

    @property
    def converged(self) -> bool:
        return bool(self.result.get("converged"))

    def value(self, key: str) -> float:
        """Return the result's value of a lens key, or at a path such as "source.0.fwhm"."""
        path = key.split(".")
        if key in LENS_KEYS:
            path = ["lens", key]
        elif len(path) == 3:
            path = ["source", "components", int(path[1]), path[2]]
        value: Any = self.result
        try:
            for step in path:
                value = value[step]
        except (KeyError, IndexError):
            return np.nan
        return np.nan if value is None else float(value)

    def error(self, key: str) -> float:
        """Return the quoted 1 sigma, which a fixed key lacks."""
        return self.result.get("errors", {}).get(key) or np.nan

    def true(self, key: str) -> float:
        if not self.truth.get("lens"):
            return np.nan
        if key in LENS_KEYS:
            return self.truth["lens"][key]
        if key == RADIUS:  # 0 for a bare point
            return self.truth.get("half_light_radius") or np.nan
        return self.truth[key]

    def miss(self, key: str) -> float:
        return difference(key, self.value(key), self.true(key))

    def relative_miss(self, key: str) -> float:
        return self.miss(key) / self.true(key)

    def pull(self, key: str) -> float:
        return self.miss(key) / self.error(key)

    def worst_pull(self, keys: Sequence[str] = LENS_KEYS) -> tuple[str, float]:
        """Return the key whose pull is largest in size, and that pull."""
        pulls = [(key, self.pull(key)) for key in keys if not np.isnan(self.pull(key))]
        return max(pulls, key=lambda pair: abs(pair[1]), default=("", np.nan))

    def joint_sigma(self) -> float:
        """Return the distance of the free lens keys from the truth, in Gaussian sigmas.

        A Gaussian lies beyond so many sigmas, on either side, as often as their chi2 is exceeded.
        """
        covariance = self.result.get("covariance") or {"keys": []}
        rows = [row for row, key in enumerate(covariance["keys"]) if key in LENS_KEYS]
        if not rows or not self.truth.get("lens"):
            return np.nan
        misses = np.array([self.miss(covariance["keys"][row]) for row in rows])
        matrix = np.array(covariance["matrix"], float)[np.ix_(rows, rows)]
        try:
            chi2 = np.sum(np.linalg.solve(np.linalg.cholesky(matrix), misses) ** 2)
        except np.linalg.LinAlgError:  # such a covariance excludes the truth
            return np.inf
        log_tail = stats.chi2.logsf(chi2, len(rows))
        if np.isinf(log_tail):  # beyond about 37 sigma, where the two hardly differ
            return float(np.sqrt(chi2))
        return float(-special.ndtri_exp(log_tail - np.log(2)))


def source_error(folder: Folder, run: Run) -> float:
    """Return the rms error of the `.source` image over the true rms, where the truth is bright."""
    with np.load(folder.data(run.case, ".source.npz")) as truth:
        east, north = np.meshgrid(truth["dra"], truth["ddec"], indexing="ij")
        true = truth["jy_per_pixel"] / (truth["dra"][1] - truth["dra"][0]) ** 2
    bright = true > _BRIGHT_SHARE * true.max()
    with tables.table(f"{folder.data(run.case, '.ms')}/FIELD", ack=False) as fields:
        ra, dec = fields.getcell("PHASE_DIR", 0)[0]

    image = images.image(str(folder.products(run.case) / "out.source"))
    direction = image.coordinates().dict()["direction0"]
    to_radians = {"rad": 1.0, "deg": np.radians(1), "'": 60 * _ARCSEC, "arcsec": _ARCSEC}
    units = np.array([to_radians[unit] for unit in direction["units"]])
    centre, steps = units * direction["crval"], units * direction["cdelt"] / _ARCSEC
    centre_east = ((centre[0] - ra + np.pi) % (2 * np.pi) - np.pi) * np.cos(dec) / _ARCSEC
    centre_north = (centre[1] - dec) / _ARCSEC
    columns = direction["crpix"][0] + (east[bright] - centre_east) / steps[0]
    rows = direction["crpix"][1] + (north[bright] - centre_north) / steps[1]
    brightness = np.nan_to_num(image.getdata().squeeze()) / abs(steps.prod())
    fitted = ndimage.map_coordinates(brightness, [rows, columns], order=1)
    return rms(fitted - true[bright]) / rms(true[bright])


def paired_images(
    fitted: list[dict[str, Any]], reference: list[dict[str, Any]]
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Pair two lists of point images by their places. Those of the longer list are left over."""
    ours, theirs = (
        np.array([complex(image["dra"], image["ddec"]) for image in side], complex)
        for side in (fitted, reference)
    )
    rows, columns = optimize.linear_sum_assignment(abs(ours[:, None] - theirs))
    return [(fitted[row], reference[column]) for row, column in zip(rows, columns, strict=True)]


def lenstronomy_images(run: Run) -> list[dict[str, float]]:
    """Return lenstronomy's images of the fitted point behind the fitted lens, with their delays.

    Its x is north and its y east, so that its angles are position angles.
    """
    from astropy.cosmology import Planck18
    from lenstronomy.LensModel.lens_model import LensModel
    from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

    components = run.result.get("source", {}).get("components", [])
    point = next((part for part in components if part["profile"] == "point"), None)
    if point is None:
        return []
    lens, (lens_redshift, source_redshift) = run.result["lens"], run.truth["redshifts"]
    ellipticity = (1 - lens["q"]) / (1 + lens["q"]) * np.exp(2j * np.radians(lens["pa"]))
    power_law = {"theta_E": lens["thetaE"], "gamma": lens["slope"]}
    power_law |= {"e1": ellipticity.real, "e2": ellipticity.imag}
    power_law |= {"center_x": lens["ddec"], "center_y": lens["dra"]}
    shear = {"gamma_ext": lens["shear"], "psi_ext": np.radians(lens["shear_pa"])}
    shear |= {"ra_0": lens["ddec"], "dec_0": lens["dra"]}
    model = LensModel(
        ["EPL", "SHEAR_GAMMA_PSI"], z_lens=lens_redshift, z_source=source_redshift, cosmo=Planck18
    )
    values = [power_law, shear]
    north, east = LensEquationSolver(model).image_position_from_source(
        point["ddec"],
        point["dra"],
        values,
        search_window=5 * lens["thetaE"],
        min_distance=lens["thetaE"] / 60,
        x_center=lens["ddec"],
        y_center=lens["dra"],
        precision_limit=1e-11,
        magnification_limit=0.02,
    )
    if len(north) == 0:
        return []
    arrivals = model.arrival_time(north, east, values)
    columns = (east, north, model.magnification(north, east, values), arrivals - arrivals.min())
    names = ("dra", "ddec", "magnification", "delay_days")
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
