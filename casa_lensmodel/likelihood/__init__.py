"""The source behind one lens, and its evidence (eqs. 7, 8 and 10 of Powell et al. 2021).

Where the paper's equations are:

    data_term          chi2 (eq. 4), and where the image's inverse covariance (eq. 14) is applied
    normal_equations   A s = b (eqs. 7, 8 and 15), and the preconditioner (eq. 17)
    solvers            preconditioned conjugate gradients (eq. 16)
    evidence           the log evidence (eq. 10)
    logdet             the correction from the preconditioner's log determinant to that of A
    device             the solve and that correction on a GPU

An `Inverter` joins the `DataTerm` of one data set to a `SourceModel`, such as the paper's
`MeshSource`. A `LikelihoodSum` adds several of them up. The search for the lens sees either as a
`Likelihood`. The other modules measure a solution, and warn about it.

Two packages fit other sources to the same `DataTerm`: `composite` has the cost and the evidence of
a composite source, and `line` those of a source that differs from channel to channel.
"""
