"""Linear algebra for one cell's small matrices, in JAX. A batch of NumPy's matrices goes to LAPACK."""

# The most states for which a cell's matrices are handled in the kernels. Code grows as its square or
# cube, and beyond it LAPACK and Krylov methods are the better.
SMALL = 8
