"""Linear solvers: each takes a matrix-vector product and a right-hand side."""
