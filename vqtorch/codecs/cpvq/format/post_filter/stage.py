"""Filter a whole picture, tile by tile, and turn it into pixels."""

from itertools import product
from types import ModuleType

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import cpu, reference
from vqtorch.codecs.cpvq.format.post_filter.reference import Layer
from vqtorch.transforms.blocks import spans

TILE_UNITS = 96  # along a side of what is filtered at once


def correction(picture: CodedPicture, layers: list[Layer]) -> Tensor:
    """The network's output, int16 [P, H, W] on the layers' device, before any strength."""
    device = layers[0].weights.device
    samples, units = torch.from_numpy(picture.samples), torch.from_numpy(picture.units)
    out = torch.zeros_like(samples, device=device)
    block_steps = torch.from_numpy(picture.quantization.block_steps)
    margin = len(layers) // 2  # in units: all that an output can see
    rows, columns = (spans(count, TILE_UNITS, margin) for count in picture.grid)
    for y, x in product(rows, columns):
        tile = reference.Tile(
            samples=samples[:, y.seen(UNIT), x.seen(UNIT)],
            units=units[:, y.seen(1), x.seen(1)],
            step=picture.step,
            block_steps=block_steps,
            unit_row=y.before,
            unit_column=x.before,
        )
        found = _backend(device).correction(tile, layers)
        out[:, y.own(UNIT), x.own(UNIT)] = found[:, y.inner(UNIT), x.inner(UNIT)]
    return out


def to_pixels(picture: CodedPicture, correction: Tensor, header: Header) -> Tensor:
    """Add the correction and undo the colour transform: uint8 [C, H, W], in whole units."""
    return _backend(correction.device).to_pixels(picture, correction, header)


def _backend(device: torch.device) -> ModuleType:
    return cpu if device.type == "cpu" else reference
