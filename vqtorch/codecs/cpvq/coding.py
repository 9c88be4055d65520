"""Images to payloads and back."""

import struct
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.codecs import DEFAULT_EFFORT, Shape
from vqtorch.codecs.cpvq import compiled, compiled_filter, restoration, syntax
from vqtorch.codecs.cpvq.colour import Axes
from vqtorch.codecs.cpvq.layout import STEP_FRACTION, Canvas
from vqtorch.codecs.cpvq.model import Model
from vqtorch.codecs.cpvq.preselection import EFFORTS
from vqtorch.codecs.cpvq.search import search
from vqtorch.errors import FormatError


class Header(NamedTuple):
    step: int
    strengths: list[int]  # of the filter in each plane, in 64ths
    axes: Axes

    @staticmethod
    def _layout(planes: int) -> struct.Struct:
        return struct.Struct(f"<H{planes}B{planes}B{planes**2}h")

    def pack(self) -> bytes:
        fields = self.step, *self.strengths, *self.axes.means, *self.axes.matrix
        return self._layout(len(self.strengths)).pack(*fields)

    @classmethod
    def unpack(cls, payload: bytes, planes: int) -> tuple["Header", bytes]:
        """Also gives the rest of the payload."""
        layout = cls._layout(planes)
        if len(payload) < layout.size or not any(payload[:2]):
            raise FormatError("damaged: the payload's header is not valid")
        step, *rest = layout.unpack_from(payload)
        axes = Axes(rest[planes : 2 * planes], rest[2 * planes :])
        return cls(step, rest[:planes], axes), payload[layout.size :]


def step_of(quality: float) -> int:
    return round(STEP_FRACTION * 1.2 * 2 ** ((100 - quality) / 14))


class Encoder:
    def __init__(self, images: Tensor, model: Model, *, effort: int = DEFAULT_EFFORT) -> None:
        self.model, self.effort, self.size = model, effort, (images.shape[2], images.shape[3])
        checks.bounds(self, effort=(1, len(EFFORTS)))
        self.axes = [Axes.of(image) for image in images]
        self.planes = list(map(Axes.to_planes, self.axes, images))

    def __call__(self, quality: float) -> tuple[list[bytes], Tensor]:
        payloads, images, step, model = [], [], step_of(quality), self.model
        for axes, planes in zip(self.axes, self.planes, strict=True):
            canvas = search(planes, self.size, step, model, EFFORTS[self.effort - 1])
            correction = restoration.correction(canvas, model.layers, _filter(model).tile)
            header = Header(step, _strengths(planes, canvas, correction), axes)
            payloads.append(header.pack() + syntax.write(model.tables, canvas))
            images.append(_filter(model).paint(canvas, correction, header.strengths, axes))
        return payloads, torch.stack(images)[..., : self.size[0], : self.size[1]]


def _filter(model: Model) -> ModuleType:
    return compiled_filter if model.device.type == "cpu" else restoration


def _strengths(source: Tensor, canvas: Canvas, correction: Tensor) -> list[int]:
    """By least squares, so the filter does no harm to a picture that it was not trained for."""
    sums = source.new_zeros(2, len(source), dtype=torch.float64)
    strips = (x.split(256, 1) for x in (source, torch.from_numpy(canvas.planes), correction))
    for original, decoded, output in zip(*strips, strict=True):
        change = output * (restoration.FULL * canvas.step / (1 << restoration.GAIN_BITS))
        error = original - decoded.to(source.device)
        sums += torch.stack([(error * change).sum(2), change.square().sum(2)]).double().sum(2)
    return (restoration.FULL * sums[0] / (sums[1] + 1)).round().clamp(0, 255).int().tolist()


def parse(payload: bytes, shape: Shape, model: Model) -> tuple[Header, Canvas]:
    """The canvas, with its planes as they are before the filter."""
    header, data = Header.unpack(payload, shape[0])
    canvas = Canvas.blank(header.step, *shape)
    compiled.reconstruct(model.tables, canvas, syntax.read(model.tables, canvas, data))
    return header, canvas


def decode(payloads: Sequence[bytes], shape: Shape, model: Model) -> Tensor:
    images = []
    for payload in payloads:
        header, canvas = parse(payload, shape, model)
        correction = restoration.correction(canvas, model.layers, _filter(model).tile)
        images.append(_filter(model).paint(canvas, correction, header.strengths, header.axes))
    return torch.stack(images)[..., : shape[1], : shape[2]]
