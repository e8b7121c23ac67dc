"""The posterior of a lens and a composite source, as a non-linear least-squares problem.

cost          chi2 (eq. 4 of Powell et al. 2021) plus the priors, for one model
linearised    its gradient, its Gauss-Newton matrix, and Laplace's evidence
measurements  the fluxes, sizes and images of the best model, with their errors
"""
