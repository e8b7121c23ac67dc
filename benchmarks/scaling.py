"""Time each task on a Measurement Set, in a process of its own, and report its peak memory.

    python benchmarks/scaling.py NAME MASK

NAME.ms and NAME.truth.json come from mocks/make_mock.py of the shared material. The set is changed.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casa_lensmodel


def measure(task: str, options: dict[str, Any]) -> None:
    start = time.perf_counter()
    getattr(casa_lensmodel, task)(**options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{task:11} {time.perf_counter() - start:6.1f} s {peak:5.2f} GB", flush=True)


def main() -> None:
    name, mask = sys.argv[1:]
    vis, lens = f"{name}.ms", f"{name}.truth.json"
    os.environ["LENSMODEL_CACHE"] = ""
    with TemporaryDirectory(dir=Path(vis).parent) as folder:
        source = {"dra": -0.005, "ddec": 0.03, "fwhm": 0.02, "flux": 0.001}
        jobs = {
            "lensflag": {"vis": vis, "outlier": 5},
            "lensnoise": {"vis": vis},
            "lensinvert": {
                "vis": vis,
                "imagename": f"{folder}/a",
                "lens": lens,
                "mask": mask,
                "stride": 4,
            },
            "lenssim": {
                "outputvis": f"{folder}/a.ms",
                "lens": lens,
                "source": source,
                "template": vis,
            },
        }
        for job in jobs.items():
            process = multiprocessing.get_context("spawn").Process(target=measure, args=job)
            process.start()
            process.join()


if __name__ == "__main__":
    main()
