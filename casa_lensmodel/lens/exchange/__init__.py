"""Lenses in the formats of other programs."""
