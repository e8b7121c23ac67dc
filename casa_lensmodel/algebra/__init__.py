"""SIMD kernels, and the sparse Cholesky factors that are built with them."""
