"""The single loop as a layer, for training loops of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbilevel._batch import IMAGE_DIMS, norm, ratio
from torchbilevel._errors import DivergenceError, InputError
from torchbilevel._images import as_batch, like_input
from torchbilevel._problems.audit import audit_closed_forms
from torchbilevel._problems.base import InnerProblem
from torchbilevel._steps.parameters import trainable_entries
from torchbilevel._steps.solve import (
    Solver,
    autograd_available,
    default_step,
    implicitly_differentiable,
    ordinary,
)
from torchbilevel._steps.state import Source, State
from torchbilevel._storage import check_version, flatten

FORMAT_VERSION = 1
# A sample seen for the first time is solved this far; the single steps take it from there.
_START_TOLERANCE = 1e-3
# The output of a network that is being trained drifts. Beyond this share of its contrast, it is another image.
_MOST_DRIFT = 0.1
_RETUNE_EVERY = 10
_WHOLE_BATCH = "batch"

Stored = dict[str, Tensor]


def _state(stored: Stored, prefix: str) -> State:
    def numbered(stem: str) -> tuple[Tensor, ...]:
        return tuple(
            stored[f"{stem}/{i}"] for i in range(sum(name.startswith(f"{stem}/") for name in stored))
        )

    count = sum(name.startswith(f"{prefix}/fields/") and name.endswith("/0") for name in stored)
    fields = tuple(numbered(f"{prefix}/fields/{j}") for j in range(count))
    return State(stored[f"{prefix}/u"], fields, numbered(f"{prefix}/tuning"))


class SingleLoop(nn.Module):
    """In training, ``layer(z, index)`` takes one inner step, and its backward pass one adjoint step.

    Both continue from the state kept for each sample's ``index``, which may be left out if the batch is always
    the same. A sample that is new, or no longer the image it was, is first solved afresh. In ``eval()`` mode the
    layer solves to tolerance and keeps nothing. Before either, parameters that the optimiser has moved out of
    their domain (a weight below zero) are put back.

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

    def forward(self, measured: Tensor, index: Tensor | Sequence[int] | int | None = None) -> Tensor:
        self._project()
        if not self.training:
            return self.model(measured)
        z = ordinary(as_batch(measured, "measured"))
        keys = self._keys(index, len(z))
        with autograd_available():
            stored = [
                self._recall(key, part, z.requires_grad)
                for key, part in zip(keys, z.chunk(len(keys)), strict=True)
            ]
            batch = (
                stored[0]
                if len(keys) == 1
                else {name: torch.cat([s[name] for s in stored]) for name in stored[0]}
            )
            scheme, before = default_step(self.model, z), _state(batch, "inner")
            state, local = scheme.step(before)
            self._calls += 1
            if self._calls % _RETUNE_EVERY == 0:
                state = scheme.retune(before, state)
            if not state.u.isfinite().all():
                self._warm = {key: value for key, value in self._warm.items() if key not in keys}
                raise DivergenceError(
                    "the inner step diverged; lower the learning rate, or constrain the parameters"
                )
            self._keep(keys, {"measured": z.detach().clone(), **flatten(state, "inner")})
            # Taken now: by the time of the backward pass, another forward pass may have replaced the entries.
            entries = [self._warm[key] for key in keys]

        def adjoint_step(gradient: Tensor) -> State:
            # Kept for a unit gradient, so that it stays warm when the loss is rescaled.
            size = norm(gradient)
            source, adjoint = Source(ratio(gradient, size)), _state(batch, "adjoint")
            if batch["cold"].any():
                solved = flatten(
                    Solver(self.model, _START_TOLERANCE).adjoint(scheme, state, local, source), "adjoint"
                )
                adjoint = _state(
                    {name: torch.where(batch["cold"] > 0, x, batch[name]) for name, x in solved.items()},
                    "adjoint",
                )
            adjoint = local.advance(adjoint, source)
            _scatter(entries, {"cold": batch["cold"] * (size == 0), **flatten(adjoint, "adjoint")})
            return State(size * adjoint.u, tuple(tuple(size * x for x in field) for field in adjoint.fields))

        restored = self.model.output(implicitly_differentiable(state.u, local, adjoint_step), z)
        return like_input(restored, measured.ndim)

    def _project(self) -> None:
        for entry in trainable_entries(self.model, {}):
            if entry.penalty is not None:
                # Through .data, so that the graph of an earlier pass in the same accumulation stays valid.
                values = entry.tensor.data
                projected = entry.penalty.prox(values, 0.0)
                values.copy_(
                    torch.where(
                        (projected - values).abs().amax() > 1e-6 * projected.abs().amax(), projected, values
                    )
                )

    def _keys(self, index: Tensor | Sequence[int] | int | None, count: int) -> list[str]:
        if index is None:
            return [_WHOLE_BATCH]
        indices = torch.as_tensor(index).reshape(-1)
        if len(indices) != count or indices.is_floating_point():
            raise InputError(f"index must hold one integer for each of the {count} images; got {index}")
        return [str(i) for i in indices.tolist()]

    def _recall(self, key: str, z: Tensor, may_drift: bool) -> Stored:
        stored, z = self._warm.get(key), z.detach()
        if stored is not None:
            known = stored["measured"]
            if (known.shape, known.dtype) == (z.shape, z.dtype):
                if known.device != z.device:
                    stored = self._warm[key] = {name: x.to(z.device) for name, x in stored.items()}
                allowed = _MOST_DRIFT * norm(z - z.mean(IMAGE_DIMS, keepdim=True)) if may_drift else 0
                if (norm(z - stored["measured"]) <= allowed).all():
                    return stored
        self.model._check(z)
        audit_closed_forms(self.model, z)
        scheme = default_step(self.model, z)
        state = Solver(self.model, _START_TOLERANCE).inner(scheme, z)
        cold = torch.ones_like(state.tuning[0])
        self._warm[key] = {
            "measured": z,
            "cold": cold,
            **flatten(state, "inner"),
            **flatten(scheme.start_adjoint(state), "adjoint"),
        }
        return self._warm[key]

    def _keep(self, keys: list[str], values: Stored) -> None:
        _scatter([self._warm[key] for key in keys], values)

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


def _scatter(entries: list[Stored], values: Stored) -> None:
    for name, value in values.items():
        for entry, part in zip(entries, value.detach().chunk(len(entries)), strict=True):
            # A view would keep its whole batch alive.
            entry[name] = part.clone() if len(entries) > 1 else part
