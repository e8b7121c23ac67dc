"""The search for what a smooth lens leaves out: subhaloes, and corrections to the potential."""
