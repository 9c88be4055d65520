"""`correction` and `to_pixels` of `reference.py`, by the compiled loops."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.post_filter import constants as c
from vqtorch.codecs.cpvq.format.post_filter import loops
from vqtorch.codecs.cpvq.format.post_filter.loops import ADD, GATE, SET
from vqtorch.codecs.cpvq.format.post_filter.reference import Layer, Tile
from vqtorch.jit.simd import LANES
from vqtorch.kernels.threads import count_parts, run_parts

SAMPLES_OF_A_PART = 1 << 17  # the least work that is worth a thread


def correction(tile: Tile, layers: Sequence[Layer], wanted: Tensor | None = None) -> Tensor:
    """On one thread."""
    count, _, rows, columns, _ = tile.units.shape
    height, width = 2 * rows, 2 * columns
    analysis, mixing, *residual, gating, synthesis = map(_arranged, layers)
    region = loops.Region(_wanted_runs(wanted, count, rows, columns), width)

    def new_maps(channels: int) -> np.ndarray:
        return np.zeros((count, height + 2, width + 2 + -width % loops.RUN, channels), np.int16)

    details = new_maps(c.SAMPLE_CHANNELS)
    side_info = new_maps(c.SIDE_CHANNELS)
    loops.fill_inputs(_for_loops(tile), details, side_info, np.zeros(width + 2, np.int64))

    features = new_maps(len(analysis.biases))
    loops.convolve(details, analysis, SET, -c.MAX_FEATURE, c.MAX_FEATURE, features, region)

    trunk = new_maps(len(mixing.biases))
    joined = np.zeros((trunk.shape[2], len(analysis.biases) + c.SIDE_CHANNELS), np.int16)
    loops.mix(features, side_info, mixing, trunk, joined, region)
    between = new_maps(len(mixing.biases))
    for first, second in zip(residual[::2], residual[1::2], strict=True):
        loops.convolve(trunk, first, SET, 0, c.MAX_ACTIVATION, between, region)
        loops.convolve(between, second, ADD, 0, c.MAX_ACTIVATION, trunk, region)
    loops.convolve(trunk, gating, GATE, 0, c.MAX_GATE, features, region)

    outputs = new_maps(len(synthesis.biases))
    loops.convolve(features, synthesis, SET, -c.MAX_ACTIVATION, c.MAX_ACTIVATION, outputs, region)
    planes = np.empty(tile.samples.shape, np.int16)
    loops.to_planes(outputs, planes)
    return torch.from_numpy(planes)


def _wanted_runs(wanted: Tensor | None, count: int, rows: int, columns: int) -> np.ndarray:
    starts = np.arange(0, columns, loops.RUN // 2)
    if wanted is None:
        return np.ones((count, rows, len(starts)), np.uint8)
    return np.maximum.reduceat(wanted.byte().contiguous().numpy(), starts, 2)


def _for_loops(tile: Tile) -> loops.TileArrays:
    return loops.TileArrays(
        samples=np.ascontiguousarray(tile.samples.numpy()),
        units=np.ascontiguousarray(tile.units.numpy()),
        reciprocals=(1 << c.RECIPROCAL_BITS) // tile.block_steps.numpy(),
        step_channels=tile.step_channels.numpy(),
        unit_row=tile.unit_row,
        unit_column=tile.unit_column,
    )


@lru_cache(maxsize=64)
def _arranged(layer: Layer) -> loops.PackedLayer:
    """In memory of torch's, whose vectors do not straddle cache lines."""
    outputs, _, side, _ = layer.weights.shape
    padding = -outputs % LANES
    rows = functional.pad(layer.weights.permute(0, 2, 3, 1).flatten(1), (0, 0, 0, padding))
    pairs = rows.view(len(rows) // LANES, LANES, side, -1, 2).permute(0, 2, 3, 1, 4).contiguous()
    biases = functional.pad(layer.biases, (0, padding))
    return loops.PackedLayer(pairs.flatten(3).numpy(), biases.numpy(), 2.0**-layer.shift)


def to_pixels(whole: Tile, correction: Tensor, headers: Sequence[Header]) -> Tensor:
    count, planes, height, width = whole.samples.shape
    strengths = np.array([header.strengths for header in headers], np.int64)
    matrices = np.array([header.colour.matrix for header in headers], np.int64)
    job = loops.Output(
        samples=np.ascontiguousarray(whole.samples.numpy()),
        correction=correction.numpy(),
        units=whole.units.numpy(),
        gains=strengths[..., None] * whole.block_steps.numpy(),
        means=np.array([header.colour.means for header in headers], np.int64),
        matrices=matrices.reshape(count, planes, planes),
        images=np.empty(whole.samples.shape, np.uint8),
    )

    def work(_: int, rows: slice) -> None:
        loops.to_pixels(job, np.empty((planes + 1, width), np.int64), rows.start, rows.stop)

    run_parts(count * height, count_parts(job.images.size, SAMPLES_OF_A_PART), work)
    return torch.from_numpy(job.images)
