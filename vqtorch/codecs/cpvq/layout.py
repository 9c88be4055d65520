"""How a picture is held while it is coded: in 4×4 cells, and trees of 8×8 cells in Z-order."""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SIDES = (4, 8, 16, 32)  # of a block at each level
TOP = len(SIDES) - 1
TREE = 1 << TOP  # cells along a tree's side
FRACTION = 16  # samples are in sixteenths of a grey level
STEP_FRACTION = 64  # and the step and the coefficients in 64ths
BRIGHTEST = (1 << 13) - 1  # of a sample, either way
SLOPE_BITS = 5  # a slope is in 32nds
LEVEL, CLASS, SLOPE, ENERGY = range(4)  # what a cell knows of its block

Z_ORDER = np.array(
    [[int(f"{y:b}", 4) * 2 + int(f"{x:b}", 4) for x in range(TREE)] for y in range(TREE)]
)
Z_ROWS, Z_COLUMNS = np.divmod(Z_ORDER.flatten().argsort(), TREE)
Z_LEVELS = np.array(
    [min(((z & -z).bit_length() - 1) // 2, TOP) if z else TOP for z in range(TREE**2)]
)


def _reaches(level: int, y: int, x: int) -> bool:
    right = x + (1 << level)
    return y == 0 or (right < TREE and Z_ORDER[y - 1, right] < Z_ORDER[y, x])


# By level, and a block's place in its tree: whether the block above and to the right comes earlier.
REACHES = np.array(
    [[[_reaches(n, y, x) for x in range(TREE)] for y in range(TREE)] for n in range(TOP + 1)]
)


class Canvas(NamedTuple):
    """All that a file says of a picture, and the planes that this decodes to."""

    step: int
    cells: np.ndarray  # int16 [P, ⌈H/4⌉, ⌈W/4⌉, 4]
    multiples: np.ndarray  # int16 [P, trees·1024]: the blocks' coefficients in steps, by Z-order
    planes: np.ndarray  # int16 [P, H, W], padded to whole trees

    @classmethod
    def blank(cls, step: int, planes: int, height: int, width: int) -> "Canvas":
        tall, wide = (side + -side % SIDES[TOP] for side in (height, width))
        cells = np.zeros((planes, -(-height // 4), -(-width // 4), 4), np.int16)
        samples = np.zeros((planes, tall, wide), np.int16)
        return cls(step, cells, np.zeros((planes, tall * wide), np.int16), samples)

    def runs(self) -> list[tuple[int, int, int]]:
        """The picture in order, some trees at a time: a plane, and a span of cells in Z-order."""
        count, length = self.multiples.shape[1] // 16, 64 * TREE**2
        starts = product(range(len(self.planes)), range(0, count, length))
        return [(plane, start, min(start + length, count)) for plane, start in starts]


def blocks_at(levels: Tensor, level: int) -> Tensor:
    """The first cells, (y, x) [N, 2], of the blocks of a level, from each cell's level [R, C]."""
    return (levels[:: 1 << level, :: 1 << level] == level).nonzero() << level


def border_size(side: int, lines: int) -> int:
    return lines * (lines + 3 * side)


def squares(plane: Tensor, cells: Tensor, level: int) -> Tensor:
    """The blocks [N, n²] of a plane that start at `cells` [N, 2]."""
    side = SIDES[level]
    return plane.unfold(0, side, 4).unfold(1, side, 4)[cells[:, 0], cells[:, 1]].flatten(1)


def borders(plane: Tensor, grid: tuple[int, int], cells: Tensor, level: int, lines: int) -> Tensor:
    """[N, B]: `lines` rows above each block, out to twice its width, and as many at its left.

    In place of what is beyond the `grid` of cells or comes later is the nearest sample that is not.
    """
    side, span = SIDES[level], torch.arange(-lines, 2 * SIDES[level], device=plane.device)
    reaches = torch.from_numpy(REACHES[level]).to(plane.device)[tuple(cells.T % TREE)]
    y, x = (4 * cells).split(1, 1)
    right = (x + side * (1 + reaches[:, None])).clamp_max(4 * grid[1]).where(y > 0, x) - 1
    bottom = y.where(x == 0, 4 * grid[0]) - 1
    rows = ((y + span[:-side]).clamp_max(bottom).clamp_min_(0) * plane.shape[1]).int()[..., None]
    columns = (x + span).clamp_max(right).clamp_min_(0).int()[:, None]
    above, left = rows[:, :lines] + columns, rows[:, lines:] + columns[..., :lines]
    places = torch.cat([above.flatten(1), left.flatten(1)], 1)
    return plane.flatten().index_select(0, places.flatten()).view(places.shape) * (x + y > 0)


def border_mean(border: Tensor, side: int, lines: int) -> Tensor:
    """Of the samples that touch the block, rounded: [N, B] -> [N, 1]."""
    row = lines + 2 * side
    above = border[:, lines * row - 2 * side :][:, :side]
    left = border[:, lines * row + lines - 1 :: lines]
    return ((above.sum(1) + left.sum(1) + side) // (2 * side))[:, None]


def less_slope(chroma: Tensor, luma: Tensor, slope: Tensor) -> Tensor:
    """What is left of the later planes' samples once the first plane has predicted them."""
    return chroma - (slope * luma + (1 << SLOPE_BITS - 1) >> SLOPE_BITS)
