"""Passes that stream through the visibilities, to image, predict or measure them."""
