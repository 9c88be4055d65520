"""Blocks and their reference samples, many at once and in torch: for preselection and training.

The references are those of `format/intra.py`. A `places` is [N, 2]: the row and the column of each
block's first 4×4 unit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.format.constants import ALPHA_BITS
from vqtorch.codecs.cpvq.format.geometry import ABOVE_RIGHT_AVAILABLE, MIN_LOG2_SIZE, UNIT


class Grid(NamedTuple):
    """How a picture is divided."""

    rows: int  # of units
    columns: int
    ctu: int  # a CTU's side, in samples


def blocks_of_size(log2_sizes: Tensor, log2_size: int) -> Tensor:
    """The `places` of a plane's blocks of one size, given the size that each unit records."""
    across = 1 << (log2_size - MIN_LOG2_SIZE)
    return (log2_sizes[::across, ::across] == log2_size).nonzero() * across


def blocks(plane: Tensor, places: Tensor, log2_size: int) -> Tensor:
    """[N, n²]."""
    side = 1 << log2_size
    return plane.unfold(0, side, UNIT).unfold(1, side, UNIT)[places[:, 0], places[:, 1]].flatten(1)


def references(plane: Tensor, grid: Grid, places: Tensor, log2_size: int, lines: int) -> Tensor:
    """[N, B], with their mean still in them.

    `plane` may be those of several pictures, each in whole CTUs, one below the other.
    """
    side = 1 << log2_size
    table = torch.from_numpy(ABOVE_RIGHT_AVAILABLE[log2_size - MIN_LOG2_SIZE]).to(plane.device)
    reach = side * (1 + table[tuple(places.T % (grid.ctu // UNIT))][:, None])
    y_in_plane, x = (UNIT * places).split(1, 1)
    y = y_in_plane % (grid.ctu * math.ceil(UNIT * grid.rows / grid.ctu))  # in its own picture
    last_row = y.where(x == 0, UNIT * grid.rows) - 1
    last_column = (x + reach).clamp_max(UNIT * grid.columns).where(y > 0, x) - 1

    offsets = torch.arange(-lines, 2 * side, device=plane.device)
    rows = (y + offsets[:-side]).clamp_max(last_row).clamp_min_(0)
    row_starts = ((rows + (y_in_plane - y)) * plane.shape[1]).int()[..., None]
    columns = (x + offsets).clamp_max(last_column).clamp_min_(0).int()[:, None]
    above = row_starts[:, :lines] + columns
    left = row_starts[:, lines:] + columns[..., :lines]
    indices = torch.cat([above.flatten(1), left.flatten(1)], 1)
    found = plane.flatten().index_select(0, indices.flatten()).view(indices.shape)
    return found * (x + y > 0)  # the picture's first block has only zeros


def reference_mean(references: Tensor, side: int, lines: int) -> Tensor:
    """Of the references that touch the block, rounded: [N, B] -> [N, 1]."""
    above_count = lines * (lines + 2 * side)
    above = references[:, above_count - 2 * side : above_count - side]
    left = references[:, above_count + lines - 1 :: lines]
    return ((above.sum(1) + left.sum(1) + side) // (2 * side))[:, None]


def from_luma(alpha: Tensor, luma: Tensor) -> Tensor:
    """What chroma from luma predicts."""
    return (alpha * luma + (1 << (ALPHA_BITS - 1))) >> ALPHA_BITS
