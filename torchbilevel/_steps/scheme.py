"""A method's steps and their controller, put together for one fit. The loop knows nothing else of them."""

from dataclasses import dataclass

from torchbilevel._steps.outer.control import Outer
from torchbilevel._steps.outer.stopping import Stopping
from torchbilevel._steps.single_step import SingleStep


@dataclass(frozen=True)
class Scheme:
    step: SingleStep
    outer: Outer
    stopping: Stopping
    #: What a run that diverges is told, once it has gone back to good parameters ``most_restarts`` times.
    advice: str
    most_restarts: int = 0
    #: Whether the forward adjoint carries an iterate along with α.
    predicts: bool = False
    #: Whether a run is likely to go on until its limit.
    runs_to_limit: bool = False
    #: Whether to look for better points at other scales of α, before ending at a local optimum.
    searches: bool = False
    #: False if the step reads values back or loops for long.
    traceable: bool = True
