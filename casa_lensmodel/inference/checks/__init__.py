"""Check that a fit converged, and that the source's prior did not decide it."""
