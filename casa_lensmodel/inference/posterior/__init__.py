"""The posterior of the lens about the peak, as weighted samples."""
