"""Sparse matrices: as data in JAX, and their Cholesky factor on the host."""
