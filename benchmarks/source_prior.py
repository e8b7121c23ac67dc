"""The source's error under each prior, in the automatic mask and in one three times larger.

    python benchmarks/source_prior.py NAME

NAME.ms and NAME.truth.json come from mocks/make_mock.py of the shared material. The lens is the
true one, and the error is the rms over the vertices that the automatic mask casts.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import spatial

from casa_lensmodel import LensProblem, lensmask


def main(name: str) -> None:
    truth, vis = json.loads(Path(f"{name}.truth.json").read_text()), f"{name}.ms"
    with TemporaryDirectory() as folder:
        first = lensmask(vis, f"{folder}/first")
        grid = {"cell": first["cell"], "imsize": 2 * first["imsize"][0]}
        masks = [lensmask(vis, f"{folder}/3", **grid)]
        while masks[-1]["npixels"] < 3 * masks[0]["npixels"]:
            padding = 3 + 2 * len(masks)
            masks.append(lensmask(vis, f"{folder}/{padding}", padding=padding, **grid))
        for adaptive in (False, True):
            places = None
            for mask in (masks[0], masks[-1]):
                problem = LensProblem.from_ms(vis, mask["mask"], adaptive=adaptive)
                solution = problem.invert(truth["lens"])
                places = solution.vertices if places is None else places
                found = solution.brightness[spatial.KDTree(solution.vertices).query(places)[1]]
                true = sum(
                    peak * np.exp(-((places - [x, y]) ** 2).sum(axis=1) / (2 * width**2))
                    for x, y, width, peak in truth["source"]
                )
                error = np.sqrt(np.mean((found - true) ** 2))
                print(
                    f"adaptive {adaptive}, {mask['npixels']} pixels: log evidence "
                    f"{solution.logevidence:.1f}, error {error / true.max():.3%} "
                    "of the peak",
                    flush=True,
                )


if __name__ == "__main__":
    main(sys.argv[1])
