"""Antenna gains, and the scales and offsets of sets, from sums over the visibilities."""
