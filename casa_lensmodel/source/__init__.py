"""The source plane: mesh, lensing operator, priors and fluxes."""
