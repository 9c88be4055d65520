"""From a payload to an image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vqtorch.codecs import Payload, Shape
from vqtorch.codecs.cpvq.format import compilation, reconstruction, syntax
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import stage
from vqtorch.jit.ahead import compile_loops
from vqtorch.kernels.threads import follow


def decode(payloads: Sequence[Payload], shape: Shape, model: Model) -> Tensor:
    """uint8 [B, C, H, W], on the model's device."""
    _, height, width = shape
    images = []
    for payload in payloads:
        header, picture = reconstruct(payload, shape, model)
        correction = stage.correction(picture, model.filter_layers)
        images.append(stage.to_pixels(picture, correction, header))
    return torch.stack(images)[..., :height, :width]


def reconstruct(payload: Payload, shape: Shape, model: Model) -> tuple[Header, CodedPicture]:
    """The picture before the post-filter. One thread parses, and another follows it."""
    header, data = Header.unpack(payload, shape[0])
    compile_loops(compilation.for_decoding(model.device.type == "cpu"))
    picture = CodedPicture.blank(header.step, *shape, header.scaling)
    work = reconstruction.Reconstructor.new(model.tables, picture)
    parsed = syntax.read(model.tables, picture, data)
    follow(parsed, lambda span: reconstruction.reconstruct_ctus(work, *span))
    return header, picture


def parse(payload: Payload, shape: Shape, model: Model) -> CodedPicture:
    """The picture's units and levels, without its samples."""
    header, data = Header.unpack(payload, shape[0])
    picture = CodedPicture.blank(header.step, *shape, header.scaling)
    for _ in syntax.read(model.tables, picture, data):
        pass
    return picture


def step(payload: Payload, shape: Shape) -> None:
    """Always None, which tells `decode(deblock=True)` that the codec has its own filter."""
