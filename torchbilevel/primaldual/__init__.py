"""The nonlinear primal-dual hybrid gradient method, for ``min G(x) + Σ F(K(x))``."""

from torchbilevel._functionals.base import Convex
from torchbilevel._functionals.convex import L1Norm, L21Norm, MoreauYosida, Quadratic
from torchbilevel.primaldual._nl_pdhgm import nl_pdhgm
from torchbilevel.primaldual._step_rules import Accelerated, Constant, LinearRate
from torchbilevel.primaldual._stopping import Result
from torchbilevel.primaldual._terms import Term

__all__ = [
    "Accelerated",
    "Constant",
    "Convex",
    "L1Norm",
    "L21Norm",
    "LinearRate",
    "MoreauYosida",
    "Quadratic",
    "Result",
    "Term",
    "nl_pdhgm",
]
