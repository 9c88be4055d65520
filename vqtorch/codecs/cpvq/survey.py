"""Training data: tiles of the images, coded for real with the model so far."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq import coding, layout
from vqtorch.codecs.cpvq.colour import Axes
from vqtorch.codecs.cpvq.layout import LEVEL, SIDES, SLOPE, TOP, Canvas
from vqtorch.codecs.cpvq.model import Model
from vqtorch.codecs.cpvq.preselection import Effort
from vqtorch.codecs.cpvq.search import search
from vqtorch.io.datasets import Portion
from vqtorch.transforms import blocks, colour

QUALITIES = (16, 84)
DRAWINGS = 3  # times a photograph's tiles
EFFORT = Effort(1, 5, 1, 4, 0.12, 16)


@dataclass(frozen=True)
class Tile:
    source: Tensor  # int16 [P, H, W], in whole trees
    canvas: Canvas

    def leaves(self, model: Model, symmetry: int) -> Iterator[Tensor]:
        """For each size, the blocks with their decoded borders, less their mean: int16 [N, n² + B].

        In each of a tile's eight orientations a block has another border.
        """
        decoded, cells = (
            torch.from_numpy(x).to(self.source.device)
            for x in (self.canvas.planes, self.canvas.cells)
        )
        source, decoded, levels, slopes = (
            blocks.orient(x, symmetry).contiguous()
            for x in (self.source, decoded, cells[..., LEVEL], cells[..., SLOPE])
        )
        for level, (side, classes) in enumerate(zip(SIDES, model.classes, strict=True)):
            found = []
            for plane in range(len(source)):
                places = layout.blocks_at(levels[plane], level)
                blocks_of = (levels.shape[1], levels.shape[2]), places, level, classes.lines
                patch = _patches(source[plane], decoded[plane], *blocks_of)
                if plane:
                    luma = _patches(decoded[0], decoded[0], *blocks_of)
                    slope = model.tensors["slopes"][slopes[plane][tuple(places.T)].long()]
                    patch = layout.less_slope(patch, luma, slope[:, None].int()).short()
                found.append(patch)
            patch = torch.cat(found)
            yield patch - layout.border_mean(patch[:, side**2 :], side, classes.lines).short()


def _patches(
    inside: Tensor, around: Tensor, grid: tuple[int, int], cells: Tensor, level: int, lines: int
) -> Tensor:
    """The blocks of one plane, each followed by its border in another."""
    borders = layout.borders(around, grid, cells, level, lines)
    return torch.cat([layout.squares(inside, cells, level), borders], 1)


def survey(
    images: Portion, model: Model, count: int, side: int, random: torch.Generator
) -> Iterator[Tile]:
    """About `count` tiles, spread evenly over the images, each at its own quality.

    Drawings and charts get more, since a tile of one has few blocks to learn from.
    """

    def coded(image: Tensor) -> Tile:
        view = _view(colour.split_alpha(image)[0], side, random)
        planes = Axes.of(view).to_planes(view)
        step = coding.step_of(float(torch.empty(1).uniform_(*QUALITIES, generator=random)))
        return Tile(planes, search(planes, (planes.shape[1], planes.shape[2]), step, model, EFFORT))

    due, done = 1 - float(torch.rand(1, generator=random)), 0
    for image in images:
        level = (image[:, ::8, 1:] == image[:, ::8, :-1]).all(0).float().mean()
        due += count / len(images) * (DRAWINGS if level > 0.6 else 1)
        while done + 1 <= due:
            done += 1
            yield coded(image)
    if not done:  # the images whose turn it was could not be read
        yield coded(image)


def _view(image: Tensor, side: int, random: torch.Generator) -> Tensor:
    """A random part. Some are grey, enlarged or grainy, as photographs often are."""
    grey, zoom, grain, y, x, symmetry = torch.rand(6, generator=random).tolist()
    zoom = 1 if zoom < 0.8 else 1 + 7 * (zoom - 0.8)
    for dim, at in ((1, y), (2, x)):
        length = min(math.ceil(side / zoom), image.shape[dim])
        if length == image.shape[dim] >= 2 * SIDES[TOP]:
            length -= SIDES[TOP]  # room to shift the grid
        image = image.narrow(dim, int(at * (image.shape[dim] - length + 1)), length)
    view = (colour.to_grey(image) if grey < 0.1 else image).float()
    if zoom > 1:
        view = functional.interpolate(view[None], scale_factor=zoom, mode="bicubic")[0]
    if grain < 0.15:
        view = view + 15 * grain * torch.randn(view.shape[1:], generator=random).to(view.device)
    height, width = (max(n - n % SIDES[TOP], min(n, SIDES[TOP])) for n in view.shape[1:])
    return blocks.orient(view[:, :height, :width], int(8 * symmetry)).round().clamp(0, 255).byte()
