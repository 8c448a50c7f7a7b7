"""The outer step: rules for blocks of parameters, and the gain control and the residual that they share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbilevel._core.reductions import ratio
from torchbilevel._steps.parameters import Parameters, cut, joined
from torchbilevel._steps.single import Sums

Tensors = dict[str, Tensor]

#: A change of the images below this, relative to them, is lost in float32; no parameter is pinned down finer.
ROUNDING = 2e-7
# The loss of an inner iterate that is still converging can creep up, but not by this much between two reviews.
_WORRYING_RISE = 0.02
# At this gain α keeps trembling, which shakes it out of shallow minima. At 1 it can come to rest in one.
_EXPLORING_GAIN = 1.5


def rms(x: Tensor) -> Tensor:
    return x.square().mean().sqrt()


class Move(NamedTuple):
    """``residual`` is signed, relative, and zero at an optimum. ``yardstick`` is each entry's natural size."""

    alpha: Tensor
    state: Tensors
    residual: Tensor
    yardstick: Tensor


class Rule(Protocol):
    """How one block of parameters moves. ``most_gain`` is 0 if its step length is the user's to set."""

    parameters: Parameters
    most_gain: float

    def start(self, alpha: Tensor) -> Tensors: ...

    def step(self, state: Tensors, alpha: Tensor, sums: Sums, speed: Tensor) -> Move:
        """``speed`` is at most about 1, and says how much of its usual step the rule may take."""

    def refresh(self, state: Tensors) -> Tensors:
        """Work that is too dear for every step."""

    def measure(self, relative: Tensor) -> Tensor:
        """The size of a relative change or residual, on the scale of ``fit``'s tolerance."""


class Block(NamedTuple):
    """A rule's state, and what the gain control has seen of it since the last review."""

    rule: Tensors
    gain: Tensor
    residual: Tensor
    yardstick: Tensor
    anchor: Tensor
    heading: Tensor
    path: Tensor
    run: Tensor
    last_run: Tensor


class Outer:
    """Rules for consecutive slices of α. Every method is a pure function of its state."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rules = rules
        self.sizes = [rule.parameters.count for rule in rules]

    def start(self, alpha: Tensor, gain: float = 1.0) -> tuple[Block, ...]:
        blocks, one = [], alpha.new_ones(())
        for rule, x in zip(self.rules, cut(alpha, self.sizes), strict=True):
            zeros = torch.zeros_like(x)
            blocks.append(Block(rule.start(x), gain * one, zeros, zeros, x, zeros, 0 * one, 0 * one, 0 * one))
        return tuple(blocks)

    def step(
        self, blocks: tuple[Block, ...], alpha: Tensor, sums: Sums, speed: Tensor
    ) -> tuple[Tensor, tuple[Block, ...]]:
        moved, after = [], []
        for rule, block, x, g in zip(
            self.rules, blocks, cut(alpha, self.sizes), cut(sums.gradient, self.sizes), strict=True
        ):
            move = rule.step(block.rule, x, sums._replace(gradient=g), speed * block.gain)
            moved.append(move.alpha)
            residual, path = block.residual + move.residual, block.path + (move.alpha - x).norm()
            after.append(
                block._replace(rule=move.state, residual=residual, yardstick=move.yardstick, path=path)
            )
        return joined(moved), tuple(after)

    def residual(self, blocks: tuple[Block, ...], steps: int) -> Tensor:
        """The outer residual, averaged over the ``steps`` since the last review.

        The loss of a TV-like model has many small kinks, and at one of them only the average vanishes.
        """
        return torch.stack(
            [rule.measure(b.residual / steps) for rule, b in zip(self.rules, blocks, strict=True)]
        ).amax()

    def accepted(self, blocks: tuple[Block, ...], alpha: Tensor) -> Tensor:
        """α, but with a line search's last accepted point in place of its next trial."""
        return torch.cat([b.rule.get("base", x) for b, x in zip(blocks, cut(alpha, self.sizes), strict=True)])

    def distance(self, blocks: tuple[Block, ...], change: Tensor) -> Tensor:
        parts = zip(self.rules, blocks, cut(change, self.sizes), strict=True)
        return torch.stack([rule.measure(ratio(x, block.yardstick)) for rule, block, x in parts]).amax()

    def review(
        self, blocks: tuple[Block, ...], alpha: Tensor, rise: Tensor | None, *, refresh: bool, explore: bool
    ) -> tuple[Block, ...]:
        """Adapt the gains, given the loss's relative ``rise`` since the last review; ``None`` keeps them.

        To ``explore`` is to put up with ringing, short of a rising loss, so that inertia is not braked early.
        """
        after = []
        for rule, block, x in zip(self.rules, blocks, cut(alpha, self.sizes), strict=True):
            heading = ratio(x - block.anchor, block.yardstick)
            if rise is not None and rule.most_gain:
                zigzags = (x - block.anchor).norm() < 0.3 * block.path
                block = _adapted(block, heading, zigzags | (rise > _WORRYING_RISE), rise, rule.most_gain)
                if explore:
                    exploring = block.gain.clamp(min=_EXPLORING_GAIN)
                    block = block._replace(gain=torch.where(rise > _WORRYING_RISE, block.gain, exploring))
            state = rule.refresh(block.rule) if refresh else block.rule
            zeros = torch.zeros_like(x)
            after.append(
                block._replace(rule=state, residual=zeros, anchor=x, heading=heading, path=zeros.sum())
            )
        return tuple(after)


def _adapted(block: Block, heading: Tensor, unstable: Tensor, rise: Tensor, most_gain: float) -> Block:
    """Cut the gain of a block that has turned back, and raise that of one that keeps its heading.

    An oscillation also keeps its heading for half a period, so a run counts once it outlasts the last one.
    """
    cosine = ratio(heading @ block.heading, heading.norm() * block.heading.norm())
    turned = unstable | (cosine < -0.1)
    run = torch.where(turned, 0, block.run + 1)
    steady = (run > 1 + block.last_run) & (cosine > 0.5) & (rise < _WORRYING_RISE / 20)
    gain = block.gain * torch.where(turned, 0.6, torch.where(steady, 1.25, 1.0))
    last_run = torch.where(turned, block.run.clamp(max=20), block.last_run)
    return block._replace(gain=gain.clamp(1e-4, most_gain), run=run, last_run=last_run)
