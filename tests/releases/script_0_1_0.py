"""A user's script, written against release 0.1.0. Later releases must run it as it stands.

`stored_0_1_0.tar.xz` is the folder that this script left when release 0.1.0 (commit 0f2dc24) ran
it, less the report's page and picture.
"""

import json
from pathlib import Path

import numpy as np
from casacore import tables

import casa_lensmodel as lm

LENS = {"thetaE": 1.0, "q": 0.7, "pa": 40, "shear": 0.05, "shear_pa": 110, "rcore": 0}
SOURCE = [{"dra": 0.07, "ddec": 0.05, "fwhm": 0.25, "flux": "3mJy"}]
HELD = {"slope": 2, "q": 0.7, "pa": 40, "shear": 0.05, "shear_pa": 110}
COMMON = {"vis": "a.ms", "mask": "a.mask", "stride": 2, "redshifts": [0.5, 3], "nthreads": 1}
QUICK = {"savemodel": "none", "report": False}


def observe():
    """Make a mock, with the model of another program, and keep its weights for comparison."""
    plan = {"array": "alma_small", "duration": "12min", "integration": "2min", "nchan": 2}
    result = lm.lenssim("a.ms", LENS, SOURCE, snr=120, **plan)
    with tables.table("a.ms", readonly=False, ack=False) as table:
        if "MODEL_DATA" not in table.colnames():
            column = tables.makecoldesc("MODEL_DATA", table.getcoldesc("DATA"))
            table.addcols(column, {"TYPE": "StandardStMan", "NAME": "Theirs", "SPEC": {}})
        table.putcol("MODEL_DATA", np.full_like(table.getcol("DATA"), 3 + 4j))
        np.save("weights.npy", table.getcol("WEIGHT"))
    return result


def main():
    results = {"lenssim": observe()}
    results["lensflag"] = lm.lensflag(vis="a.ms", commands=["antenna='3'"], plotfile="")
    results["lensnoise"] = lm.lensnoise(vis="a.ms", plotfile="")
    results["lensmask"] = lm.lensmask(vis="a.ms", imagename="a", cell=0.125, padding=0.5)
    start = LENS | {"thetaE": 1.03}
    fit = results["lensfit"] = lm.lensfit(imagename="fit", lens=start, fixed=HELD, **COMMON)
    results["lensinvert"] = lm.lensinvert(
        imagename="one", lens=LENS, strength=50, **QUICK, **COMMON
    )
    solution = lm.LensProblem.from_ms("a.ms", mask="a.mask", stride=2).invert(LENS, strength=50)
    results["solution"] = {
        key: getattr(solution, key) for key in ("logevidence", "strength", "chi2", "nsource")
    }
    results["mesh"] = [len(solution.vertices), len(solution.triangles), len(solution.brightness)]
    results["raytrace"] = [float(value) for value in lm.raytrace(fit, 0.8, -0.6)]
    results["lenstronomy"] = lm.export_lens(fit, "lenstronomy")
    return results


def sample():
    """Return the result of nested sampling."""
    start, centred = LENS | {"thetaE": 1.03}, HELD | {"dra": 0, "ddec": 0}
    return lm.lensfit(
        imagename="nested", lens=start, fixed=centred, posterior="nested", **QUICK, **COMMON
    )


if __name__ == "__main__":
    Path("results.json").write_text(json.dumps(main() | {"nested": sample()}))
