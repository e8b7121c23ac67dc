"""Fit mock observations from a perturbed start, and print how far each fit lands from the truth.

    python benchmarks/recovery.py NAME [NAME ...]

NAME.ms and NAME.truth.json come from mocks/make_mock.py of the shared material.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from casa_lensmodel import lensfit

KEYS = ("thetaE", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")


def main() -> None:
    for name in sys.argv[1:]:
        truth = json.loads(Path(f"{name}.truth.json").read_text())
        lens, size = truth["lens"], truth["lens"]["thetaE"]
        start = {"thetaE": 1.03 * size, "q": 0.95 * lens["q"], "pa": lens["pa"] + 6}
        start |= {"dra": lens["dra"] + 0.025 * size, "ddec": lens["ddec"] - 0.02 * size}
        with TemporaryDirectory() as folder:
            fit = lensfit(f"{name}.ms", f"{folder}/fit", start, savemodel="none")
        misses = [(fit["lens"][key] - lens[key] + 90) % 180 - 90 for key in KEYS]
        pulls = np.array(misses) / [fit["errors"][key] for key in KEYS]
        print(
            f"{name}: pulls {pulls.round(1)}, rms {np.sqrt(np.mean(pulls**2)):.1f}; magnification "
            f"{fit['magnification']:.2f} +- {fit['errors']['magnification']:.2f} for "
            f"{truth['magnification']:.2f}; {fit['nsource']} vertices, "
            f"{fit['timings']['total']:.0f} s, converged {fit['converged']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
