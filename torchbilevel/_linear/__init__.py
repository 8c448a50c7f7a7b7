"""Linear maps, and solvers that take a matrix-vector product and a right-hand side."""
