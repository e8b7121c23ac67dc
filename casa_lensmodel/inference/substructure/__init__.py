"""Search for subhaloes, and for corrections to the lensing potential."""
