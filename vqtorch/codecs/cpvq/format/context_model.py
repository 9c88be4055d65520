"""The context model: what is known of every syntax element from those coded before it.

Two small networks take the place of CABAC's context tables. The block network predicts split flags,
classes and chroma-from-luma α. The coefficient network predicts the bins of the levels. Each
feature of the context is a small whole number that picks one row of an embedding table, and the
rows' sum is a network's hidden layer. `probabilities.py` goes on from there.

Since the hidden layer is a sum, it is built up in stages, and no row is added twice:
`enter_block`, then `enter_position` for each coefficient, then `enter_history` for each path that
the trellis follows through it.

Version 2 of the model adds two kinds of feature, whose rows come last. For a version-1 model, those
rows are zeros.

Small networks as integer context models: Ladune and others, "COOL-CHIC: Coordinate-based Low
Complexity Hierarchical Image Codec".
"""

from itertools import accumulate
from typing import Annotated, NamedTuple

import numpy as np

from vqtorch.codecs.cpvq.format.arithmetic import BUCKETS, bucket, round_shift
from vqtorch.codecs.cpvq.format.binarization import BIN_KINDS
from vqtorch.codecs.cpvq.format.constants import PIVOT_BUCKET, STEP_SHARE_BITS
from vqtorch.codecs.cpvq.format.geometry import MIN_LOG2_SIZE, UNIT, Block, size_index
from vqtorch.codecs.cpvq.format.picture import (
    ACTIVITY,
    ALPHA,
    CLASS,
    GRADE,
    LOG2_SIZE,
    CodedPicture,
    above_right_is_coded,
    levels_of,
    unit_at,
)
from vqtorch.codecs.cpvq.format.quantization import BANDS, MIDDLE_BAND, grade_of
from vqtorch.codecs.cpvq.format.tables import Network, Tables, classes_for
from vqtorch.jit import Array, Bundle, compiled, int64
from vqtorch.jit.simd import LANES, load, splat, store

# How many values each feature has. For a neighbour, 0 says that there is none.
_PLANES = 3
_STEP_OCTAVES = 8
_NEIGHBOURS = 4  # at the left, above, and at the same place in planes 0 and 1
_FURTHER_NEIGHBOURS = 4  # of version 2, which give only their classes
_BUCKETS = int(BUCKETS[-1]) + 1
_ACTIVITIES = _BUCKETS + 1
_SCALES = 56
_POSITIONS = 36  # the buckets of 0 to 1,023, the last of which also takes all beyond
_SIZES_OF_POSITIONS = 4  # 64×64 blocks share those of 32×32
_LAST_MAGNITUDES = 8
_STRETCHES = 6  # of the scan, each twice as long as the one before. The last has no end.
_STRETCH_OF = np.array([(position + 1).bit_length() - 1 for position in range(1 << _STRETCHES - 1)])

# The block network's rows come in this order. How many there are of each depends on the model.
#   1. the plane, the size and the step
#   2. each neighbour's activity, by this block's size
#   3. each neighbour's α
#   4. each neighbour's class
_SETTINGS_OF_A_SIZE = _PLANES * _STEP_OCTAVES
_ROWS_OF_A_SIZE = _SETTINGS_OF_A_SIZE + _NEIGHBOURS * _ACTIVITIES  # of the first two kinds
BLOCK_FEATURES = 1 + 3 * _NEIGHBOURS + _FURTHER_NEIGHBOURS

# The first row of each feature of the coefficient network.
(
    _PLANE_AND_STEP,
    NEIGHBOUR_ACTIVITY,
    SCALE,
    _SCALE_AT_HALF,
    _POSITION,
    _TEMPLATE,
    _FAST,
    _SLOW,
    _RUN,
    _CLASS_AND_STRETCH,  # of version 2
) = accumulate(
    [
        _PLANES * _STEP_OCTAVES,  # the plane and the step
        _NEIGHBOURS * _ACTIVITIES,  # each neighbouring block's activity
        _SCALES,  # the magnitude that the class expects at this scan position
        _SCALES,  # and at half of that position
        _SIZES_OF_POSITIONS * _POSITIONS,  # the scan position
        2 * _BUCKETS,  # the magnitudes at nearby frequencies, under the KLT or beyond it
        _BUCKETS,  # the three fields of a `History`
        _BUCKETS,
        _LAST_MAGNITUDES + _POSITIONS,
    ],
    initial=0,
)
_OF_BLOCK = 1 + _NEIGHBOURS  # features that are known at each stage
_OF_POSITION = _OF_BLOCK + 5
COEFFICIENT_FEATURES = _OF_POSITION + 3

_ACTIVITY_SCALE = 16  # a unit's sum of magnitudes is bucketed in sixteenths
_SCALE_OFFSET = 12  # with it, the feature is about 32 + 4·log₂(the expected magnitude / the step)

_TEMPLATE_MARGIN = 2


class NetworkShape(NamedTuple):
    rows: int
    outputs: int
    setting_rows: int  # those of the first feature, which every context has one of
    first_class_row: int  # the rows from here on belong to classes


def network_shapes(version: int, sizes: int, classes: int, alphas: int) -> dict[str, NetworkShape]:
    """The block network's outputs are each class, a split flag for each size, and each α."""
    first_class_row = sizes * _ROWS_OF_A_SIZE + _NEIGHBOURS * (alphas + 1)
    neighbours = _NEIGHBOURS + (_FURTHER_NEIGHBOURS if version >= 2 else 0)
    stretches = _STRETCHES if version >= 2 else 0
    return {
        "blocks": NetworkShape(
            rows=first_class_row + neighbours * (classes + 1),
            outputs=classes + sizes + alphas,
            setting_rows=sizes * _SETTINGS_OF_A_SIZE,
            first_class_row=first_class_row,
        ),
        "coefficients": NetworkShape(
            rows=_CLASS_AND_STRETCH + stretches * classes,
            outputs=BIN_KINDS,
            setting_rows=NEIGHBOUR_ACTIVITY,
            first_class_row=_CLASS_AND_STRETCH,
        ),
    }


@compiled(inline=True)
def split_output(tables: Tables, block: Block) -> int:
    return tables.class_count + size_index(block)


@compiled(inline=True)
def first_alpha_output(tables: Tables) -> int:
    return tables.class_count + tables.size_count


class Contexts(Bundle):
    """The state of both networks, for one thread that works on a picture."""

    tables: Tables
    picture: CodedPicture
    step_buckets: Annotated[Array, "int64 [BANDS]"]  # of the block that was entered last
    # The block network. Its sum is the hidden layer before the clamp.
    block_rows: Annotated[Array, "int64 [BLOCK_FEATURES]"]
    block_sum: Annotated[Array, "float32 [H]"]
    block_adaptation: Annotated[Array, "int64 [outputs]"]
    products: Annotated[Array, "float32 [outputs + 16]"]  # weights · hidden, in a `softmax`
    symbol_weights: Annotated[Array, "int64 [outputs]"]  # of the last `softmax`
    # The coefficient network, with its sum after each of the three stages.
    coefficient_rows: Annotated[Array, "int64 [COEFFICIENT_FEATURES]"]
    sum_of_block: Annotated[Array, "float32 [H]"]
    sum_of_position: Annotated[Array, "float32 [H]"]
    sum_of_history: Annotated[Array, "float32 [H]"]
    coefficient_adaptation: Annotated[Array, "int64 [sizes, BIN_KINDS]"]
    template: Annotated[Array, "int32 [stride²]"]  # at each frequency, the magnitudes around it

    @classmethod
    def new(cls, tables: Tables, picture: CodedPicture) -> "Contexts":
        outputs, block_width = tables.block_network.weights.shape
        width = tables.coefficient_network.weights.shape[1]
        return cls(
            tables=tables,
            picture=picture,
            step_buckets=np.zeros(BANDS, np.int64),
            block_rows=np.zeros(BLOCK_FEATURES, np.int64),
            block_sum=np.zeros(block_width, np.float32),
            block_adaptation=np.zeros(outputs, np.int64),
            products=np.zeros(outputs + LANES, np.float32),
            symbol_weights=np.zeros(outputs, np.int64),
            coefficient_rows=np.zeros(COEFFICIENT_FEATURES, np.int64),
            sum_of_block=np.zeros(width, np.float32),
            sum_of_position=np.zeros(width, np.float32),
            sum_of_history=np.zeros(width, np.float32),
            coefficient_adaptation=np.zeros((tables.size_count, BIN_KINDS), np.int64),
            template=np.zeros((picture.ctu + 2 * _TEMPLATE_MARGIN) ** 2, np.int32),
        )


# The context of a block.


@compiled(allocates=False)
def enter_block(contexts: Contexts, block: Block) -> None:
    """Set both networks up for a node: for its split flag, or for all of it if it is a leaf."""
    tables, picture = contexts.tables, contexts.picture
    plane = block.plane
    step_buckets = picture.quantization.buckets[plane, grade_of(picture.quantization, block)]
    step_bucket = int64(step_buckets[MIDDLE_BAND])
    # The classes expect more at a coarse step. That counts here as if the steps were finer.
    growth = round_shift(tables.step_share * (step_bucket - PIVOT_BUCKET), STEP_SHARE_BITS)
    for band in range(BANDS):
        contexts.step_buckets[band] = step_buckets[band] - growth
    octave = min(max((step_bucket >> 2) - 1, 0), _STEP_OCTAVES - 1)
    setting = plane * tables.size_count + size_index(block)
    contexts.block_rows[0] = setting * _STEP_OCTAVES + octave
    contexts.coefficient_rows[0] = _PLANE_AND_STEP + plane * _STEP_OCTAVES + octave

    half = 1 << (block.log2_size - 1)
    middle_y = min(block.y + half, UNIT * picture.units.shape[1] - 1)
    middle_x = min(block.x + half, UNIT * picture.units.shape[2] - 1)
    _see_neighbour(contexts, block, 0, block.x > 0, plane, middle_y, block.x - 1)
    _see_neighbour(contexts, block, 1, block.y > 0, plane, block.y - 1, middle_x)
    _see_neighbour(contexts, block, 2, plane > 0, 0, middle_y, middle_x)
    _see_neighbour(contexts, block, 3, plane > 1, 1, middle_y, middle_x)
    _see_further_classes(contexts, block)

    own, sums = contexts.block_sum, contexts.sum_of_block
    _add_rows(tables.block_network, contexts.block_rows, 0, BLOCK_FEATURES, own, own)
    _add_rows(tables.coefficient_network, contexts.coefficient_rows, 0, _OF_BLOCK, sums, sums)


@compiled(inline=True)
def _see_neighbour(
    contexts: Contexts, block: Block, n: int, exists: bool, plane: int, y: int, x: int
) -> None:
    """Set the features of neighbour `n`, which is the block that holds a sample."""
    activity = alpha = number = 0
    if exists:
        unit = unit_at(contexts.picture, plane, y, x)
        activity = 1 + unit[ACTIVITY]
        alpha = 1 + unit[ALPHA]
        number = 1 + unit[CLASS]
    sizes = contexts.tables.size_count
    alphas = len(contexts.tables.alphas) + 1
    rows = contexts.block_rows
    rows[1 + n] = (
        sizes * _SETTINGS_OF_A_SIZE + (n * sizes + size_index(block)) * _ACTIVITIES + activity
    )
    rows[1 + _NEIGHBOURS + n] = sizes * _ROWS_OF_A_SIZE + n * alphas + alpha
    _see_class(contexts, n, number)
    contexts.coefficient_rows[1 + n] = NEIGHBOUR_ACTIVITY + n * _ACTIVITIES + activity


@compiled(inline=True)
def _see_further_classes(contexts: Contexts, block: Block) -> None:
    """Those at the left of the block's first unit, above it, at its corner, and above right."""
    picture = contexts.picture
    up, left, right = block.y - 1, block.x - 1, block.x + (1 << block.log2_size)
    for n, (y, x) in enumerate(((block.y, left), (up, block.x), (up, left), (up, right))):
        inside = y >= 0 and 0 <= x < UNIT * picture.units.shape[2]
        coded = inside and (x < right or above_right_is_coded(picture, block))
        number = 1 + unit_at(picture, block.plane, y, x)[CLASS] if coded else 0
        _see_class(contexts, _NEIGHBOURS + n, number)


@compiled(inline=True)
def _see_class(contexts: Contexts, n: int, number: int) -> None:
    tables = contexts.tables
    first = tables.size_count * _ROWS_OF_A_SIZE + _NEIGHBOURS * (len(tables.alphas) + 1)
    contexts.block_rows[1 + 2 * _NEIGHBOURS + n] = first + n * (tables.class_count + 1) + number


@compiled(allocates=False)
def leave_block(contexts: Contexts, block: Block, class_index: int, alpha_index: int) -> None:
    """Note a block in its units, for the blocks that follow. Its levels must be in place."""
    units = contexts.picture.units
    magnitudes = 0
    for level in levels_of(contexts.picture, block):
        magnitudes += abs(level)
    across = 1 << size_index(block)  # in units
    covered = across * across
    of_a_unit = (_ACTIVITY_SCALE * magnitudes + covered - 1) // covered  # rounded up
    activity = bucket(of_a_unit)
    number = classes_for(contexts.tables, block).first + class_index
    grade = grade_of(contexts.picture.quantization, block)

    top = block.y >> MIN_LOG2_SIZE
    left = block.x >> MIN_LOG2_SIZE
    for row in range(top, min(top + across, units.shape[1])):
        for column in range(left, min(left + across, units.shape[2])):
            unit = units[block.plane, row, column]
            unit[LOG2_SIZE] = block.log2_size
            unit[CLASS] = number
            unit[ALPHA] = alpha_index
            unit[ACTIVITY] = activity
            unit[GRADE] = grade


# The context of a coefficient.


class History(NamedTuple):
    """A summary of the block's magnitudes so far, in scan order. It starts as all zeros."""

    fast: int  # a running sum that forgets a quarter at each position
    slow: int  # and one that forgets a 32nd
    run: int  # the zeros in a row; or, if the last magnitude was not 0, minus that


@compiled(inline=True)
def extend_history(history: History, magnitude: int) -> History:
    fast = ((3 * history.fast) >> 2) + 16 * magnitude
    slow = ((31 * history.slow) >> 5) + 8 * magnitude
    run = -magnitude if magnitude else max(history.run, 0) + 1
    return History(fast, slow, run)


@compiled(inline=True)
def may_end(history: History) -> bool:
    """Whether an end-of-block bin comes next. None follows a zero."""
    return history.run <= 0


@compiled(inline=True)
def clear_template(contexts: Contexts, block: Block) -> None:
    template, stride = contexts.template, _template_stride(block)
    for at in range(stride * stride):
        template[at] = 0


@compiled(inline=True)
def _template_stride(block: Block) -> int:
    return (1 << block.log2_size) + 2 * _TEMPLATE_MARGIN


@compiled(inline=True)
def add_to_template(
    contexts: Contexts, block: Block, class_index: int, position: int, magnitude: int
) -> None:
    """Tell the twelve nearest frequencies of a magnitude. The nearest four count it twice.

    Under the KLT a position has no frequency of its own. It borrows that of `orders` there.
    """
    at = _template_place(contexts, block, class_index, position)
    template, down = contexts.template, _template_stride(block)
    for gap in (1, -1, down, -down):
        template[at + gap] += 2 * magnitude
        template[at + 2 * gap] += magnitude
    for gap in (down + 1, down - 1, 1 - down, -1 - down):
        template[at + gap] += magnitude


@compiled(inline=True)
def _template_place(contexts: Contexts, block: Block, class_index: int, position: int) -> int:
    frequency = classes_for(contexts.tables, block).orders[class_index, position]
    u = frequency >> block.log2_size
    v = frequency - (u << block.log2_size)
    return (u + _TEMPLATE_MARGIN) * _template_stride(block) + v + _TEMPLATE_MARGIN


@compiled(inline=True)
def enter_position(contexts: Contexts, block: Block, class_index: int, position: int) -> None:
    """Add what is known of a scan position, whichever path led to it."""
    classes = classes_for(contexts.tables, block)
    around = bucket(
        int64(contexts.template[_template_place(contexts, block, class_index, position)])
    )
    beyond_klt = position >= classes.transforms.shape[1]
    size = min(size_index(block), _SIZES_OF_POSITIONS - 1)
    stretch = _STRETCH_OF[min(position, len(_STRETCH_OF) - 1)]
    rows = contexts.coefficient_rows
    rows[_OF_BLOCK] = SCALE + _expected(contexts, block, class_index, position)
    rows[_OF_BLOCK + 1] = _SCALE_AT_HALF + _expected(contexts, block, class_index, position >> 1)
    rows[_OF_BLOCK + 2] = _POSITION + size * _POSITIONS + _position_bucket(position)
    rows[_OF_BLOCK + 3] = _TEMPLATE + beyond_klt * _BUCKETS + around
    rows[_OF_BLOCK + 4] = _CLASS_AND_STRETCH + (classes.first + class_index) * _STRETCHES + stretch
    network = contexts.tables.coefficient_network
    _add_rows(
        network, rows, _OF_BLOCK, _OF_POSITION, contexts.sum_of_block, contexts.sum_of_position
    )


@compiled(inline=True)
def _position_bucket(position: int) -> int:
    return min(bucket(position), _POSITIONS - 1)


@compiled(inline=True)
def _expected(contexts: Contexts, block: Block, class_index: int, position: int) -> int:
    """A class's expected magnitude over the step. Both are logarithms, in quarters of an octave."""
    classes = classes_for(contexts.tables, block)
    step_bucket = contexts.step_buckets[classes.bands[class_index, position]]
    scale = int64(classes.scales[class_index, position])
    return min(max(scale + _SCALE_OFFSET - step_bucket, 0), _SCALES - 1)


@compiled(inline=True)
def enter_history(contexts: Contexts, history: History) -> None:
    """Add the last features. Each kind of bin then has its `probabilities.coefficient_logit`."""
    rows = contexts.coefficient_rows
    rows[_OF_POSITION] = _FAST + bucket(history.fast)
    rows[_OF_POSITION + 1] = _SLOW + bucket(history.slow)
    last = _LAST_MAGNITUDES - 1
    run = last + _position_bucket(history.run) if history.run > 0 else min(-history.run, last)
    rows[_OF_POSITION + 2] = _RUN + run
    network = contexts.tables.coefficient_network
    _add_rows(
        network,
        rows,
        _OF_POSITION,
        COEFFICIENT_FEATURES,
        contexts.sum_of_position,
        contexts.sum_of_history,
    )


@compiled(inline=True)
def _add_rows(
    network: Network, rows: Array, first: int, last: int, so_far: Array, out: Array
) -> None:
    """Add features `first` to `last` to the sum `so_far`, which for `first` = 0 is not read."""
    for lane in range(0, len(out), LANES):
        sums = load(so_far, lane) if first else splat(0)
        for feature in range(first, last):
            sums = sums + load(network.embeddings, rows[feature] * len(out) + lane)
        store(out, lane, sums)
