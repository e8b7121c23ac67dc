"""The transforms on an NVIDIA device, by CuPy."""
