"""From a formula and rows to the matrix that the kernels read."""
