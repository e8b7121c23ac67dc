"""Find starting lenses from the data alone."""
