"""Time the preconditioner's Cholesky factor by our code, by CHOLMOD and by the paper's MUMPS.

    python benchmarks/factors.py RING.npz

Needs petsc4py (see environment.yml) and cvxopt. RING.npz is one that evidence.py makes.
"""

from __future__ import annotations

import sys
import timeit
from pathlib import Path
from typing import Any

import cvxopt
import numpy as np
from cvxopt import cholmod
from evidence import LENS, ring_problem
from petsc4py import PETSc
from scipy import sparse

from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.numerics.sparse.cholesky import Pattern, SparseCholesky


def main() -> None:
    system = ring_problem(Path(sys.argv[1])).invert(LENS).system
    plane = system.plane
    upper = system.term.diagonal * plane.lensing_upper + system.strength * plane.prior.upper
    whole = (upper + sparse.triu(upper, 1).T).tocsr()
    matrix = PETSc.Mat().createAIJ(whole.shape, csr=(whole.indptr, whole.indices, whole.data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    rhs, solution = matrix.createVecs()
    rhs.array[:] = system.rhs

    def mumps() -> Any:
        factor = PETSc.PC().create()
        factor.setOperators(matrix)
        factor.setType("cholesky")
        factor.setFactorSolverType("mumps")
        factor.setUp()
        return factor

    entries = upper.tocoo()
    lower = cvxopt.spmatrix(entries.data, entries.col.tolist(), entries.row.tolist())

    def supernodal() -> Any:
        cholmod.numeric(lower, factor := cholmod.symbolic(lower))
        return factor

    def frontal() -> SparseCholesky:
        return SparseCholesky(Pattern([upper.tocsr()], plane.mesh.sites), [1.0], np.float32)

    ours, library, theirs = frontal(), supernodal(), mumps()
    jobs = {
        "our factor": frontal,
        "our solve": lambda: ours.solve(system.rhs),
        "CHOLMOD factor": supernodal,
        "CHOLMOD solve": lambda: cholmod.solve(library, cvxopt.matrix(system.rhs)),
        "MUMPS factor": mumps,
        "MUMPS solve": lambda: theirs.apply(rhs, solution),
    }
    for name, job in jobs.items():
        print(f"{name:15} {1e3 * min(timeit.repeat(job, number=1, repeat=9)):7.2f} ms")


if __name__ == "__main__":
    with blas_threads():
        main()
