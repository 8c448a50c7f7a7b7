"""First iterates that are close to their solutions already, for smooth energies of known curvature."""

import torch
from torch import Tensor

from torchbilevel._core.batch import Batch
from torchbilevel._core.memo import parameters_at_rest
from torchbilevel._core.reductions import dot, norm, ratio
from torchbilevel._linear.krylov import cg
from torchbilevel._steps.adjoint.hessian import HessianLocal
from torchbilevel._steps.inner.momentum import Momentum
from torchbilevel._steps.inner.quasi_newton import minimise
from torchbilevel._steps.single_step import SingleStep, Warm

# In denoising, these leave a per cent or two of each residual. With 20 inner steps, training comes to rely on the
# early stop: a full solve is then 0.25 dB worse than that iterate.
_INNER_STEPS, _ADJOINT_STEPS = 36, 12
# An energy that is not convex has nearly flat directions, which would swamp the hypergradient. The adjoint sees at
# least this share of the data term's curvature.
_LEAST_CURVATURE = 0.5


def can_start_warm(step: SingleStep, batch: Batch) -> bool:
    problem = step.pose(batch)
    default = step.update is None and not step.forward
    return default and isinstance(step.inner(problem), Momentum) and problem.curvature() is not None


@parameters_at_rest()
def started_warm(step: SingleStep, cold: Warm, batch: Batch) -> Warm:
    """``cold``, after a few quasi-Newton steps on its image and conjugate gradients on its adjoint."""
    problem = step.pose(batch)
    curvature = problem.curvature()
    assert curvature is not None
    state = cold.inner._replace(u=minimise(problem, cold.inner, curvature, 0.0, _INNER_STEPS)[0])
    slope = step.evaluate(problem.output(state.u), batch).slope
    _, (source,) = step.linearise(problem, state, local := HessianLocal(problem, state), slope)

    # A difference of gradients costs a third of autograd's product. Its length balances rounding against the bend.
    gradient, moved = problem.gradient(u := state.u), norm(state.u - cold.inner.u)
    length = (torch.finfo(u.dtype).eps * norm(u) * moved).sqrt()

    def hessian(v: Tensor) -> Tensor:
        product = ratio(problem.gradient(torch.addcmul(u, h := ratio(length, norm(v)), v)) - gradient, h)
        lack = _LEAST_CURVATURE * local.stiffness - ratio(dot(v, product), dot(v, v))
        return product.addcmul(lack.clamp(min=0), v)

    adjoint = cg(hessian, local.right_side(source), tolerance=0, max_steps=_ADJOINT_STEPS).x
    return Warm(state, (cold.adjoints[0]._replace(u=adjoint),))
