"""The design of one part's or one stage's codebook, by damped Lloyd steps on batches.

`LBG` fits its own vectors best, and spends codewords on single outliers to do so. Those are wasted
on other vectors, and more so the more dimensions there are. These designs keep their cells well
filled. Their vectors come shuffled, so any run of them is a random batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch import kernels
from vqtorch.codebooks import lbg, tree
from vqtorch.codebooks.vectors import Batch

# A split that cuts off a small cell counts half its gain. Small is this share of a mean load, from
# SMALL_CELL_DIMS up. With fewer dimensions chance plays less part, and it is less in proportion.
SMALL_CELL, SMALL_CELL_DIMS = 0.5, 16
SHRINKAGE = 0.3  # a stage's first codewords lie this far from the mean towards random vectors
STAGE_DAMPING = 1.0  # in mean loads, as in `lbg`
RESEEDING = 0.75  # the share of the steps after which starved codewords stay where they are
STARVED = 0.05  # of a mean load
NUDGE = 0.01  # of the way to a random vector, so that two codewords share a cell


class Plan(NamedTuple):
    """Sizes are in vectors for each codeword."""

    seen: int
    batch: int
    steps: int


def for_part(
    shuffled: Batch, size: int, plan: Plan, random: torch.Generator
) -> tuple[Tensor, kernels.Cells]:
    """A tree that is wary of small cells, then `LBG`'s steps. Also gives the last batch's cells."""
    x, weights = _batch(shuffled, plan.batch * size, random)
    mean_load = (len(x) if weights is None else weights.sum()) / size
    small = SMALL_CELL * min(x.shape[1] / SMALL_CELL_DIMS, 1) * mean_load
    leaves = tree.grow(x, weights, size, random, small)
    book = kernels.Searcher(tree.padded(leaves, size))
    for step in range(plan.steps):
        cells = book.search_and_sum(*_batch(shuffled, plan.batch * size, random))
        damping = lbg.geometric(lbg.DAMPING, step, plan.steps)
        codebook = lbg.damped_step(book.codebook, cells, damping)
        book = book.moved(_reseeded(codebook, cells, step / plan.steps, 0, shuffled, random))
    return book.codebook, cells


def for_stage(
    shuffled: Batch, size: int, plan: Plan, random: torch.Generator
) -> tuple[Tensor, kernels.Cells]:
    """Codewords that spread slowly from the mean, and so end with even loads.

    That leaves more error than `LBG` would, but an error that later stages remove better.
    """
    x = shuffled.x
    chosen = x[torch.arange(size, device=x.device) % len(x)]
    book = kernels.Searcher(chosen.lerp(x.mean(0), 1 - SHRINKAGE))
    for step in range(plan.steps):
        cells = book.search_and_sum(*_batch(shuffled, plan.batch * size, random))
        codebook = lbg.damped_step(book.codebook, cells, STAGE_DAMPING, reach=1)
        book = book.moved(_reseeded(codebook, cells, step / plan.steps, STARVED, shuffled, random))
    return book.codebook, cells


def _batch(shuffled: Batch, count: int, random: torch.Generator) -> Batch:
    """A run from a random place, which goes round the end."""
    total, count = len(shuffled.x), max(count, lbg.LEAST_BATCH)
    if count >= total:
        return shuffled
    start = int(torch.randint(total, (), generator=random))
    if start + count <= total:
        return shuffled.take(slice(start, start + count))
    return shuffled.take(torch.arange(start, start + count, device=shuffled.x.device) % total)


def _reseeded(
    codebook: Tensor,
    cells: kernels.Cells,
    progress: float,
    starved: float,
    shuffled: Batch,
    random: torch.Generator,
) -> Tensor:
    """Put each codeword with no more than the `starved` load beside one of the most distorted."""
    if progress >= RESEEDING:
        return codebook
    idle = (cells.mass <= starved * cells.mass.mean()).nonzero().squeeze(1)
    richest = cells.distortion.topk(len(idle)).indices
    rows = torch.randint(len(shuffled.x), (len(idle),), generator=random).to(idle.device)
    return codebook.index_put((idle,), codebook[richest].lerp(shuffled.x[rows], NUDGE))
