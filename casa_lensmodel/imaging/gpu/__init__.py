"""The gridder and the beam convolution on an NVIDIA GPU."""
