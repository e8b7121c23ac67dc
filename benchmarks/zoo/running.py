"""Run a case in a process of its own, and record what came of it.

A record has `status`, `wall` and `cpu` (seconds, with the imports), the peak `memory` in bytes, and
either the task's `result` or a `message`.
The status is "finished", "refused", "crashed" or "timed out".
"""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .cases import Case
from .folder import Folder, read_json, write_json
from .mocks import make_data

_ONE_THREAD = {name: "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}


def _request(folder: Folder, case: Case) -> dict[str, Any]:
    """Return what `call_task` needs to know of the case."""
    truth = read_json(folder.data(case, ".truth.json"))
    parameters = dict(case.parameters)
    if case.true_lens:
        parameters["lens"] = truth["lens"] | {"rcore": 0.0}
    if case.true_redshifts:
        parameters["redshifts"] = truth["redshifts"]
    return {
        "task": case.task,
        "vis": str(folder.data(case, ".ms")),
        "parameters": parameters,
        "padding": case.padding,
        "cell_factor": case.cell_factor,
        "scan_redshifts": truth["redshifts"] if case.scans else None,
    }


def call_task(request: dict[str, Any]) -> dict[str, Any]:
    """Return the outcome of the task, which writes its products in the working folder."""
    import casa_lensmodel

    vis, parameters = request["vis"], request["parameters"]
    try:
        if request["padding"] is not None:
            mask = casa_lensmodel.lensmask(vis, "padded", padding=request["padding"], nthreads=1)
            parameters["mask"] = mask["mask"]
        if request["cell_factor"] is not None:
            usual = casa_lensmodel.lensmask(vis, "usual", nthreads=1)
            parameters["cell"] = request["cell_factor"] * usual["cell"]
        result = getattr(casa_lensmodel, request["task"])(
            vis=vis, imagename="out", nthreads=1, report=False, savemodel="none", **parameters
        )
    except casa_lensmodel.InputError as error:
        return {"status": "refused", "message": str(error)}
    outcome = {"status": "finished", "result": result}
    if request["scan_redshifts"]:
        outcome["scan"] = _scan(vis, result, request["scan_redshifts"])
    return outcome


def _scan(vis: str, fit: dict[str, Any], redshifts: list[float]) -> dict[str, Any]:
    """Return the scan of a fit, and save its sensitivity as rows of (dra, ddec, mass)."""
    import casa_lensmodel
    from casa_lensmodel.base.directions import Direction
    from casa_lensmodel.casa.images.sky_images import SkyImage

    scan = casa_lensmodel.lensscan(vis, "out", fit, redshifts=redshifts, nthreads=1, report=False)
    origin = Direction.parse(scan["lens"]["origin"], "origin")
    image = SkyImage.read(Path(scan["products"]["sensitivity"]), origin)
    is_known = image.pixels > 0
    np.save("sensitivity.npy", np.column_stack([image.positions(is_known), image.pixels[is_known]]))
    return scan


def _wait(process: subprocess.Popen[bytes], limit: float) -> tuple[dict[str, float], bool]:
    """Return the process's `cpu` and `memory`, and whether it was killed for passing the limit."""
    deadline, timed_out = time.monotonic() + limit, False
    while True:
        pid, status, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            process.returncode = os.waitstatus_to_exitcode(status)
            cpu = usage.ru_utime + usage.ru_stime
            return {"cpu": cpu, "memory": 1024 * usage.ru_maxrss}, timed_out
        if time.monotonic() > deadline:
            os.kill(process.pid, signal.SIGKILL)
            timed_out = True
        time.sleep(0.1)


def run_case(folder: Folder, case: Case, limit: float) -> None:
    """Run the case from nothing, for at most `limit` seconds, and write its record."""
    products = folder.products(case)
    folder.record(case).unlink(missing_ok=True)
    shutil.rmtree(products, ignore_errors=True)
    write_json(products / "request.json", _request(folder, case))
    search_path = [str(Path(__file__).absolute().parents[1]), *map(os.path.abspath, sys.path)]
    environment = os.environ | _ONE_THREAD
    environment |= {"PYTHONPATH": os.pathsep.join(search_path), "LENSMODEL_CACHE": ""}
    started = time.monotonic()
    with (products / "output.log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__], cwd=products, env=environment, stdout=log, stderr=log
        )
        usage, timed_out = _wait(process, limit)
    if process.returncode in (-signal.SIGINT, -signal.SIGTERM):
        return  # stopped by the user, so the next run repeats it
    outcome = read_json(products / "outcome.json")
    if not outcome and timed_out:
        outcome = {"status": "timed out", "message": f"after {limit:.0f} s"}
    elif not outcome:
        last_lines = (products / "output.log").read_text(errors="replace").splitlines()[-1:]
        message = " ".join([f"exit status {process.returncode}:", *last_lines])
        outcome = {"status": "crashed", "message": message}
    write_json(folder.record(case), outcome | usage | {"wall": time.monotonic() - started})


def run_missing(folder: Folder, cases: Sequence[Case], jobs: int, limit: float) -> None:
    """Make the data of the cases that have no record, and run them, `jobs` at a time."""
    making = threading.Lock()

    def run(case: Case) -> None:
        if not folder.record(case).exists():
            with making:
                make_data(folder, case)
            run_case(folder, case, limit)

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run, cases))


if __name__ == "__main__":
    # A task would catch Ctrl-C and return its best lens so far, which is no result to record.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    write_json(Path("outcome.json"), call_task(read_json(Path("request.json"))))
