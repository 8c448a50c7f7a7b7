"""The outer step: rules for blocks of parameters, under one gain control."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchbilevel._core.reductions import ratio
from torchbilevel._steps.outer.parameters import cut, joined
from torchbilevel._steps.outer.rule import Rule, Sums, Tensors


class Block(NamedTuple):
    """A rule's state and gain, and what it has done since the last check, when it stood at ``anchor``."""

    rule: Tensors
    gain: Tensor
    residual: Tensor
    scale: Tensor
    anchor: Tensor
    heading: Tensor
    path: Tensor
    run: Tensor
    last_run: Tensor


class OuterState(NamedTuple):
    """``clock`` counts steps at full pace."""

    alpha: Tensor
    clock: Tensor
    blocks: tuple[Block, ...]

    @property
    def scale(self) -> Tensor:
        """What a change of each entry of α is measured against."""
        return torch.cat([block.scale for block in self.blocks])


@dataclass(frozen=True)
class GainControl:
    """Cuts the gain of a block that has turned back, and raises that of one that keeps its heading."""

    first: float = 1.0
    #: Steps at full pace before α first moves: until then p is too short, and the step it suggests too long.
    warm_up: float = 3.0
    cut: float = 0.6
    boost: float = 1.25
    #: Of the angle between the last two headings. Between these, a block follows a curved valley and keeps its gain.
    turning_cosine: float = -0.1
    steady_cosine: float = 0.5
    #: A block that has advanced by less than this share of its path zigzags between two checks.
    least_advance: float = 0.3
    #: Checks. No oscillation lasts longer, so a long approach does not hold the gain down after its first turn.
    longest_run: int = 20
    #: Low enough for a run to count as stalled, yet no gain vanishes for good.
    least_gain: float = 1e-4
    #: The loss of an inner iterate that is still converging can creep up, but not by this much between two checks.
    worrying_rise: float = 0.02
    #: For so many checks, only a rising loss takes the gain below 1. α then keeps trembling, which
    #: shakes it out of shallow minima.
    exploring_checks: int = 0

    def adapt(self, block: Block, x: Tensor, rise: Tensor, number: float, most: float) -> Block:
        """At the check of this ``number``, where the block stands at ``x`` and the loss has had a relative ``rise``."""
        heading, rising = ratio(x - block.anchor, block.scale), rise > self.worrying_rise
        cosine = ratio(heading @ block.heading, heading.norm() * block.heading.norm())
        zigzags = (x - block.anchor).norm() < self.least_advance * block.path
        turned = rising | (cosine < self.turning_cosine) | zigzags
        run = torch.where(turned, 0, block.run + 1)
        # An oscillation also keeps its heading for half a period, so a run counts once it outlasts the last one.
        steady = (run > 1 + block.last_run) & (cosine > self.steady_cosine)
        factor = torch.where(turned, self.cut, torch.where(steady, self.boost, 1.0))
        gain = (block.gain * factor).clamp(self.least_gain, most)
        if number <= self.exploring_checks:
            gain = torch.where(rising, gain, gain.clamp(min=1))
        last_run = torch.where(turned, block.run.clamp(max=self.longest_run), block.last_run)
        return block._replace(gain=gain, heading=heading, run=run, last_run=last_run)


#: For step lengths that are the user's, or that follow a schedule.
CONSTANT_GAIN = GainControl(warm_up=-1, cut=1, boost=1)


@dataclass(frozen=True)
class Outer:
    """``rules`` move consecutive slices of α. Every method is a pure function of the state."""

    rules: Sequence[Rule]
    control: GainControl

    def _cut(self, vector: Tensor) -> Sequence[Tensor]:
        return cut(vector, [rule.parameters.count for rule in self.rules])

    def _each(self, state: OuterState, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        """Each rule, with its block and its slices of the ``vectors``."""
        return zip(self.rules, state.blocks, *map(self._cut, vectors), strict=True)

    def start(self, alpha: Tensor, gain_factor: float = 1.0) -> OuterState:
        blocks, zero = [], alpha.new_zeros(())
        for rule, x in zip(self.rules, self._cut(alpha), strict=True):
            gain, zeros = zero + gain_factor * self.control.first, torch.zeros_like(x)
            blocks.append(Block(rule.start(x), gain, zeros, zeros, x, zeros, zero, zero, zero))
        return OuterState(alpha, zero, tuple(blocks))

    def step(self, state: OuterState, sums: Sums, share: float) -> OuterState:
        """A ``share`` of the usual step."""
        speed, moved, blocks = (sums.pace if share == 1 else share * sums.pace) / sums.images, [], []
        for rule, block, x, gradient in self._each(state, state.alpha, sums.gradient):
            move = rule.step(block.rule, x, sums._replace(gradient=gradient), speed * block.gain)
            residual, path = block.residual + move.residual, block.path + vector_norm(move.alpha - x)
            moved.append(move.alpha)
            blocks.append(block._replace(rule=move.state, residual=residual, scale=move.scale, path=path))
        clock = state.clock + speed
        alpha = torch.where(clock > self.control.warm_up, joined(moved), state.alpha)
        return OuterState(alpha, clock, tuple(blocks))

    def residual(self, state: OuterState, steps: int) -> Tensor:
        """The mean over the ``steps`` since the last check: at a kink of the loss, only the mean vanishes."""
        return torch.stack([rule.measure(block.residual / steps) for rule, block in self._each(state)]).amax()

    def distance(self, state: OuterState, other: Tensor) -> Tensor:
        changes = self._each(state, state.alpha - other)
        return torch.stack([rule.measure(ratio(x, block.scale)) for rule, block, x in changes]).amax()

    def accepted(self, state: OuterState) -> Tensor:
        return torch.cat([rule.accepted(block.rule, x) for rule, block, x in self._each(state, state.alpha)])

    def adapt(self, state: OuterState, rise: Tensor, number: int, gain_factor: float) -> OuterState:
        """The state after the check of this ``number``. Rules are refreshed at checks 1, 2, 4, 8 and so on."""
        blocks, age = [], number if gain_factor == 1 else math.inf
        for rule, block, x in self._each(state, state.alpha):
            block = self.control.adapt(block, x, rise, age, gain_factor * rule.most_gain)
            kept = block.rule if number & (number - 1) else rule.refresh(block.rule)
            zeros = torch.zeros_like(x)
            blocks.append(block._replace(rule=kept, residual=zeros, anchor=x, path=zeros.sum()))
        return state._replace(blocks=tuple(blocks))
