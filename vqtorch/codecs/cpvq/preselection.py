"""The batched half of the encoder, on any device: which blocks and classes are worth a real trial.

It works in open loop, with the original's borders, so all the blocks of a size are one batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq import layout
from vqtorch.codecs.cpvq.layout import FRACTION, SIDES, STEP_FRACTION, TOP
from vqtorch.codecs.cpvq.model import Model
from vqtorch.codecs.cpvq.scoring import Scorer, spectra

WHOLE, SPLIT = 1, 2  # what may be tried at a node
BLOCK_BITS = 7.0  # roughly what a block costs before its coefficients
BATCH = 1 << 20  # samples


class Effort(NamedTuple):
    stride: int  # every class is scored, or only one in so many
    shortlist: int  # classes that are scored again in closed loop
    finalists: int  # of those, how many are quantized
    beam: float  # of the trellis, in bits
    doubt: float  # a node is tried both whole and split if their costs are within this share
    quiet: float  # bits: a node that costs less is never split


EFFORTS = (
    Effort(4, 2, 1, 3, 0.0, 40),
    Effort(1, 4, 1, 4, 0.06, 24),
    Effort(1, 8, 2, 6, 0.15, 16),
    Effort(1, 20, 4, 8, 0.3, 10),
    Effort(1, 48, 12, 12, 0.7, 5),
)


class Plan(NamedTuple):
    """For one plane, with an array for each level."""

    shortlists: tuple[np.ndarray, ...]  # int16 [R, C, T]
    options: tuple[np.ndarray, ...]  # uint8 [R, C]


def plan(
    planes: Tensor,
    plane: int,
    grid: tuple[int, int],
    step: int,
    model: Model,
    scorers: Sequence[Scorer],
    effort: Effort,
) -> Plan:
    """Score nodes from the top down, while they cost enough to split, then add up from below."""
    shortlists: list[Tensor] = []
    costs: list[Tensor] = []
    wanted = None
    for level in range(TOP, -1, -1):
        shape, scorer = tuple(-(-side >> level) for side in grid), scorers[level]
        count = min(effort.shortlist, len(scorer.orders))
        shortlist = planes.new_zeros(*shape, count)
        cost = planes.new_full(shape, math.inf, dtype=torch.float32)
        wanted = cost > 0 if wanted is None else _enlarged(wanted)[: shape[0], : shape[1]]
        lines, batch = model.classes[level].lines, BATCH // SIDES[level] ** 2 // 4
        for nodes in wanted.nonzero().split(batch) if wanted.any() else ():
            patches = _patches(planes, plane, grid, nodes << level, level, lines, step)
            least, kinds = scorer.best(patches, step, count)
            cost[tuple(nodes.T)] = BLOCK_BITS + least[:, 0]
            shortlist[tuple(nodes.T)] = effort.stride * kinds.short()
        wanted = wanted & (cost > BLOCK_BITS + effort.quiet)
        shortlists.insert(0, shortlist)
        costs.insert(0, cost)

    best, options = costs[0], [torch.full_like(costs[0], WHOLE)]
    for whole in costs[1:]:
        split = functional.avg_pool2d(best[None], 2, ceil_mode=True, divisor_override=1)[0]
        slack = effort.doubt * (whole.clamp_max(400) + 40)
        options.append(WHOLE * (whole <= split + slack) + SPLIT * (split < whole + slack))
        best = torch.minimum(whole, split)
    return Plan(
        tuple(x.cpu().numpy() for x in shortlists), tuple(x.byte().cpu().numpy() for x in options)
    )


def _enlarged(mask: Tensor) -> Tensor:
    return mask.repeat_interleave(2, 0).repeat_interleave(2, 1)


def _patches(
    planes: Tensor,
    plane: int,
    grid: tuple[int, int],
    cells: Tensor,
    level: int,
    lines: int,
    step: int,
) -> Tensor:
    """As `Scorer` takes them. Chroma is less the multiple of the luma that fits it best."""

    def of(n: int) -> tuple[Tensor, Tensor]:
        border = layout.borders(planes[n], grid, cells, level, lines)
        return layout.squares(planes[n], cells, level).float(), border.float()

    blocks, border = of(plane)
    if plane:
        luma, luma_border = of(0)
        detail, noise = luma - luma.mean(1, keepdim=True), step * FRACTION / STEP_FRACTION
        slope = (detail * blocks).mean(1, True) / (detail.square().mean(1, True) + noise**2)
        blocks, border = blocks - slope * luma, border - slope * luma_border
    mean = layout.border_mean(border, SIDES[level], lines)
    return torch.cat([spectra(blocks - mean), border - mean], 1)
