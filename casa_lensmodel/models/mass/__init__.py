"""The mass of the lens, and the rays that it deflects."""
