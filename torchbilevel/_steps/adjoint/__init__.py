"""Adjoint steps: each advances on the linear system ``∇ᵤ²F p = source``."""
