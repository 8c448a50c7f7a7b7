"""Linear operators on images, each with its adjoint."""
