"""The post-filter's definition, in torch. It gives the same integers on every device."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.format.constants import MAX_SAMPLE
from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.picture import ACTIVITY, GRADE, LOG2_SIZE, CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import constants as c

STRIP = 256  # rows that are held in float64 at once

Strip = tuple[slice, slice, slice]


class Layer(NamedTuple):
    weights: Tensor  # int16 [outputs, inputs, k, k]
    biases: Tensor  # int32 [outputs]
    shift: int  # to the right, of its sums


class Tile(NamedTuple):
    """A part of a picture, of R by C units."""

    samples: Tensor  # int16 [P, 4R, 4C]
    units: Tensor  # int16 [P, R, C, UNIT_FIELDS]
    step: int  # the picture's
    block_steps: Tensor  # int64 [P, GRADES]
    unit_row: int = 0  # where it starts in the picture
    unit_column: int = 0


def layer_shapes(features: int, width: int, depth: int) -> list[tuple[int, int, int]]:
    """Each layer's inputs, outputs and side, with a trunk of `depth` residual blocks."""
    return [
        (c.SAMPLE_CHANNELS, features, 3),
        (features + c.SIDE_CHANNELS, width, 1),
        *[(width, width, 3)] * 2 * depth,
        (width, features, 1),
        (features, c.SAMPLE_CHANNELS, 3),
    ]


def depth_of(layer_count: int) -> int:
    return layer_count // 2 - 2


def correction(tile: Tile, layers: Sequence[Layer]) -> Tensor:
    """int16 [P, 4R, 4C], in 256ths of a step."""
    device = layers[0].weights.device
    tile = tile._replace(samples=tile.samples.to(device), units=tile.units.to(device))
    outputs = network(inputs(tile), layers)
    return functional.pixel_shuffle(outputs[: c.GROUP * len(tile.samples)], 2).short()


def inputs(tile: Tile) -> Tensor:
    """int32 [22, 2R, 2C]: the channels of the samples, and then the side information."""
    planes, rows, columns, _ = tile.units.shape
    channels = c.SAMPLE_CHANNELS + c.SIDE_CHANNELS
    out = tile.samples.new_zeros(channels, 2 * rows, 2 * columns, dtype=torch.int32)
    details = out[: c.SAMPLE_CHANNELS].unflatten(0, (c.PLANES, c.GROUP))
    side_info = out[c.SAMPLE_CHANNELS : -1].unflatten(0, (c.PLANES, c.SIDE_PER_PLANE))
    details[:planes] = _details(tile)
    _fill_side_info(side_info[:planes], tile)
    out[-1] = c.step_channel(tile.step)
    return out


def _details(tile: Tile) -> Tensor:
    """[P, 4, 2R, 2C]: each sample less the local mean, in 64ths of a step."""
    groups = functional.pixel_unshuffle(tile.samples[:, None], 2).int()
    blur = functional.pad(groups.sum(1, dtype=torch.int32), (1, 1, 1, 1), mode="replicate")
    blur = blur[:, :-2] + 2 * blur[:, 1:-1] + blur[:, 2:]
    blur = blur[..., :-2] + 2 * blur[..., 1:-1] + blur[..., 2:]
    details = groups.mul_(c.BLUR_WEIGHT).sub_(blur[:, None]).double()
    reciprocals = (1 << c.RECIPROCAL_BITS) // tile.block_steps
    gains = _by_place(reciprocals.double() / (1 << c.DETAIL_SHIFT), tile.units, UNIT // 2)
    details.mul_(gains[:, None]).add_(0.5).floor_()
    return details.clamp_(-c.MAX_ACTIVATION, c.MAX_ACTIVATION)


def _by_place(values: Tensor, units: Tensor, across: int) -> Tensor:
    """From a value for each plane and grade, to one for each of `across`² places in every unit."""
    grades = units[..., GRADE].flatten(1).long()
    of_units = values.to(units.device).gather(1, grades).view(units.shape[:3])
    return of_units.repeat_interleave(across, 1).repeat_interleave(across, 2)


def _fill_side_info(out: Tensor, tile: Tile) -> None:
    """[P, 3, 2R, 2C]. An edge is ONE in a block's first line of groups, and -ONE in its last."""
    known = tile.units[..., [LOG2_SIZE, ACTIVITY]].int()
    log2_size, activity = known.repeat_interleave(2, 1).repeat_interleave(2, 2).unbind(3)
    last = (1 << (log2_size - 1)) - 1
    y = 2 * tile.unit_row + torch.arange(out.shape[2], device=out.device, dtype=torch.int32)
    x = 2 * tile.unit_column + torch.arange(out.shape[3], device=out.device, dtype=torch.int32)
    for channel, place in ((c.ROW_EDGE, y[:, None] & last), (c.COLUMN_EDGE, x & last)):
        out[:, channel] = c.ONE * ((place == 0).int() - (place == last).int())
    out[:, c.BLOCK_ACTIVITY] = c.ACTIVITY_GAIN * activity - c.ONE


def network(x: Tensor, layers: Sequence[Layer]) -> Tensor:
    """From `inputs` to the correction's channels, [12, 2R, 2C]. Halves round to even."""
    analysis, mixing, *residual, gating, synthesis = layers
    details, side_info = x[: c.SAMPLE_CHANNELS], x[c.SAMPLE_CHANNELS :]
    features = _convolve(details, analysis).clamp_(-c.MAX_FEATURE, c.MAX_FEATURE)
    trunk = _convolve(torch.cat([features.abs(), side_info]), mixing).clamp_(0, c.MAX_ACTIVATION)
    for first, second in zip(residual[::2], residual[1::2], strict=True):
        between = _convolve(trunk, first).clamp_(0, c.MAX_ACTIVATION)
        trunk = (trunk + _convolve(between, second)).clamp_(0, c.MAX_ACTIVATION)
    gates = _convolve(trunk, gating).clamp_(0, c.MAX_GATE)
    noise = (features.clamp(-c.MAX_NOISE, c.MAX_NOISE) * gates / c.GATE_ONE).round_()
    return _convolve(noise, synthesis).clamp_(-c.MAX_ACTIVATION, c.MAX_ACTIVATION)


def _convolve(x: Tensor, layer: Layer) -> Tensor:
    """Of integers [I, h, w], in float32, which holds every sum that a model may have.

    It is a matrix product, since a library's convolution may take a transform that rounds. TF32
    has 11 bits: enough for the inputs, and for the weights once their lowest 3 are taken apart.
    """
    x, side = x.float(), layer.weights.shape[2]
    windows = x.flatten(1) if side == 1 else functional.unfold(x, side, padding=side // 2)
    weights = layer.weights.flatten(1).float()
    low = weights.fmod(8)
    sums = torch.addmm(layer.biases.float()[:, None], weights - low, windows).addmm_(low, windows)
    return sums.view(-1, *x.shape[1:]).mul_(2.0**-layer.shift).round_()


def strips(picture: CodedPicture, device: torch.device) -> Iterator[tuple[Strip, Tensor, Tensor]]:
    """The picture, some rows of units at a time: where they are, their samples and steps."""
    steps = torch.from_numpy(picture.quantization.block_steps).float()
    top = 0
    for units in torch.from_numpy(picture.units).split(STRIP // UNIT, 1):
        _, rows, columns, _ = units.shape
        where = slice(None), slice(top, top + UNIT * rows), slice(UNIT * columns)
        samples = torch.from_numpy(picture.samples)[where].to(device)
        yield where, samples, _by_place(steps, units.to(device), UNIT)
        top += UNIT * rows


def to_pixels(picture: CodedPicture, correction: Tensor, header: Header) -> Tensor:
    """float64 holds every sum."""
    strengths = correction.new_tensor(header.strengths, dtype=torch.float64)[:, None, None]
    parts = []
    for where, samples, steps in strips(picture, correction.device):
        gains = strengths / (1 << c.GAIN_BITS) * steps
        filtered = (correction[where] * gains).add_(0.5).floor_().add_(samples)
        parts.append(header.colour.to_image(filtered.clamp_(-MAX_SAMPLE, MAX_SAMPLE)))
    return torch.cat(parts, 1)
