"""Random tiles of the training images, coded for real with the model so far."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.encoder import patches, tunes
from vqtorch.codecs.cpvq.encoder.search import search
from vqtorch.codecs.cpvq.encoder.settings import Effort, step_of
from vqtorch.codecs.cpvq.format.geometry import CTU, LOG2_SIZES, UNIT
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import ALPHA, LOG2_SIZE, CodedPicture
from vqtorch.io.datasets import Portion
from vqtorch.transforms import blocks
from vqtorch.transforms.colour import split_alpha, to_grey

QUALITIES = (16, 84)
EFFORT = Effort(stride=1, shortlist=5, finalists=1, beam=4, split_margin=0.12, min_split_bits=16)

DRAWING_FLATNESS = 0.6  # in a drawing, a greater share of the pixels equal their left neighbour
DRAWING_SHARE = 3  # times a photograph's tiles

# Some tiles are altered, as photographs often are. Each pair is how often, and how much at most.
GREY_SHARE = 0.1
ZOOMED_SHARE, MAX_ZOOM = 0.2, 2.4
GRAINY_SHARE, MAX_GRAIN = 0.15, 2.25  # in grey levels


@dataclass(frozen=True)
class CodedTile:
    source: Tensor  # int16 [P, H, W], in whole CTUs
    picture: CodedPicture

    def patches(self, model: Model, orientation: int) -> Iterator[Tensor]:
        """For each size, int16 [N, n² + B]: source blocks with their reconstructed references.

        What α and the references' mean predict is taken out. In each of a tile's eight
        orientations a block has other references.
        """
        device = self.source.device
        reconstructed = torch.from_numpy(self.picture.samples).to(device)
        units = torch.from_numpy(self.picture.units).to(device)
        source, reconstructed, log2_sizes, alpha_indices = (
            blocks.orient(x, orientation).contiguous()
            for x in (self.source, reconstructed, units[..., LOG2_SIZE], units[..., ALPHA])
        )
        for log2_size, classes in zip(LOG2_SIZES, model.classes, strict=True):
            by_plane = []
            for plane in range(len(source)):
                places = patches.blocks_of_size(log2_sizes[plane], log2_size)
                where = places, log2_size, classes.lines
                found = _joined(source[plane], reconstructed[plane], *where)
                if plane > 0:
                    luma = _joined(reconstructed[0], reconstructed[0], *where)
                    alphas = model.alphas[alpha_indices[plane][tuple(places.T)].long()]
                    found = (found - patches.from_luma(alphas[:, None].int(), luma)).short()
                by_plane.append(found)
            found = torch.cat(by_plane)
            side = 1 << log2_size
            yield found - patches.reference_mean(found[:, side**2 :], side, classes.lines).short()


def _joined(inside: Tensor, around: Tensor, places: Tensor, log2_size: int, lines: int) -> Tensor:
    """The blocks of one plane, each followed by its references in another."""
    grid = around.shape[0] // UNIT, around.shape[1] // UNIT
    references = patches.references(around, grid, places, log2_size, lines)
    return torch.cat([patches.blocks(inside, places, log2_size), references], 1)


def coded_tiles(
    images: Portion, model: Model, count: int, side: int, random: torch.Generator
) -> Iterator[CodedTile]:
    """About `count` tiles, spread evenly over the images, each at its own quality.

    Drawings and charts get more than that, since a tile of one has few blocks to learn from.
    """

    def coded(image: Tensor) -> CodedTile:
        view = _random_view(split_alpha(image)[0], side, random)
        source = tunes.for_psnr(view)
        whole_ctus = source._replace(size=(source.planes.shape[1], source.planes.shape[2]))
        step = step_of(float(torch.empty(1).uniform_(*QUALITIES, generator=random)))
        return CodedTile(source.planes, search([whole_ctus], step, model, EFFORT)[0])

    due = 1 - float(torch.rand(1, generator=random))
    done = 0
    for image in images:
        due += count / len(images) * (DRAWING_SHARE if _is_drawing(image) else 1)
        while done + 1 <= due:
            done += 1
            yield coded(image)


def _is_drawing(image: Tensor) -> bool:
    rows = image[:, ::8]
    return bool((rows[..., 1:] == rows[..., :-1]).all(0).float().mean() > DRAWING_FLATNESS)


def _random_view(image: Tensor, side: int, random: torch.Generator) -> Tensor:
    """A part of at most `side` by `side`, in whole CTUs if it is that large, in any orientation."""
    for_grey, for_zoom, for_grain, y, x, turn = torch.rand(6, generator=random).tolist()
    zoom = 1 + (MAX_ZOOM - 1) * max(for_zoom - (1 - ZOOMED_SHARE), 0) / ZOOMED_SHARE
    for dim, where in ((1, y), (2, x)):
        length = min(math.ceil(side / zoom), image.shape[dim])
        if length == image.shape[dim] >= 2 * CTU:
            length -= CTU  # room to shift the grid
        image = image.narrow(dim, int(where * (image.shape[dim] - length + 1)), length)

    view = (to_grey(image) if for_grey < GREY_SHARE else image).float()
    if zoom > 1:
        view = functional.interpolate(view[None], scale_factor=zoom, mode="bicubic")[0]
    if for_grain < GRAINY_SHARE:
        grain = torch.randn(view.shape[1:], generator=random).to(view.device)
        view = view + MAX_GRAIN / GRAINY_SHARE * for_grain * grain
    height, width = (max(n - n % CTU, min(n, CTU)) for n in view.shape[1:])
    return blocks.orient(view[:, :height, :width], int(8 * turn)).round().clamp(0, 255).byte()
