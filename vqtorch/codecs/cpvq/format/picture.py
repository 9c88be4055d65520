"""The coded picture: all that a file says of an image, and the samples that this decodes to."""

from typing import Annotated

import numpy as np

from vqtorch.codecs.cpvq.format.geometry import (
    ABOVE_RIGHT_AVAILABLE,
    MIN_LOG2_SIZE,
    UNIT,
    Block,
    area_of,
    size_index,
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


class CodedPicture(Bundle):
    """P is 1 or 3. H and W are the image's sides, rounded up to whole CTUs."""

    step: int  # of the quantizer, before any scaling
    log2_ctu: int  # of a CTU's side
    quantization: Quantization
    units: Annotated[Array, "int16 [P, ⌈height/4⌉, ⌈width/4⌉, UNIT_FIELDS]"]
    levels: Annotated[Array, "int16 [P, H·W]"]  # quantized coefficients, in coding order
    samples: Annotated[Array, "int16 [P, H, W]"]  # reconstructed, before the post-filter

    @classmethod
    def blank(
        cls, step: int, shape: tuple[int, int, int], ctu: int, scaling: Scaling | None = None
    ) -> "CodedPicture":
        planes, height, width = shape
        units = np.zeros((planes, -(-height // UNIT), -(-width // UNIT), UNIT_FIELDS), np.int16)
        samples = np.zeros((planes, height + -height % ctu, width + -width % ctu), np.int16)
        levels = np.zeros((planes, samples[0].size), np.int16)
        quantization = Quantization.new(step, scaling or Scaling.flat(planes), *samples.shape[1:])
        return cls(step, ctu.bit_length() - 1, quantization, units, levels, samples)

    @property
    def grid(self) -> tuple[int, int]:
        """Its rows and columns of units."""
        return self.units.shape[1], self.units.shape[2]

    @property
    def ctu(self) -> int:
        """A CTU's side."""
        return 1 << self.log2_ctu

    @property
    def ctus(self) -> tuple[int, int, int]:
        """Its planes, and their rows and columns of CTUs."""
        planes, height, width = self.samples.shape
        return planes, height >> self.log2_ctu, width >> self.log2_ctu


@compiled(inline=True)
def ctu_at(picture: CodedPicture, plane: int, row: int, column: int) -> Block:
    log2_size = picture.log2_ctu
    number = row * (picture.samples.shape[2] >> log2_size) + column
    return Block(plane, row << log2_size, column << log2_size, log2_size, number << (2 * log2_size))


@compiled(inline=True)
def above_right_is_coded(picture: CodedPicture, block: Block) -> bool:
    """Whether the node above and to the right comes earlier, if it is in the picture at all."""
    within_ctu = (1 << picture.log2_ctu) - 1
    row = (block.y & within_ctu) >> MIN_LOG2_SIZE
    column = (block.x & within_ctu) >> MIN_LOG2_SIZE
    return ABOVE_RIGHT_AVAILABLE[size_index(block), row, column]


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
