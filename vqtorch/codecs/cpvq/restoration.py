"""The trained filter, in integers: a learned transform whose coefficients a small network weighs.

It works on 2×2 groups of samples. One convolution makes features, much like the DCTs of shifted
blocks. Their sizes tell the network how much of each is noise, which a last one takes out.
"""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.colour import Axes
from vqtorch.codecs.cpvq.layout import BRIGHTEST, ENERGY, LEVEL, Canvas
from vqtorch.transforms.blocks import spans

Layer = tuple[Tensor, Tensor, int]  # weights [O, I, k, k], biases, and a shift

INPUTS, OUTPUTS = 22, 12  # for each plane, four samples and three facts of their block; the step
UNIT = 64  # inputs and activations are in 64ths of a step, outputs in 256ths
LIMIT = 2047
SEEN, CLIP = 128, 32  # the most of a feature that the network sees, and that counts as noise
FULL = 64  # a strength of 1
GAIN_BITS = 16  # from an output times a strength times the step, to sixteenths
TILE = 96  # cells along a side of what is filtered at once


def inputs(planes: Tensor, cells: Tensor, step: int, origin: tuple[int, int] = (0, 0)) -> Tensor:
    """Of samples [P, 4R, 4C] and their cells [P, R, C, 4], from cell `origin` on: [22, 2R, 2C]."""
    count, rows, columns, _ = cells.shape
    out = planes.new_zeros(INPUTS, 2 * rows, 2 * columns, dtype=torch.int32)
    samples, facts = out[:12].unflatten(0, (3, 4))[:count], out[12:21].unflatten(0, (3, 3))[:count]

    samples.copy_(functional.pixel_unshuffle(planes[:, None], 2))
    blur = functional.pad(samples.sum(1, dtype=torch.int32), (1, 1, 1, 1), mode="replicate")
    blur = blur[:, :-2] + 2 * blur[:, 1:-1] + blur[:, 2:]
    blur = blur[..., :-2] + 2 * blur[..., 1:-1] + blur[..., 2:]
    detail = samples.mul_(64).sub_(blur[:, None]).double()
    detail.mul_((1 << 26) // step / (1 << 24)).add_(0.5).floor_()
    samples.copy_(detail.clamp_(-LIMIT, LIMIT))

    known = cells[..., [LEVEL, ENERGY]].int().repeat_interleave(2, 1).repeat_interleave(2, 2)
    last = (2 << known[..., 0]) - 1
    y, x = (
        2 * start + torch.arange(2 * n, device=out.device, dtype=torch.int32)
        for start, n in zip(origin, (rows, columns), strict=True)
    )
    for channel, place in enumerate((y[:, None] & last, x & last)):
        facts[:, channel] = UNIT * ((place == 0).int() - (place == last).int())
    facts[:, 2] = 4 * known[..., 1] - UNIT
    out[21] = 16 * (step.bit_length() - 10)
    return out


def reference(x: Tensor, layers: Sequence[Layer]) -> Tensor:
    """From `inputs` to outputs [12, h, w], on any device. Halves round to even."""

    def convolved(x: Tensor, weights: Tensor, biases: Tensor, shift: int) -> Tensor:
        return _exact_convolution(x.float(), weights, biases).mul_(2.0**-shift).round_()

    first, mixing, *blocks, gating, last = layers
    features = convolved(x[:OUTPUTS], *first).clamp_(-SEEN, SEEN)
    trunk = convolved(torch.cat([features.abs(), x[OUTPUTS:]]), *mixing).clamp_(0, LIMIT)
    for one, two in zip(blocks[::2], blocks[1::2], strict=True):
        trunk = (trunk + convolved(convolved(trunk, *one).clamp_(0, LIMIT), *two)).clamp_(0, LIMIT)
    gated = features.clamp(-CLIP, CLIP) * convolved(trunk, *gating).clamp_(0, SEEN) / CLIP
    return convolved(gated.round_(), *last).clamp_(-LIMIT, LIMIT)


def _exact_convolution(x: Tensor, weights: Tensor, biases: Tensor) -> Tensor:
    """Of integers [I, h, w], in float32, which holds every sum that a model may have.

    It is a matrix product, since a library's convolution may take a transform that rounds. TF32
    has 11 bits: enough for the inputs, and for the weights once their lowest 3 are taken apart.
    """
    side, rows = weights.shape[2], weights.flatten(1).float()
    windows = x.flatten(1) if side == 1 else functional.unfold(x, side, padding=side // 2)
    low = rows.fmod(8)
    sums = torch.addmm(biases.float()[:, None], rows - low, windows).addmm_(low, windows)
    return sums.view(-1, *x.shape[1:])


def shapes(features: int, width: int, depth: int) -> list[tuple[int, int, int]]:
    """Each layer's inputs, outputs and side."""
    ends = (width, features, 1), (features, OUTPUTS, 3)
    return [
        (OUTPUTS, features, 3),
        (features + INPUTS - OUTPUTS, width, 1),
        *[(width, width, 3)] * 2 * depth,
        *ends,
    ]


def tile(
    planes: Tensor, cells: Tensor, step: int, origin: tuple[int, int], layers: Sequence[Layer]
) -> Tensor:
    """The correction of a part of the planes: int16 [P, 4R, 4C], in 256ths of a step."""
    planes, cells = planes.to(layers[0][0].device), cells.to(layers[0][0].device)
    outputs = reference(inputs(planes, cells, step, origin), layers)
    return functional.pixel_shuffle(outputs[: 4 * len(planes)], 2).short()


def correction(canvas: Canvas, layers: Sequence[Layer], of_tile: Callable[..., Tensor]) -> Tensor:
    """For the whole of the planes, in tiles that overlap by all that an output can see."""
    planes = torch.from_numpy(canvas.planes)
    cells = torch.from_numpy(canvas.cells)
    out = torch.zeros_like(planes, device=layers[0][0].device)
    rows, columns = (spans(side, TILE, len(layers) // 2) for side in cells.shape[1:3])
    for y, x in product(rows, columns):
        part = planes[:, y.seen(4), x.seen(4)], cells[:, y.seen(1), x.seen(1)]
        found = of_tile(*part, canvas.step, (y.before, x.before), layers)
        out[:, y.own(4), x.own(4)] = found[:, y.inner(4), x.inner(4)]
    return out


def paint(canvas: Canvas, correction: Tensor, strengths: Sequence[int], axes: Axes) -> Tensor:
    """The image, uint8 [C, H, W] in whole trees. float64 holds every sum."""
    gains = correction.new_tensor(strengths, dtype=torch.float64) * canvas.step / (1 << GAIN_BITS)
    strips = []
    parts = (x.split(256, 1) for x in (torch.from_numpy(canvas.planes), correction))
    for planes, change in zip(*parts, strict=True):
        samples = (change * gains[:, None, None]).add_(0.5).floor_().add_(planes.to(change.device))
        strips.append(axes.to_image(samples.clamp_(-BRIGHTEST, BRIGHTEST)))
    return torch.cat(strips, 1)
