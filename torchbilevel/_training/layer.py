"""The single loop as a layer, for training loops of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbilevel._core.batch import Batch
from torchbilevel._core.errors import DivergenceError, InputError
from torchbilevel._core.images import like_input
from torchbilevel._core.modes import solving
from torchbilevel._core.reductions import contrast, mean_size, norm, per_image, total
from torchbilevel._io.state_files import LAYER_VERSION, stored
from torchbilevel._io.storage import check_version
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.parameters import trainable
from torchbilevel._models.problem import is_stackable, poser, read_batch
from torchbilevel._steps.outer.parameters import FEW_PARAMETERS, Parameters
from torchbilevel._steps.problem import Pose
from torchbilevel._steps.solver import Solver, WithGradient, default_step, in_reverse, inputs_of
from torchbilevel._steps.state import RETUNE_EVERY, Source, State
from torchbilevel._training.objectives.base import Objective
from torchbilevel._training.objectives.layer_loss import LayerLoss
from torchbilevel._training.sample_store import Stored, gather, keys_for, one_for_each, scatter, state_in

# A sample seen for the first time is solved this far; the single steps take it from there.
_START_TOLERANCE = 1e-3
# The output of a network that is being trained drifts. Beyond this share of its contrast, it is another image.
_MOST_DRIFT = 0.1


class SingleLoop(nn.Module):
    """In training, ``layer(z, index)`` takes one inner step, and its backward pass one adjoint step.

    Both continue from the state kept for each sample's ``index``, which may be left out if the batch is always
    the same. A sample that is new, or no longer the image it was, is first solved afresh. In ``eval()`` mode the
    layer solves to tolerance and keeps nothing. Before either, parameters that the optimiser has moved out of
    their domain (a weight below zero) are put back. ``given`` is as in ``model(measured, given=...)``.

    With few parameters and nothing else that needs a gradient, the adjoint is the forward one, ∂u/∂α. It then
    also carries u along when the optimiser moves α, which allows much higher learning rates.

    Args:
        model: the :class:`InnerProblem` to step. Its parameters are the layer's.
        objective: :class:`SURE` or :class:`HeldOut`. The layer then returns that loss in place of the images.

    Example:
        >>> import torch, torchbilevel as tb
        >>> layer = tb.SingleLoop(tb.TVDenoising(0.01))
        >>> optimizer = torch.optim.Adam(layer.parameters(), lr=1e-2)
        >>> clean = torch.ones(2, 1, 16, 16)
        >>> noisy = clean + 0.1 * torch.randn_like(clean)
        >>> (layer(noisy, [0, 1]) - clean).square().sum().backward()
        >>> optimizer.step()
        >>> round(layer.model.weight.item(), 3)
        0.02
    """

    def __init__(self, model: InnerProblem, objective: Objective | None = None) -> None:
        super().__init__()
        if not isinstance(model, InnerProblem):
            raise InputError(f"SingleLoop takes an InnerProblem; got {type(model).__name__}")
        self.model, self._loss = model, None if objective is None else LayerLoss(objective)
        # Not buffers: DistributedDataParallel would overwrite each process's samples with the first one's.
        self._warm: dict[str, Stored] = {}
        self._calls = 0
        self._outside_inputs = False

    def forward(
        self,
        measured: Tensor,
        index: Tensor | Sequence[int] | int | None = None,
        given: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """One step on ``measured`` in training, and a full solve in ``eval()`` mode.

        Args:
            measured: a batch of measurements, or one.
            index: an integer for each sample, under which its state is kept.
            given: tensors of the model that differ from sample to sample, by name.
        """
        parameters = trainable(self.model, {})
        _project(parameters)
        if not self.training and self._loss is None:
            return self.model(measured) if given is None else self.model(measured, given=given)
        measured = self.model.as_measurement(measured) if self._loss is None else measured
        batch, step = read_batch(self.model, measured, given), partial(self._step, parameters)
        keys = keys_for(index, len(batch.measured))
        if self._loss is not None:
            restore = step if self.training else lambda pose, x, _: Solver(pose)(x)
            return self._loss(self.model, batch, keys, restore)
        if is_stackable(pose := poser(self.model), batch):
            return like_input(step(pose, batch, keys), measured.ndim)
        pairs = zip(batch.samples(), one_for_each(keys, batch), strict=True)
        return torch.cat([step(pose, sample, [key]) for sample, key in pairs])

    def _step(self, parameters: Parameters, pose: Pose, batch: Batch, keys: list[str]) -> Tensor:
        z, solver, differentiable = batch.measured, Solver(pose, _START_TOLERANCE), torch.is_grad_enabled()
        forward = 0 < parameters.count <= FEW_PARAMETERS and not (z.requires_grad or self._outside_inputs)
        with solving():
            alpha = (parameters.read().to(z.real) if forward else z.real.new_zeros(0)).repeat(len(z), 1)
            entries = self._recall(batch, keys, alpha, solver)
            kept, inner = gather(entries), default_step(problem := pose(batch))
            before = state_in(kept, "inner")
            for i, shift in enumerate((alpha - kept["seen"]).unbind(1)):
                before = before.moved(state_in(kept, f"adjoint/{i}"), per_image(shift, before.u))
            state, local = inner.step(before)
            used = inputs_of(local)
            if forward and not used <= set(map(id, parameters.tensors)):
                # The energy uses a tensor that something else computes, which only the reverse adjoint reaches.
                self._outside_inputs = True
                with torch.set_grad_enabled(differentiable):
                    return self._step(parameters, pose, batch, keys)
            if not state.u.sum().isfinite():
                self._warm = {key: value for key, value in self._warm.items() if key not in keys}
                raise DivergenceError(
                    "the inner step diverged; lower the learning rate, or constrain the parameters"
                )
            self._calls += 1
            state = inner.retune(before, state) if self._calls % RETUNE_EVERY == 0 else state
            scatter(entries, {"seen": alpha, **_inputs(batch.map(torch.clone)), **stored(state, "inner")})

            def advanced(i: int, source: Source) -> State:
                """A cold sample, one without an adjoint yet, is solved for first. A zero source leaves it cold."""
                name, adjoints, cold = f"adjoint/{i}", kept, kept["cold"]
                if cold.any():
                    solved = stored(solver.adjoint(inner, state, local, source), name)
                    adjoints = {key: torch.where(cold > 0, x, kept[key]) for key, x in solved.items()}
                    is_zero = not forward and source.u is not None and norm(source.u) == 0
                    scatter(entries, {"cold": cold * is_zero})
                scatter(entries, stored(adjoint := local.advance(state_in(adjoints, name), source), name))
                return adjoint

            def pull(gradient: Tensor) -> list[Tensor]:
                if not forward:
                    return in_reverse(local, partial(advanced, 0), gradient)
                tangents = map(advanced, range(parameters.count), local.sources(parameters.tensors))
                pieces = parameters.pieces(torch.stack([total(p.u, gradient) for p in tangents]))
                return [g.view_as(x.tensor).to(x.tensor) for x, g in pieces if id(x.tensor) in used]

            inputs = [p for p in parameters.tensors if id(p) in used] if forward else local.conditions()
            with torch.set_grad_enabled(differentiable):
                return problem.output(WithGradient.apply(state.u, pull, *inputs))

    def _recall(self, batch: Batch, keys: list[str], alpha: Tensor, solver: Solver) -> list[Stored]:
        """Each key's state. New samples are solved with their whole batch, for which the model may hold tensors."""
        parts = batch.samples() if len(keys) > 1 else [batch]
        known = map(self._warm.get, keys)
        new = [i for i, kept in enumerate(known) if not (kept and _continues(kept, parts[i], alpha.shape[1]))]
        if new:
            solver.pose(batch).check()
            inner, state = solver.solve(batch)
            adjoints = [inner.start_adjoint(state) for _ in range(max(1, alpha.shape[1]))]
            fresh: list[Stored] = [{} for _ in keys]
            scatter(fresh, stored(state, "inner") | stored(adjoints, "adjoint"))
            scatter(fresh, {"seen": alpha, "cold": torch.ones_like(state.tuning[0]), **_inputs(batch)})
            self._warm |= {keys[i]: fresh[i] for i in new}
        return [self._warm[key] for key in keys]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._warm = {key: {name: fn(x) for name, x in stored.items()} for key, stored in self._warm.items()}
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}format_version"] = torch.tensor(LAYER_VERSION)
        destination[f"{prefix}calls"] = torch.tensor(self._calls)
        destination.update(stored(self._warm, f"{prefix}warm"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}format_version" not in state_dict:
            _, _, missing, *_ = rest
            missing.append(f"{prefix}format_version")
            return
        check_version(int(state_dict[f"{prefix}format_version"]), LAYER_VERSION, "the SingleLoop state")
        self._calls, self._warm = int(state_dict[f"{prefix}calls"]), {}
        for name, value in state_dict.items():
            if name.startswith(f"{prefix}warm/"):
                key, leaf = name.removeprefix(f"{prefix}warm/").split("/", 1)
                self._warm.setdefault(key, {})[leaf] = value.detach().clone()


def _inputs(batch: Batch) -> Stored:
    return {"measured": batch.measured, **stored(batch.given, "given")}


def _continues(kept: Stored, batch: Batch, count: int) -> bool:
    """Whether ``kept`` is the state of this very sample, with so many forward adjoints. It moves to its device."""
    if kept["seen"].shape[1] != count or sum(x.startswith("given/") for x in kept) != len(batch.given):
        return False
    kept.update({name: x.to(batch.measured.device) for name, x in kept.items()})
    for name, x in _inputs(batch).items():
        known = kept.get(name)
        if known is None or (known.shape, known.dtype) != (x.shape, x.dtype):
            return False
        if not ((mean_size(x - known) <= _MOST_DRIFT * contrast(x)) if x.requires_grad else x == known).all():
            return False
    return True


def _project(parameters: Parameters) -> None:
    for entry in parameters.entries:
        if entry.penalty is not None:
            # Through .data, so that the graph of an earlier pass in the same accumulation stays valid.
            values = entry.tensor.data
            projected = entry.penalty.prox(values, 0.0)
            beyond_rounding = (projected - values).abs().amax() > 1e-6 * projected.abs().amax()
            values.copy_(torch.where(beyond_rounding, projected, values))
