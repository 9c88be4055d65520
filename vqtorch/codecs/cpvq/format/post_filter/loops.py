"""The post-filter's compiled loops, for N pictures at once.

A feature map is int16 [h + 2, w + 2 or more, channels]: channels come last, and a frame of zeros
stands for what lies beyond the edges. Its rows and columns are 2×2 groups of samples.
"""

from typing import Annotated

from vqtorch.codecs.cpvq.format.arithmetic import clamp, round_shift
from vqtorch.codecs.cpvq.format.constants import COLOUR_BITS, MAX_SAMPLE, SAMPLE_SCALE
from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.intra import add_scaled
from vqtorch.codecs.cpvq.format.picture import ACTIVITY, GRADE, LOG2_SIZE
from vqtorch.codecs.cpvq.format.post_filter import constants as c
from vqtorch.jit import Array, Bundle, compiled
from vqtorch.jit.simd import LANES, Lanes, maximum, minimum, splat
from vqtorch.jit.simd_int16 import add_pairs, load_int16, load_sums, store_int16, to_lanes

RUN = 6  # columns at once: with AVX2, their sums fill twelve of its sixteen registers
SET, ADD, GATE = range(3)  # a layer replaces what its output map holds, adds to it, or scales it

_ROUNDER = 3 << 22  # adding it to a float32 under 2^22 leaves no fraction
_PIXEL_SHIFT = COLOUR_BITS + SAMPLE_SCALE.bit_length() - 1

Maps = Annotated[Array, "int16 [N, h + 2, w + 2, channels]"]


class TileArrays(Bundle):
    samples: Annotated[Array, "int16 [N, P, 4R, 4C]"]
    units: Annotated[Array, "int16 [N, P, R, C, UNIT_FIELDS]"]
    reciprocals: Annotated[Array, "int64 [N, P, GRADES]"]  # of the blocks' steps
    step_channels: Annotated[Array, "int64 [N]"]
    unit_row: int  # where it starts in the pictures
    unit_column: int


class Region(Bundle):
    """Where the layers are computed."""

    runs: Annotated[Array, "uint8 [N, R, ⌈w/RUN⌉]"]  # 0 for a run of columns that is passed over
    width: int  # w


class PackedLayer(Bundle):
    """For 16 outputs at a time, each row of the kernel holds its inputs in pairs."""

    weights: Annotated[Array, "int16 [outputs/16, k, k·inputs/2, 32]"]
    biases: Annotated[Array, "int32 [outputs]"]
    scale: float


class Output(Bundle):
    samples: Annotated[Array, "int16 [N, P, 4R, 4C]"]
    correction: Annotated[Array, "int16 [N, P, 4R, 4C]"]
    units: Annotated[Array, "int16 [N, P, R, C, UNIT_FIELDS]"]
    gains: Annotated[Array, "int64 [N, P, GRADES]"]  # the plane's strength times the block's step
    means: Annotated[Array, "int64 [N, channels]"]
    matrices: Annotated[Array, "int64 [N, channels, P]"]
    images: Annotated[Array, "uint8 [N, channels, 4R, 4C]"]


@compiled(allocates=False)
def fill_inputs(
    tile: TileArrays, details: Maps, side_info: Maps, sums: Annotated[Array, "int64 [w + 2]"]
) -> None:
    """The network's inputs: each sample less its local mean, and the side information.

    They are those of `reference.inputs`. `sums` is working memory.
    """
    for n in range(len(details)):
        for row in range(details.shape[1] - 2):
            for plane in range(tile.samples.shape[1]):
                _blur_vertically(tile.samples[n, plane], row, sums)
                _fill_details(tile, n, plane, row, sums, details[n, row + 1])
                _fill_side_info(tile, n, plane, row, side_info[n, row + 1])


@compiled(inline=True)
def _blur_vertically(samples: Array, row: int, sums: Array) -> None:
    """sums[1 + x] is the sum of the groups in column x around `row`, weighted 1 2 1.

    Beyond an edge the groups at the edge repeat, which also gives the first sum and the last.
    """
    width = len(sums) - 2
    for x in range(width):
        sums[1 + x] = 0
    for dy in (-1, 0, 0, 1):  # 0 comes twice, for its weight of 2
        y = 2 * min(max(row + dy, 0), len(samples) // 2 - 1)
        upper, lower = samples[y], samples[y + 1]
        for x in range(width):
            sums[1 + x] += upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]
    sums[0] = sums[1]
    sums[width + 1] = sums[width]


@compiled(inline=True)
def _fill_details(tile: TileArrays, n: int, plane: int, row: int, sums: Array, out: Array) -> None:
    """Each sample less the local mean, in 64ths of a step."""
    for x in range(len(sums) - 2):
        blur = sums[x] + 2 * sums[x + 1] + sums[x + 2]
        reciprocal = tile.reciprocals[n, plane, tile.units[n, plane, row >> 1, x >> 1, GRADE]]
        for k in range(c.GROUP):
            sample = tile.samples[n, plane, 2 * row + (k >> 1), 2 * x + (k & 1)]
            detail = round_shift((c.BLUR_WEIGHT * sample - blur) * reciprocal, c.DETAIL_SHIFT)
            out[x + 1, c.GROUP * plane + k] = clamp(detail, c.MAX_ACTIVATION)


@compiled(inline=True)
def _fill_side_info(tile: TileArrays, n: int, plane: int, row: int, out: Array) -> None:
    """Where each group lies in its block, that block's activity, and the step."""
    first = c.SIDE_PER_PLANE * plane
    for x in range(2 * tile.units.shape[3]):
        unit = tile.units[n, plane, row >> 1, x >> 1]
        groups = 1 << (unit[LOG2_SIZE] - 1)  # along the block's side
        channels = out[x + 1]
        channels[first + c.ROW_EDGE] = _edge(2 * tile.unit_row + row, groups)
        channels[first + c.COLUMN_EDGE] = _edge(2 * tile.unit_column + x, groups)
        channels[first + c.BLOCK_ACTIVITY] = c.ACTIVITY_GAIN * unit[ACTIVITY] - c.ONE
        channels[c.SIDE_CHANNELS - 1] = tile.step_channels[n]


@compiled(inline=True)
def _edge(place: int, groups: int) -> int:
    """ONE in a block's first line of groups, -ONE in its last, and 0 in between."""
    within = place & (groups - 1)
    return c.ONE * ((within == 0) - (within == groups - 1))


@compiled(allocates=False)
def convolve(
    x: Maps, layer: PackedLayer, mode: int, low: int, high: int, out: Maps, region: Region
) -> None:
    """One layer, whose results are clamped from `low` to `high`."""
    inset = 1 - layer.weights.shape[1] // 2  # a 3×3 window starts on the frame
    stride = x.shape[2] * x.shape[3]
    for n in range(len(x)):
        for row in range(x.shape[1] - 2):
            start = (row + inset) * stride + inset * x.shape[3]
            runs, line = region.runs[n, row >> 1], out[n, row + 1]
            _convolve_row(x[n], start, stride, layer, mode, low, high, line, runs, region.width)


@compiled(allocates=False)
def mix(
    features: Maps,
    side_info: Maps,
    layer: PackedLayer,
    out: Maps,
    joined: Annotated[Array, "int16 [w, inputs]"],
    region: Region,
) -> None:
    """The 1×1 layer on the features' magnitudes and the side information, a row at a time."""
    for n in range(len(out)):
        for row in range(out.shape[1] - 2):
            for x in range(region.width):
                _join(features[n, row + 1, x + 1], side_info[n, row + 1, x + 1], joined[x])
            runs, line = region.runs[n, row >> 1], out[n, row + 1]
            _convolve_row(joined, 0, 0, layer, SET, 0, c.MAX_ACTIVATION, line, runs, region.width)


@compiled(inline=True)
def _join(features: Array, side_info: Array, out: Array) -> None:
    for channel in range(0, len(features), LANES):
        value = load_int16(features, channel)
        store_int16(out, channel, maximum(value, splat(0) - value))
    for channel in range(c.SIDE_CHANNELS):
        out[len(features) + channel] = side_info[channel]


@compiled(allocates=False)
def _convolve_row(
    x: Array,
    start: int,
    stride: int,
    layer: PackedLayer,
    mode: int,
    low: int,
    high: int,
    out: Array,
    runs: Array,
    width: int,
) -> None:
    """Fill one row of a map. The first window is at the flat offset `start` of `x`."""
    sets, side, pairs, _ = layer.weights.shape
    inputs = 2 * pairs // side
    for output_set in range(sets):
        for run in range(len(runs)):
            if not runs[run]:
                continue
            column = RUN * run
            s0 = s1 = s2 = s3 = s4 = s5 = load_sums(layer.biases, output_set * LANES)
            for dy in range(side):
                window = start + dy * stride + column * inputs
                weights = layer.weights[output_set, dy]
                for pair in range(pairs):
                    at, of_pair = window + 2 * pair, 2 * LANES * pair
                    s0 = add_pairs(s0, x, at, weights, of_pair)
                    s1 = add_pairs(s1, x, at + inputs, weights, of_pair)
                    s2 = add_pairs(s2, x, at + 2 * inputs, weights, of_pair)
                    s3 = add_pairs(s3, x, at + 3 * inputs, weights, of_pair)
                    s4 = add_pairs(s4, x, at + 4 * inputs, weights, of_pair)
                    s5 = add_pairs(s5, x, at + 5 * inputs, weights, of_pair)
            at = ((column + 1) * sets + output_set) * LANES
            for sums in (s0, s1, s2, s3, s4, s5):
                _store(_rounded(to_lanes(sums) * splat(layer.scale)), mode, low, high, out, at)
                at += sets * LANES
    for column in range(width + 1, len(out)):  # the last run has spilled onto the frame
        for channel in range(out.shape[1]):
            out[column, channel] = 0


@compiled(inline=True)
def _store(value: Lanes, mode: int, low: int, high: int, out: Array, at: int) -> None:
    if mode == ADD:
        value = value + load_int16(out, at)
    value = minimum(maximum(value, splat(low)), splat(high))
    if mode == GATE:
        noise = minimum(maximum(load_int16(out, at), splat(-c.MAX_NOISE)), splat(c.MAX_NOISE))
        value = _rounded(value * noise * splat(1 / c.GATE_ONE))
    store_int16(out, at, value)


@compiled(inline=True)
def _rounded(value: Lanes) -> Lanes:
    """Halves go to the even neighbour."""
    return value + splat(_ROUNDER) - splat(_ROUNDER)


@compiled(allocates=False)
def to_planes(outputs: Maps, out: Annotated[Array, "int16 [N, P, 2h, 2w]"]) -> None:
    """Put each channel of a group at its sample's place."""
    count, planes, height, width = out.shape
    for n in range(count):
        for y in range(height):
            groups = outputs[n, (y >> 1) + 1]
            for plane in range(planes):
                line, first = out[n, plane, y], c.GROUP * plane + 2 * (y & 1)
                for x in range(width >> 1):
                    line[2 * x] = groups[x + 1, first]
                    line[2 * x + 1] = groups[x + 1, first + 1]


@compiled(allocates=False)
def to_pixels(
    job: Output, lines: Annotated[Array, "int64 [P + 1, 4C]"], start: int, stop: int
) -> None:
    """Add the correction and undo the colour transform. `lines` is working memory.

    It does some rows, which are counted through all the pictures.
    """
    _, planes, height, _ = job.samples.shape
    sums = lines[planes]
    for number in range(start, stop):
        n, row = number // height, number % height
        for plane in range(planes):
            _correct(job, n, plane, row, lines[plane])
        for channel in range(planes):
            for x in range(len(sums)):
                sums[x] = 0
            for plane in range(planes):
                add_scaled(sums, job.matrices[n, channel, plane], lines[plane])
            mean = job.means[n, channel]
            pixels = job.images[n, channel, row]
            for x in range(len(sums)):
                pixels[x] = min(max(mean + round_shift(sums[x], _PIXEL_SHIFT), 0), 255)


@compiled(inline=True)
def _correct(job: Output, n: int, plane: int, row: int, out: Array) -> None:
    """One row of a plane's filtered samples."""
    samples, correction = job.samples[n, plane, row], job.correction[n, plane, row]
    units = job.units[n, plane, row // UNIT]
    for column in range(len(units)):
        gain = job.gains[n, plane, units[column, GRADE]]
        for x in range(UNIT * column, UNIT * column + UNIT):
            out[x] = clamp(samples[x] + round_shift(correction[x] * gain, c.GAIN_BITS), MAX_SAMPLE)
