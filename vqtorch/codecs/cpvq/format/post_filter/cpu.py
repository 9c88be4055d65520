"""`correction` and `to_pixels` of `reference.py`, by the compiled loops and on all threads."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import constants as c
from vqtorch.codecs.cpvq.format.post_filter import loops
from vqtorch.codecs.cpvq.format.post_filter.loops import ADD, GATE, SET
from vqtorch.codecs.cpvq.format.post_filter.reference import Layer, Tile
from vqtorch.jit import Loop
from vqtorch.jit.simd import LANES
from vqtorch.kernels.threads import count_parts, run_parts

GROUPS_OF_A_PART = 1 << 12  # the least work that is worth a thread
SAMPLES_OF_A_PART = 1 << 17


def correction(tile: Tile, layers: Sequence[Layer]) -> Tensor:
    height, width = (side // 2 for side in tile.samples.shape[1:])
    analysis, mixing, *residual, gating, synthesis = map(_arranged, layers)

    def new_map(channels: int) -> np.ndarray:
        return np.zeros((height + 2, width + 2 + -width % loops.RUN, channels), np.int16)

    def run(loop: Loop, *arguments: object, scratch: np.ndarray | None = None) -> None:
        """Each part of the rows gets its own copy of `scratch`."""

        def work(_: int, rows: slice) -> None:
            own = () if scratch is None else (scratch.copy(),)
            loop(*arguments, *own, width, rows.start, rows.stop)

        run_parts(height, count_parts(height * width, GROUPS_OF_A_PART), work)

    details = new_map(c.SAMPLE_CHANNELS)
    side_info = new_map(c.SIDE_CHANNELS)
    group_sums = np.zeros(width + 2, np.int64)
    run(loops.fill_inputs, _for_loops(tile), details, side_info, scratch=group_sums)

    features = new_map(len(analysis.biases))
    run(loops.convolve, details, analysis, SET, -c.MAX_FEATURE, c.MAX_FEATURE, features)

    trunk = new_map(len(mixing.biases))
    joined = np.zeros((trunk.shape[1], len(analysis.biases) + c.SIDE_CHANNELS), np.int16)
    run(loops.mix, features, side_info, mixing, trunk, scratch=joined)
    between = new_map(len(mixing.biases))
    for first, second in zip(residual[::2], residual[1::2], strict=True):
        run(loops.convolve, trunk, first, SET, 0, c.MAX_ACTIVATION, between)
        run(loops.convolve, between, second, ADD, 0, c.MAX_ACTIVATION, trunk)
    run(loops.convolve, trunk, gating, GATE, 0, c.MAX_GATE, features)

    outputs = new_map(len(synthesis.biases))
    run(loops.convolve, features, synthesis, SET, -c.MAX_ACTIVATION, c.MAX_ACTIVATION, outputs)
    planes = np.empty(tile.samples.shape, np.int16)
    run(loops.to_planes, outputs, planes)
    return torch.from_numpy(planes)


def _for_loops(tile: Tile) -> loops.TileArrays:
    return loops.TileArrays(
        samples=np.ascontiguousarray(tile.samples.numpy()),
        units=np.ascontiguousarray(tile.units.numpy()),
        reciprocals=(1 << c.RECIPROCAL_BITS) // tile.block_steps.numpy(),
        step_channel=c.step_channel(tile.step),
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


def to_pixels(picture: CodedPicture, correction: Tensor, header: Header) -> Tensor:
    planes = len(picture.samples)
    height, width = (UNIT * count for count in picture.grid)
    job = loops.Output(
        samples=picture.samples,
        correction=correction.numpy(),
        units=picture.units,
        gains=np.array(header.strengths)[:, None] * picture.quantization.block_steps,
        means=np.array(header.colour.means, np.int64),
        matrix=np.array(header.colour.matrix, np.int64).reshape(planes, planes),
        image=np.empty((planes, height, width), np.uint8),
    )

    def work(_: int, rows: slice) -> None:
        loops.to_pixels(job, np.empty((planes + 1, width), np.int64), rows.start, rows.stop)

    run_parts(height, count_parts(job.image.size, SAMPLES_OF_A_PART), work)
    return torch.from_numpy(job.image)
