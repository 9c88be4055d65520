"""`restoration.tile` and `paint` on the CPU. Channels come last, as int16."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.colour import AXIS_BITS, Axes
from vqtorch.codecs.cpvq.layout import BRIGHTEST, ENERGY, LEVEL, Canvas
from vqtorch.codecs.cpvq.restoration import (
    CLIP,
    GAIN_BITS,
    INPUTS,
    LIMIT,
    OUTPUTS,
    SEEN,
    UNIT,
    Layer,
)
from vqtorch.kernels.compiler import compiled, int64
from vqtorch.kernels.simd import LANES, maximum, minimum, splat
from vqtorch.kernels.simd_words import add_pairs, load_sums, load_words, store_words, to_lanes
from vqtorch.kernels.threads import count_parts, run_parts

RUN = 6  # pixels at once: with AVX2, their sums fill twelve of its sixteen registers
_ROUNDER = 3 << 22  # adding it to a float32 leaves no fraction
_SET, _ADD, _GATE = range(3)  # what a layer does to its output array

Arranged = tuple[np.ndarray, np.ndarray, float]  # weights [O/16, k, k·I/2, 32], biases, scale


def tile(
    planes: Tensor, cells: Tensor, step: int, origin: tuple[int, int], layers: Sequence[Layer]
) -> Tensor:
    height, width = planes.shape[1] // 2, planes.shape[2] // 2
    first, mixing, *blocks, gating, last = map(_arranged, layers)

    def framed(channels: int) -> np.ndarray:
        return np.zeros((height + 2, width + 2 + -width % RUN, channels), np.int16)

    def run(stage: Callable[..., None], *arguments: object) -> None:
        def work(_: int, span: slice) -> None:
            stage(*arguments, width, span.start, span.stop)

        run_parts(height, count_parts(height * width, 1 << 12), work)

    samples, facts = framed(OUTPUTS), framed(INPUTS - OUTPUTS)
    known = np.ascontiguousarray(planes.numpy()), np.ascontiguousarray(cells.numpy())
    run(_inputs, *known, step, step.bit_length(), origin, samples, facts)
    features, trunk, between, out = (
        framed(len(layer[1])) for layer in (first, mixing, mixing, last)
    )
    run(_rows, samples, first, _SET, -SEEN, SEEN, features)
    run(_mix, features, facts, mixing, trunk)
    for one, two in zip(blocks[::2], blocks[1::2], strict=True):
        run(_rows, trunk, one, _SET, 0, LIMIT, between)
        run(_rows, between, two, _ADD, 0, LIMIT, trunk)
    run(_rows, trunk, gating, _GATE, 0, SEEN, features)
    run(_rows, features, last, _SET, -LIMIT, LIMIT, out)
    run(_shuffle, out, correction := np.empty(planes.shape, np.int16))
    return torch.from_numpy(correction)


def paint(canvas: Canvas, correction: Tensor, strengths: Sequence[int], axes: Axes) -> Tensor:
    image = np.empty(canvas.planes.shape, np.uint8)
    gains = canvas.step * np.array(strengths, np.int64)
    terms = canvas.planes, correction.numpy(), gains, *(np.array(x, np.int64) for x in axes), image

    def work(_: int, span: slice) -> None:
        _paint(*terms, span.start, span.stop)

    run_parts(len(image[0]), count_parts(image.size, 1 << 17), work)
    return torch.from_numpy(image)


@lru_cache(maxsize=64)
def _arranged(layer: Layer) -> Arranged:
    """In memory of torch's, whose vectors do not straddle cache lines."""
    weights, biases, shift = layer
    more, side = -len(weights) % LANES, weights.shape[2]
    rows = functional.pad(weights.permute(0, 2, 3, 1).flatten(1), (0, 0, 0, more))
    pairs = rows.view(len(rows) // LANES, LANES, side, -1, 2).permute(0, 2, 3, 1, 4).contiguous()
    return pairs.flatten(3).numpy(), functional.pad(biases, (0, more)).numpy(), 2.0**-shift


@compiled()
def _inputs(
    planes: np.ndarray,
    cells: np.ndarray,
    step: int,
    octave: int,
    origin: tuple[int, int],
    samples: np.ndarray,
    facts: np.ndarray,
    width: int,
    top: int,
    bottom: int,
) -> None:
    reciprocal, sums = (1 << 26) // step, np.zeros(width + 2, np.int64)
    for row in range(top, bottom):
        facts[row + 1, 1 : width + 1, -1] = 16 * (octave - 10)
        for n, plane in enumerate(planes):
            sums[:] = 0
            for dy in (-1, 0, 0, 1):
                y = 2 * min(max(row + dy, 0), len(plane) // 2 - 1)
                upper, lower, inner = plane[y], plane[y + 1], sums[1:]
                for x in range(width):
                    inner[x] += upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]
            sums[0], sums[-1] = sums[1], sums[-2]
            for x in range(width):
                blur = sums[x] + 2 * sums[x + 1] + sums[x + 2]
                group = samples[row + 1, x + 1, 4 * n :]
                for k in range(4):
                    detail = (64 * plane[2 * row + k // 2, 2 * x + k % 2] - blur) * reciprocal
                    group[k] = min(max(detail + (1 << 23) >> 24, -LIMIT), LIMIT)
                cell, known = cells[n, row // 2, x // 2], facts[row + 1, x + 1, 3 * n :]
                last = (2 << cell[LEVEL]) - 1
                for k, place in enumerate((2 * origin[0] + row & last, 2 * origin[1] + x & last)):
                    known[k] = UNIT * ((place == 0) - (place == last))
                known[2] = 4 * cell[ENERGY] - UNIT


@compiled(allocates=False)
def _shuffle(outputs: np.ndarray, out: np.ndarray, width: int, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        for channel in range(4 * len(out)):
            line = out[channel // 4, 2 * row + channel // 2 % 2, channel % 2 :]
            for x in range(width):
                line[2 * x] = outputs[row + 1, x + 1, channel]


@compiled()
def _paint(
    planes: np.ndarray,
    correction: np.ndarray,
    gains: np.ndarray,
    means: np.ndarray,
    matrix: np.ndarray,
    image: np.ndarray,
    top: int,
    bottom: int,
) -> None:
    count, _, width = planes.shape
    sums = np.empty((count, width), np.int64)
    for row in range(top, bottom):
        sums[:] = 1 << AXIS_BITS + 3
        for plane in range(count):
            samples, changes = planes[plane, row], correction[plane, row]
            for channel, line in enumerate(sums):
                gain, share = gains[plane], matrix[channel * count + plane]
                for x in range(width):
                    value = samples[x] + (changes[x] * gain + (1 << GAIN_BITS - 1) >> GAIN_BITS)
                    line[x] += share * min(max(value, -BRIGHTEST), BRIGHTEST)
        for channel, line in enumerate(sums):
            mean, pixels = means[channel], image[channel, row]
            for x in range(width):
                pixels[x] = min(max(mean + (line[x] >> AXIS_BITS + 4), 0), 255)


@compiled(allocates=False)
def _rows(
    x: np.ndarray,
    layer: Arranged,
    mode: int,
    low: int,
    high: int,
    out: np.ndarray,
    width: int,
    top: int,
    bottom: int,
) -> None:
    inset, stride = 1 - layer[0].shape[1] // 2, x.shape[1] * x.shape[2]
    for row in range(top, bottom):
        start = ((row + inset) * x.shape[1] + inset) * x.shape[2]
        _row(x.reshape(-1)[start:], stride, layer, mode, low, high, out[row + 1], width)


@compiled()
def _mix(
    features: np.ndarray,
    facts: np.ndarray,
    layer: Arranged,
    out: np.ndarray,
    width: int,
    top: int,
    bottom: int,
) -> None:
    _, wide, count = features.shape
    line = np.zeros((wide, count + facts.shape[2]), np.int16)
    for row in range(top, bottom):
        for column in range(width):
            sizes = features[row + 1, column + 1]
            known = facts[row + 1, column + 1]
            both = line[column]
            for n in range(count):
                both[n] = abs(sizes[n])
            for n in range(len(known)):
                both[count + n] = known[n]
        _row(line.reshape(-1), 0, layer, _SET, int64(0), int64(LIMIT), out[row + 1], width)


@compiled(allocates=False)
def _row(
    x: np.ndarray,
    stride: int,
    layer: Arranged,
    mode: int,
    low: int,
    high: int,
    out: np.ndarray,
    width: int,
) -> None:
    """Fill `out` [W + 2, O], but for its frame, from flat `x`, whose rows are `stride` apart."""
    weights, biases, scale = layer
    groups, size, pairs, _ = weights.shape
    inputs = 2 * pairs // size
    for group in range(groups):
        for column in range(0, width, RUN):
            a = b = c = d = e = f = load_sums(biases, group * LANES)
            for dy in range(size):
                start, matrix = dy * stride + column * inputs, weights[group, dy]
                for pair in range(pairs):
                    at, row = start + 2 * pair, 2 * LANES * pair
                    a = add_pairs(a, x, at, matrix, row)
                    b = add_pairs(b, x, at + inputs, matrix, row)
                    c = add_pairs(c, x, at + 2 * inputs, matrix, row)
                    d = add_pairs(d, x, at + 3 * inputs, matrix, row)
                    e = add_pairs(e, x, at + 4 * inputs, matrix, row)
                    f = add_pairs(f, x, at + 5 * inputs, matrix, row)
            at = ((column + 1) * groups + group) * LANES
            for sums in (a, b, c, d, e, f):
                value = to_lanes(sums) * splat(scale) + splat(_ROUNDER) - splat(_ROUNDER)
                if mode == _ADD:
                    value = value + load_words(out, at)
                value = minimum(maximum(value, splat(low)), splat(high))
                if mode == _GATE:
                    value = value * minimum(maximum(load_words(out, at), splat(-CLIP)), splat(CLIP))
                    value = value * splat(1 / CLIP) + splat(_ROUNDER) - splat(_ROUNDER)
                store_words(out, at, value)
                at += groups * LANES
    out[width + 1 :] = 0
