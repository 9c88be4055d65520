"""What the encoder chose, read back from a payload: for `vqtorch info` and for reports."""

import torch
from torch import Tensor

from vqtorch.bitstream.entropy import first_order
from vqtorch.codecs import Payload, Shape
from vqtorch.codecs.cpvq.encoder.patches import blocks_of_size
from vqtorch.codecs.cpvq.format import decoder
from vqtorch.codecs.cpvq.format.geometry import LOG2_SIZES, UNIT
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CLASS, LOG2_SIZE

_LEGEND = "The blocks of the first plane, with a colour for each class."
_COLOUR_STRIDES = (37, 91, 149)  # classes that are near in number get unlike colours
_DARKEST = 90


def statistics(payload: Payload, shape: Shape, model: Model) -> dict[str, float]:
    """The first-order entropy of classes and levels, and each block size's share of plane 0."""
    _, (picture,) = decoder.reconstruct([payload], shape, model)
    units = torch.from_numpy(picture.units)
    bits = 0.0
    for plane, levels in zip(units, torch.from_numpy(picture.levels), strict=True):
        places = torch.cat([blocks_of_size(plane[..., LOG2_SIZE], n) for n in LOG2_SIZES])
        classes = plane[tuple(places.T)][:, CLASS]
        bits += sum(first_order(stream) * len(stream) for stream in (classes, levels))
    shares = {
        f"share_{side}x{side}": float((units[0, ..., LOG2_SIZE] == log2_size).double().mean())
        for log2_size, side in zip(LOG2_SIZES, model.sides, strict=False)
    }
    return {"entropy": bits / (shape[1] * shape[2])} | shares


def modes(payload: Payload, shape: Shape, model: Model) -> tuple[str, Tensor]:
    """A legend, and a picture [3, H, W] in which each block has a black top and left edge."""
    _, height, width = shape
    _, (picture,) = decoder.reconstruct([payload], shape, model)
    units = torch.from_numpy(picture.units[0]).long()
    by_sample = units.repeat_interleave(UNIT, 0).repeat_interleave(UNIT, 1)[:height, :width]
    sides = 1 << by_sample[..., LOG2_SIZE]
    inside = (torch.arange(height)[:, None] % sides > 0) & (torch.arange(width) % sides > 0)
    strides = torch.tensor(_COLOUR_STRIDES)[:, None, None]
    colours = _DARKEST + by_sample[..., CLASS] * strides % (256 - _DARKEST)
    return _LEGEND, (colours * inside).byte()
