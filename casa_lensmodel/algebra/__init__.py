"""Vector kernels and sparse Cholesky factors."""
