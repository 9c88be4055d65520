"""The coded picture: all that a file says of an image, and the samples that this decodes to."""

from typing import Annotated, NamedTuple

import numpy as np

from vqtorch.codecs.cpvq.format.geometry import (
    CTU,
    CTU_AREA,
    MAX_LOG2_SIZE,
    MIN_LOG2_SIZE,
    UNIT,
    Block,
    area_of,
)
from vqtorch.codecs.cpvq.format.quantization import Quantization, Scaling
from vqtorch.jit import Array, Bundle, compiled

# What a 4×4 unit remembers of its block.
LOG2_SIZE = 0
CLASS = 1  # the class's number, which counts through all the sizes
ALPHA = 2  # the index of its chroma-from-luma α
ACTIVITY = 3  # the logarithm of its levels' mean magnitude
GRADE = 4  # of its step
UNIT_FIELDS = 5

CTUS_AT_ONCE = 64


class Span(NamedTuple):
    """CTUs of one plane, by their numbers in raster order."""

    plane: int
    start: int
    stop: int


class CodedPicture(Bundle):
    """P is 1 or 3. H and W are the image's sides, rounded up to whole CTUs."""

    step: int  # of the quantizer, before any scaling
    quantization: Quantization
    units: Annotated[Array, "int16 [P, ⌈height/4⌉, ⌈width/4⌉, UNIT_FIELDS]"]
    levels: Annotated[Array, "int16 [P, H·W]"]  # quantized coefficients, in coding order
    samples: Annotated[Array, "int16 [P, H, W]"]  # reconstructed, before the post-filter

    @classmethod
    def blank(
        cls, step: int, planes: int, height: int, width: int, scaling: Scaling | None = None
    ) -> "CodedPicture":
        units = np.zeros((planes, -(-height // UNIT), -(-width // UNIT), UNIT_FIELDS), np.int16)
        samples = np.zeros((planes, height + -height % CTU, width + -width % CTU), np.int16)
        levels = np.zeros((planes, samples[0].size), np.int16)
        quantization = Quantization.new(step, scaling or Scaling.flat(planes), *samples.shape[1:])
        return cls(step, quantization, units, levels, samples)

    @property
    def grid(self) -> tuple[int, int]:
        """Its rows and columns of units."""
        return self.units.shape[1], self.units.shape[2]

    def spans(self) -> list[Span]:
        """The whole picture in coding order, some CTUs at a time."""
        planes, area = self.levels.shape
        count = area // CTU_AREA
        return [
            Span(plane, start, min(start + CTUS_AT_ONCE, count))
            for plane in range(planes)
            for start in range(0, count, CTUS_AT_ONCE)
        ]


@compiled(inline=True)
def ctu_at(picture: CodedPicture, plane: int, number: int) -> Block:
    across = picture.samples.shape[2] >> MAX_LOG2_SIZE
    row = number // across
    column = number - row * across
    return Block(plane, CTU * row, CTU * column, MAX_LOG2_SIZE, CTU_AREA * number)


@compiled(inline=True)
def is_outside(picture: CodedPicture, block: Block) -> bool:
    """Such a node is not coded. One that only overhangs the picture is coded whole."""
    return block.y >= UNIT * picture.units.shape[1] or block.x >= UNIT * picture.units.shape[2]


@compiled(inline=True)
def unit_at(picture: CodedPicture, plane: int, y: int, x: int) -> Array:
    """The fields of the unit that holds a sample."""
    return picture.units[plane, y >> MIN_LOG2_SIZE, x >> MIN_LOG2_SIZE]


@compiled(inline=True)
def levels_of(picture: CodedPicture, block: Block) -> Array:
    return picture.levels[block.plane, block.offset : block.offset + area_of(block)]
