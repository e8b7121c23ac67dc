"""Time whole fits of the ring of `gpu.py` with each `nufft`, and compare their lenses.

    python benchmarks/gpu_fits.py [--pixels 20000] [--sourcemodel auto] [--nufft ducc0 auto gpu]

It needs no CASA and no data. No fit is given a starting lens. A row's shift is the largest
difference of a lens key from that of the first row, and its pull that from the truth, both in σ.
The first fit after an install also compiles kernels, and later fits of one call start warm. So for
fair times, run it twice with one `--nufft`.
"""

from __future__ import annotations

import argparse
import time

from gpu import LENS, Ring


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pixels", type=int, default=20_000)
    parser.add_argument("--visibilities", type=int, default=2_000_000)
    parser.add_argument("--sourcemodel", default="auto")
    parser.add_argument("--nufft", nargs="+", default=["ducc0", "auto", "gpu"])
    parser.add_argument("--nthreads", type=int, default=0, help="of the CPU; 0 for all")
    given = parser.parse_args()
    ring = Ring.make(given.pixels, given.visibilities)
    first_lens = None
    for nufft in given.nufft:
        start = time.perf_counter()
        problem = ring.problem(sourcemodel=given.sourcemodel, nufft=nufft, nthreads=given.nthreads)
        fit = problem.fit()
        seconds = time.perf_counter() - start
        first_lens = first_lens or fit.lens
        shift = max(abs(fit.lens[key] - first_lens[key]) / fit.errors[key] for key in LENS)
        pull = max(abs(fit.lens[key] - LENS[key]) / fit.errors[key] for key in LENS)
        inverter = problem._inverter
        print(
            f"{nufft:6}{seconds:7.1f} s  shift {shift:.3f}  pull {pull:.1f}  "
            f"converged {fit.converged}  {[each['code'] for each in fit.warnings]}  "
            f"gridding by {inverter.gridder.name}, solves by {inverter.solver_name}",
            flush=True,
        )


if __name__ == "__main__":
    main()
