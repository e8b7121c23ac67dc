"""The data sets D1 to D6, on a lens like MG J0751+2716."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from casa_lensmodel import LensProblem, lensmask, lenssim
from casa_lensmodel.api.sets import dataset_from_ms
from casa_lensmodel.base.units import LIGHT_SPEED
from casa_lensmodel.casa.edits.simulation import MockSky, fill
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.masking import read_mask

DIRECTION = "J2000 07:51:41.5 +27.16.31.4"
LENS = {
    "thetaE": 0.40,
    "slope": 2.05,
    "q": 0.8,
    "pa": 30.0,
    "dra": 0.03,
    "ddec": -0.02,
    "shear": 0.08,
    "shear_pa": 75.0,
    "rcore": 1e-4,
}
START = LENS | {"thetaE": 0.42, "slope": 2.0, "q": 0.9, "pa": 50.0, "dra": 0.0, "shear": 0.05}
SNR = {"D1": 4490.0, "D2": 44900.0, "D3": 449.0, "D4": 44.9, "D5": 4.49, "D6": 4430.0}
CASES = ("rendered", "own")  # by lenssim on a finer grid; or by the fit's own lensing operator
# A jet across the caustic: east, north and FWHM in arcsec, and flux in Jy.
_JET = (
    (0.040, -0.002, 0.008, 0.004),
    (0.049, 0.008, 0.010, 0.003),
    (0.060, 0.019, 0.014, 0.003),
    (0.029, -0.014, 0.010, 0.002),
    (0.015, -0.032, 0.016, 0.002),
)
_ROWS = 2800


@dataclass(frozen=True)
class Mocks:
    """They are made in `folder` when first asked for. `quick` ones have a beam 6 times as wide, a
    jet 3 times as thick, and a D6 of few channels.
    """

    folder: Path
    quick: bool

    @property
    def components(self) -> list[dict[str, float]]:
        wider = 3 if self.quick else 1
        return [{"dra": x, "ddec": y, "fwhm": wider * w, "flux": f} for x, y, w, f in _JET]

    def brightness(self, points: np.ndarray) -> np.ndarray:
        """The true source, in Jy/arcsec^2."""
        total = np.zeros(len(points))
        for each in self.components:
            variance = each["fwhm"] ** 2 / (8 * np.log(2))
            squares = ((points - [each["dra"], each["ddec"]]) ** 2).sum(axis=1)
            total += each["flux"] * np.exp(-squares / (2 * variance)) / (2 * np.pi * variance)
        return total

    def stride(self, name: str) -> int:
        return 1 if name == "D6" else 2

    def _observe(self, path: Path, snr: float, **sampling: Any) -> None:
        if "template" not in sampling:
            frequency = "275MHz" if self.quick else "1.65GHz"
            sampling |= {"array": "vlbi", "direction": DIRECTION, "frequency": frequency}
        seed = int(snr) + len(path.name)
        lenssim(path, LENS, self.components, snr=snr, seed=seed, **sampling)

    def _plain(self) -> Path:
        """One channel of the whole track."""
        if not (path := self.folder / "plain.ms").exists():
            self._observe(path, SNR["D6"], nchan=1, integration="120s", bandwidth="1MHz")
        return path

    def mask(self, padding: int = 3) -> str:
        if not (path := self.folder / f"padded{padding}.mask").exists():
            grid = (
                {"cell": "9mas", "imsize": 220}
                if self.quick
                else {"cell": "1.5mas", "imsize": 1024}
            )
            lensmask(
                self._plain(), path.with_suffix(""), padding=padding, phasecenter=DIRECTION, **grid
            )
        return str(path)

    def _thinned(self) -> Path:
        if not (path := self.folder / "thinned.ms").exists():
            with tables.table(str(self._plain()), ack=False) as table:
                rows = np.flatnonzero(~table.getcol("FLAG").any(axis=(1, 2)))
                rows = np.sort(np.random.default_rng(0).choice(rows, _ROWS, replace=False))
                with table.selectrows(rows) as some:
                    some.copy(str(path), deep=True).close()
        return path

    def vis(self, name: str, case: str = "rendered") -> str:
        if (path := self.folder / f"{name}_{case}.ms").exists():
            return str(path)
        if case == "own":
            shutil.copytree(self.vis(name), stage := path.with_suffix(".part"), dirs_exist_ok=True)
            self._refill(stage, name)
            stage.rename(path)
        elif name != "D6":
            self._observe(path, SNR[name], template=self._thinned())
        elif self.quick:
            self._observe(path, SNR[name], nchan=2, integration="120s", bandwidth="2MHz")
        else:
            self._observe(path, SNR[name], nchan=256, integration="16s", bandwidth="64MHz")
        return str(path)

    def _refill(self, path: Path, name: str) -> None:
        observation, gridder = Observation(select_sets(path)), choose_gridder("ducc0", 0)
        mask = read_mask(Path(self.mask()), observation, GridRequest())
        data = Observation(select_sets(self._plain())).compressed(mask.sky, gridder)
        plane = Inverter(data, mask.pixels, Options(stride=self.stride(name))).plane(Lens(**LENS))
        image = np.zeros(mask.pixels.shape)
        image[mask.pixels] = plane.lensing @ self.brightness(
            plane.mesh.points[: plane.mesh.nvertices]
        )
        image *= mask.sky.grid.cell_arcsec**2
        sky = MockSky([Predictor(mask.sky, image, gridder)], [])
        fill(observation.sets[0], sky, SNR[name], int(SNR[name]))

    def inverter(self, name: str, **options: Any) -> Inverter:
        options = {"mask": self.mask(), "stride": self.stride(name)} | options
        return dataset_from_ms(self.vis(name), **options).inverter

    def problem(self, name: str, **options: Any) -> LensProblem:
        return LensProblem(self.inverter(name, **options))

    def arrays(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """uv, w d and w of a set of one channel, read without the package."""
        with tables.table(f"{self.vis(name)}/SPECTRAL_WINDOW", ack=False) as windows:
            frequency = windows.getcell("CHAN_FREQ", 0)[0]
        with tables.table(self.vis(name), ack=False) as table:
            weights = table.getcol("WEIGHT").astype(float) * ~table.getcol("FLAG")[:, 0]
            weighted = (weights * table.getcol("DATA")[:, 0]).sum(axis=1)
            return (
                table.getcol("UVW")[:, :2] * frequency / LIGHT_SPEED,
                weighted,
                weights.sum(axis=1),
            )
