"""PDE-constrained optimisation with one linear-solver sweep per step."""

from torchbilevel.pde import experiments
from torchbilevel.pde._diffusion import Diffusion
from torchbilevel.pde._equation import PDE
from torchbilevel.pde._pdpap import pdpap
from torchbilevel.pde._potential import Potential
from torchbilevel.pde._problem import Problem

__all__ = ["PDE", "Diffusion", "Potential", "Problem", "experiments", "pdpap"]
