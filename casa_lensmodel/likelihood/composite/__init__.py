"""The posterior of a lens and a composite source, as a non-linear least-squares problem.

cost          chi2 (eq. 4 of Powell et al. 2021) plus the priors, for one model
linearised    its gradient, its Gauss-Newton matrix, and Laplace's evidence
spectrum      the best power spectrum of its field, and a forecast of that evidence
gradient      the derivatives of that evidence in a held lens
perturbation  what a change of the lens, such as a subhalo, gains once all else has readjusted
readings      the fluxes, sizes and images of one model
tracks        how a model follows its lens through the lens's errors
measurements  the readings of the best model, with their errors
outside       the light that the model puts beyond the mask
overlooked    the light beyond the mask that the model lacks
"""
