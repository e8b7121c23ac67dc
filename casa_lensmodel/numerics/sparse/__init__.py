"""The sparse Cholesky factor."""
