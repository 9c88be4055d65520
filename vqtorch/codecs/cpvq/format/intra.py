"""Intra prediction, and chroma from luma.

There are no directional modes. Each class has a trained matrix that maps the reference samples to
the block's strongest DCT coefficients, much as VVC's matrix-based intra prediction (MIP) maps them
to samples: Pfaff and others, "Intra Prediction and Mode Coding in VVC". The mean of the
references that touch the block is taken out first, so the matrix predicts only the differences from
it. The encoder has these matrices folded into its forward transform: see `encoder/cost_model.py`.

A block of plane 1 or 2 is coded less α times the reconstructed plane 0, and so are its references:
Trudeau, Egge and Barr, "Predicting Chroma from Luma in AV1". In this codec "luma" is plane 0 of
the picture's own colour transform, and "chroma" the other two.

`encoder/patches.py` gathers the same references in torch, for many blocks at once.
"""

from vqtorch.codecs.cpvq.format.arithmetic import round_shift
from vqtorch.codecs.cpvq.format.constants import (
    ALPHA_BITS,
    EXTRA_COEFFICIENT_BITS,
    PREDICTOR_BITS,
    TRANSFORM_BITS,
)
from vqtorch.codecs.cpvq.format.geometry import UNIT, Block
from vqtorch.codecs.cpvq.format.picture import CodedPicture, above_right_is_coded
from vqtorch.jit import Array, compiled
from vqtorch.jit.simd import LANES, fma, load_doubles, splat_double, store

# Brings references times a predictor to the scale of coefficients times a transform.
_PREDICTION_GAIN = 1 << (EXTRA_COEFFICIENT_BITS + TRANSFORM_BITS - PREDICTOR_BITS)


@compiled(inline=True)
def add_scaled(sums: Array, factor: float, values: Array) -> None:
    """sums += factor · values, for as many as `sums` has."""
    for n in range(len(sums)):
        sums[n] += factor * values[n]


@compiled(inline=True)
def from_luma(alpha: int, luma: int) -> int:
    return round_shift(alpha * luma, ALPHA_BITS)


@compiled(allocates=False)
def gather_references(
    picture: CodedPicture, block: Block, lines: int, alpha: int, out: Array
) -> int:
    """Fill `out` with the reference samples, row by row, less the mean of the adjacent ones.

    They are `lines` rows above the block, out to twice its width, and as many columns at its left.
    A sample that is not available is replaced by the nearest one that is. Returns that mean.
    """
    side = 1 << block.log2_size
    samples, luma = picture.samples[block.plane], picture.samples[0]
    last_row, last_column = _last_available(picture, block)
    has_references = block.y > 0 or block.x > 0

    count = 0
    adjacent_sum = 0  # of the references that touch the block
    for dy in range(-lines, side):
        y = max(min(block.y + dy, last_row), 0)
        for dx in range(-lines, 2 * side if dy < 0 else 0):
            x = max(min(block.x + dx, last_column), 0)
            value = samples[y, x] - from_luma(alpha, luma[y, x]) if has_references else 0
            if min(dx, dy) == -1 and 0 <= max(dx, dy) < side:
                adjacent_sum += value
            out[count] = value
            count += 1

    mean = round_shift(adjacent_sum, block.log2_size + 1)
    for n in range(count):
        out[n] -= mean
    return mean


@compiled(inline=True)
def _last_available(picture: CodedPicture, block: Block) -> tuple[int, int]:
    """The last row and the last column that a block's references may come from."""
    side = 1 << block.log2_size
    reach = 2 * side if above_right_is_coded(picture, block) else side
    # At the picture's left edge only the rows above exist, and at its top only the columns before.
    bottom = UNIT * picture.units.shape[1] if block.x > 0 else block.y
    right = min(block.x + reach, UNIT * picture.units.shape[2]) if block.y > 0 else block.x
    return bottom - 1, right - 1


@compiled(inline=True)
def predict(predictor: Array, references: Array, out: Array) -> None:
    """The M coefficients that a `predictor` [B, M] expects, with TRANSFORM_BITS more precision."""
    for lane in range(0, len(out), LANES):
        sums = splat_double(0)
        for n in range(len(predictor)):
            weights = load_doubles(predictor, n * len(out) + lane)
            sums = fma(splat_double(references[n]), weights, sums)
        store(out, lane, splat_double(_PREDICTION_GAIN) * sums)
