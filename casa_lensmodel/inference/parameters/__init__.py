"""The free parameters of a fit, as a vector, and their priors."""
