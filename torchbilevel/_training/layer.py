"""The single loop as a layer, for training loops of the user's own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchbilevel._core.errors import DivergenceError, InputError
from torchbilevel._core.images import as_batch, like_input
from torchbilevel._core.reductions import IMAGE_DIMS, norm, ratio
from torchbilevel._io.storage import check_version, flatten
from torchbilevel._models.audit import check_model
from torchbilevel._models.base import InnerProblem
from torchbilevel._steps.parameters import FEW_PARAMETERS, Parameters, trainable_entries
from torchbilevel._steps.solve import (
    Solver,
    autograd_available,
    default_step,
    inputs_of,
    ordinary,
    with_gradient,
)
from torchbilevel._steps.state import InnerStep, Local, Source, State
from torchbilevel._training.sample_store import Stored, gather, keys_for, scatter, state_in

FORMAT_VERSION = 1
# A sample seen for the first time is solved this far; the single steps take it from there.
_START_TOLERANCE = 1e-3
# The output of a network that is being trained drifts. Beyond this share of its contrast, it is another image.
_MOST_DRIFT = 0.1
_RETUNE_EVERY = 10


class SingleLoop(nn.Module):
    """In training, ``layer(z, index)`` takes one inner step, and its backward pass one adjoint step.

    Both continue from the state kept for each sample's ``index``, which may be left out if the batch is always
    the same. A sample that is new, or no longer the image it was, is first solved afresh. In ``eval()`` mode the
    layer solves to tolerance and keeps nothing. Before either, parameters that the optimiser has moved out of
    their domain (a weight below zero) are put back.

    With few parameters and nothing else that needs a gradient, the adjoint is the forward one, ∂u/∂α. It then
    also carries u along when the optimiser moves α, which allows much higher learning rates.

    >>> from torchbilevel import TVDenoising
    >>> layer = SingleLoop(TVDenoising())
    >>> layer(torch.rand(2, 1, 16, 16), [0, 1]).square().sum().backward()
    >>> layer.model.weight.grad.item() < 0
    True
    """

    def __init__(self, model: InnerProblem) -> None:
        super().__init__()
        if not isinstance(model, InnerProblem):
            raise InputError(f"SingleLoop takes an InnerProblem; got {type(model).__name__}")
        self.model = model
        # Not buffers: DistributedDataParallel would overwrite each process's samples with the first one's.
        self._warm: dict[str, Stored] = {}
        self._calls = 0
        self._outside_inputs = False

    def forward(self, measured: Tensor, index: Tensor | Sequence[int] | int | None = None) -> Tensor:
        parameters = Parameters(trainable_entries(self.model, {}))
        _project(parameters)
        if not self.training:
            return self.model(measured)
        z = ordinary(as_batch(measured, "measured"))
        keys = keys_for(index, len(z))
        forward = 0 < parameters.count <= FEW_PARAMETERS and not (z.requires_grad or self._outside_inputs)
        with autograd_available():
            alpha = parameters.read().to(z.real) if forward else z.real.new_zeros(0)
            entries = [self._recall(key, x, alpha) for key, x in zip(keys, z.chunk(len(keys)), strict=True)]
            batch, scheme = gather(entries), default_step(self.model, z)
            before = state_in(batch, "inner")
            for i, shift in enumerate((alpha - batch["seen"]).unbind(1)):
                before = before.moved(state_in(batch, f"adjoint/{i}"), shift.view(-1, 1, 1, 1))
            state, local = scheme.step(before)
        used = inputs_of(local)
        if forward and not used <= {id(p) for p in parameters.tensors}:
            # The energy uses a tensor that something else computes, which only the reverse adjoint reaches.
            self._outside_inputs = True
            return self.forward(measured, index)
        self._calls += 1
        with autograd_available():
            if not state.u.isfinite().all():
                self._warm = {key: value for key, value in self._warm.items() if key not in keys}
                raise DivergenceError(
                    "the inner step diverged; lower the learning rate, or constrain the parameters"
                )
            state = scheme.retune(before, state) if self._calls % _RETUNE_EVERY == 0 else state
            seen = alpha.repeat(len(z), 1)
            scatter(entries, {"measured": z.detach().clone(), "seen": seen, **flatten(state, "inner")})
        step = _AdjointStep(self.model, scheme, state, local, batch, entries)
        if forward:
            pull = partial(step.forward_mode, parameters, used)
            u = with_gradient(state.u, pull, [p for p in parameters.tensors if id(p) in used])
        else:
            u = with_gradient(state.u, step.reverse_mode, local.conditions())
        return like_input(self.model.output(u, z), measured.ndim)

    def _recall(self, key: str, z: Tensor, alpha: Tensor) -> Stored:
        stored = self._warm.get(key)
        if stored is not None and stored["seen"].shape[1] == len(alpha):
            known = stored["measured"]
            if (known.shape, known.dtype) == (z.shape, z.dtype):
                if known.device != z.device:
                    stored = self._warm[key] = {name: x.to(z.device) for name, x in stored.items()}
                allowed = _MOST_DRIFT * norm(z - z.mean(IMAGE_DIMS, keepdim=True)) if z.requires_grad else 0
                if (norm(z - stored["measured"]) <= allowed).all():
                    return stored
        z = z.detach()
        check_model(self.model, z)
        scheme = default_step(self.model, z)
        state = Solver(self.model, _START_TOLERANCE).inner(scheme, z)
        adjoints = [scheme.start_adjoint(state) for _ in range(max(1, len(alpha)))]
        stored = {"measured": z, "seen": alpha.repeat(len(z), 1), "cold": torch.ones_like(state.tuning[0])}
        self._warm[key] = stored | flatten(state, "inner") | flatten(adjoints, "adjoint")
        return self._warm[key]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._warm = {key: {name: fn(x) for name, x in stored.items()} for key, stored in self._warm.items()}
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}format_version"] = torch.tensor(FORMAT_VERSION)
        destination[f"{prefix}calls"] = torch.tensor(self._calls)
        destination.update(flatten(self._warm, f"{prefix}warm"))

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        if f"{prefix}format_version" not in state_dict:
            missing.append(f"{prefix}format_version")
            return
        check_version(int(state_dict[f"{prefix}format_version"]), FORMAT_VERSION, "the SingleLoop state")
        self._calls, self._warm = int(state_dict[f"{prefix}calls"]), {}
        for name, value in state_dict.items():
            if name.startswith(f"{prefix}warm/"):
                key, leaf = name.removeprefix(f"{prefix}warm/").split("/", 1)
                self._warm.setdefault(key, {})[leaf] = value.detach().clone()


def _project(parameters: Parameters) -> None:
    for entry in parameters.entries:
        if entry.penalty is not None:
            # Through .data, so that the graph of an earlier pass in the same accumulation stays valid.
            values = entry.tensor.data
            projected = entry.penalty.prox(values, 0.0)
            beyond_rounding = (projected - values).abs().amax() > 1e-6 * projected.abs().amax()
            values.copy_(torch.where(beyond_rounding, projected, values))


class _AdjointStep(NamedTuple):
    """The backward pass of one forward pass. A cold sample, one without an adjoint yet, is solved for first."""

    model: InnerProblem
    scheme: InnerStep
    state: State
    local: Local
    batch: Stored
    entries: list[Stored]

    def _advance(self, sources: list[Source], still_cold: Tensor | bool) -> list[State]:
        adjoints, cold = [], self.batch["cold"]
        for i, source in enumerate(sources):
            name, stored = f"adjoint/{i}", self.batch
            if cold.any():
                solved = Solver(self.model, _START_TOLERANCE).adjoint(
                    self.scheme, self.state, self.local, source
                )
                stored = {
                    key: torch.where(cold > 0, x, stored[key]) for key, x in flatten(solved, name).items()
                }
            adjoints.append(self.local.advance(state_in(stored, name), source))
        scatter(self.entries, {"cold": cold * still_cold, **flatten(adjoints, "adjoint")})
        return adjoints

    def forward_mode(self, parameters: Parameters, used: set[int], gradient: Tensor) -> list[Tensor]:
        tangents = self._advance(self.local.sources(parameters.tensors), still_cold=False)
        pieces = parameters.pieces(torch.stack([(p.u * gradient).sum() for p in tangents]))
        return [g.view_as(entry.tensor).to(entry.tensor) for entry, g in pieces if id(entry.tensor) in used]

    def reverse_mode(self, gradient: Tensor) -> list[Tensor]:
        # Kept for a unit gradient, so that it stays warm when the loss is rescaled.
        size = norm(gradient)
        (q,) = self._advance([Source(ratio(gradient, size))], still_cold=size == 0)
        return self.local.cotangents(State(size * q.u, tuple(tuple(size * x for x in f) for f in q.fields)))
