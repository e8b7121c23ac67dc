"""Read and write Measurement Sets and images. No other package imports CASA or casacore."""
