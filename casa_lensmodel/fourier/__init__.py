"""Gridding, compression of the visibilities, and convolution with the dirty beam."""
