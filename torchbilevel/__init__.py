"""Learn the hyperparameters of variational image reconstruction from example images."""

__version__ = "0.1.0"
