"""What the encoder chose, read back from a payload."""

import torch
from torch import Tensor

from vqtorch.bitstream.entropy import first_order
from vqtorch.codecs import Shape
from vqtorch.codecs.cpvq import coding, layout
from vqtorch.codecs.cpvq.layout import CLASS, LEVEL, SIDES
from vqtorch.codecs.cpvq.model import Model


def statistics(payload: bytes, shape: Shape, model: Model) -> dict[str, float]:
    """The first-order entropy of classes and coefficients, and each size's share of the luma."""
    _, canvas = coding.parse(payload, shape, model)
    cells, bits = torch.from_numpy(canvas.cells), 0.0
    for plane, multiples in zip(cells, torch.from_numpy(canvas.multiples), strict=True):
        places = torch.cat([layout.blocks_at(plane[..., LEVEL], n) for n in range(len(SIDES))])
        streams = plane[tuple(places.T)][:, CLASS], multiples
        bits += sum(first_order(stream) * len(stream) for stream in streams)
    shares = {
        f"share_{side}x{side}": float((cells[0, ..., LEVEL] == level).double().mean())
        for level, side in enumerate(SIDES)
    }
    return {"entropy": bits / (shape[1] * shape[2])} | shares


def modes(payload: bytes, shape: Shape, model: Model) -> tuple[str, Tensor]:
    cells = torch.from_numpy(coding.parse(payload, shape, model)[1].cells[0]).long()
    cells = cells.repeat_interleave(4, 0).repeat_interleave(4, 1)[: shape[1], : shape[2]]
    last = (4 << cells[..., LEVEL]) - 1
    inside = (torch.arange(shape[1])[:, None] & last > 0) & (torch.arange(shape[2]) & last > 0)
    colours = 90 + cells[..., CLASS] * torch.tensor([37, 91, 149])[:, None, None] % 166
    return "The blocks of the first plane, with a colour for each class.", (colours * inside).byte()


def step(payload: bytes, shape: Shape) -> None:
    """The codec has its own filter."""
