"""The odds of each choice, from what was coded before it. The search and the syntax share them."""

from typing import NamedTuple

import numpy as np

from vqtorch.codecs.cpvq import features as f
from vqtorch.codecs.cpvq.layout import CLASS, ENERGY, LEVEL, SIDES, SLOPE, TOP, Canvas
from vqtorch.codecs.cpvq.model import ACTIVE, LOGITS, Book, Network, Tables
from vqtorch.kernels.compiler import compiled, int64
from vqtorch.kernels.simd import LANES, fma, load, maximum, minimum, splat, store, total

LOGIT_SHIFT = 9  # from a network's 8192ths of a nat to the tables' sixteenths
_STRIDE = SIDES[TOP] + 4  # of the map of magnitudes, which has a margin of two


class Context(NamedTuple):
    """Working memory."""

    block_rows: np.ndarray
    block_hidden: np.ndarray
    rows: np.ndarray  # of the coefficient network, whose sums build up in three stages
    of_block: np.ndarray
    of_place: np.ndarray
    hidden: np.ndarray
    near: np.ndarray  # for each DCT coefficient, how large the coded ones around it are
    weights: np.ndarray  # of the last softmax

    @classmethod
    def of(cls, tables: Tables) -> "Context":
        return cls._make(
            [
                np.zeros(f.BLOCK_FEATURES, np.int64),
                np.zeros(tables.blocks.weights.shape[1], np.float32),
                np.zeros(f.COEFFICIENT_FEATURES, np.int64),
                *np.zeros((3, tables.coefficients.weights.shape[1]), np.float32),
                np.zeros(_STRIDE**2, np.int32),
                np.zeros(len(tables.blocks.biases), np.int64),
            ]
        )


@compiled(inline=True)
def bucket(value: int) -> int:
    return int64(f.BUCKETS[min(value, f.LOUDEST)])


@compiled(inline=True)
def _add_rows(
    network: Network, rows: np.ndarray, first: int, last: int, start: np.ndarray, out: np.ndarray
) -> None:
    """`out` is the sum of rows `first` to `last`, and of `start` unless they are the first."""
    for lane in range(0, len(out), LANES):
        sums = load(start, lane) if first else splat(0)
        for feature in range(first, last):
            sums = sums + load(network.embeddings, rows[feature] * len(out) + lane)
        store(out, lane, sums)


@compiled(inline=True)
def logit(network: Network, hidden: np.ndarray, output: int) -> int:
    sums = splat(0)
    for lane in range(0, len(hidden), LANES):
        active = minimum(maximum(load(hidden, lane), splat(0)), splat(ACTIVE))
        sums = fma(active, load(network.weights, output * len(hidden) + lane), sums)
    return int64(total(sums)) + network.biases[output]


@compiled(inline=True)
def sigmoid_row(value: int) -> int:
    return min(max((value >> LOGIT_SHIFT) + LOGITS // 2, 0), LOGITS - 1)


@compiled(allocates=False)
def softmax(tables: Tables, context: Context, first: int, count: int, drift: np.ndarray) -> int:
    """Fill `context.weights` for some outputs of the block network, and give their total."""
    weights, most, weight = context.weights, -(1 << 62), 0
    for n in range(count):
        weights[n] = logit(tables.blocks, context.block_hidden, first + n) + drift[first + n]
        most = max(most, weights[n])
    for n in range(count):
        weights[n] = tables.exponential[min(most - weights[n] >> LOGIT_SHIFT, LOGITS - 1)]
        weight += weights[n]
    return weight


@compiled(allocates=False)
def enter_block(
    tables: Tables, canvas: Canvas, plane: int, y: int, x: int, level: int, context: Context
) -> None:
    """Set both networks up for the block of a level at cell (y, x)."""
    cells, block_rows, rows = canvas.cells, context.block_rows, context.rows
    half, slopes = 1 << level >> 1, len(tables.slopes) + 1
    middle_y, middle_x = min(y + half, cells.shape[1] - 1), min(x + half, cells.shape[2] - 1)
    octave = min(max((bucket(canvas.step >> 4) >> 2) - 1, 0), f.OCTAVES - 1)
    block_rows[0] = f.SETTING + (plane * len(SIDES) + level) * f.OCTAVES + octave
    rows[0] = f.PLANE + plane * f.OCTAVES + octave
    places = (
        (plane, middle_y, x - 1),
        (plane, y - 1, middle_x),
        (0, middle_y, middle_x),
        (1, middle_y, middle_x),
    )
    for n, present in enumerate((x > 0, y > 0, plane > 0, plane > 1)):
        energy = slope = kind = 0
        if present:
            cell = cells[places[n]]
            energy, slope, kind = 1 + cell[ENERGY], 1 + cell[SLOPE], 1 + cell[CLASS]
        rows[1 + n] = f.AROUND + n * (f.SIZES + 1) + energy
        block_rows[1 + n] = f.ENERGIES + (n * len(SIDES) + level) * (f.SIZES + 1) + energy
        block_rows[5 + n] = f.SLOPES + n * slopes + slope
        block_rows[9 + n] = f.SLOPES + f.NEIGHBOURS * slopes + n * (tables.classes + 1) + kind
    hidden = context.block_hidden
    _add_rows(tables.blocks, block_rows, 0, f.BLOCK_FEATURES, hidden, hidden)
    _add_rows(tables.coefficients, rows, 0, f.OF_BLOCK, context.of_block, context.of_block)


@compiled(allocates=False)
def leave_block(
    canvas: Canvas,
    plane: int,
    y: int,
    x: int,
    level: int,
    kind: int,
    slope: int,
    multiples: np.ndarray,
) -> None:
    """Note a block in its cells, for those that follow."""
    magnitude = 0
    for multiple in multiples:
        magnitude += abs(multiple)
    energy = bucket(-(-16 * magnitude >> 2 * level))
    for row in range(y, min(y + (1 << level), canvas.cells.shape[1])):
        for column in range(x, min(x + (1 << level), canvas.cells.shape[2])):
            cell = canvas.cells[plane, row, column]
            cell[LEVEL], cell[CLASS], cell[SLOPE], cell[ENERGY] = level, kind, slope, energy


@compiled(inline=True)
def clear_near(context: Context, level: int) -> None:
    context.near[: ((4 << level) + 4) * _STRIDE] = 0


@compiled(inline=True)
def _on_map(position: int, level: int) -> int:
    return ((position >> level + 2) + 2) * _STRIDE + (position & (4 << level) - 1) + 2


@compiled(inline=True)
def spread(context: Context, position: int, level: int, magnitude: int) -> None:
    """Tell the DCT coefficients around one of its magnitude."""
    at, near = _on_map(position, level), context.near
    for gap in (1, -1, _STRIDE, -_STRIDE):
        near[at + gap] += 2 * magnitude
        near[at + 2 * gap] += magnitude
    for gap in (_STRIDE + 1, _STRIDE - 1, 1 - _STRIDE, -1 - _STRIDE):
        near[at + gap] += magnitude


@compiled(inline=True)
def enter_place(
    network: Network, book: Book, kind: int, level: int, place: int, step: int, context: Context
) -> None:
    """For coefficient `place` of a block whose class is number `kind` of its size."""
    rows, shift = context.rows, 12 - bucket(step >> 4)
    rows[5] = f.PRIOR + min(max(book.scales[kind, place] + shift, 0), f.PRIORS - 1)
    rows[6] = f.EARLIER + min(max(book.scales[kind, place >> 1] + shift, 0), f.PRIORS - 1)
    rows[7] = f.PLACE + level * f.PLACES + bucket(place)
    near = bucket(context.near[_on_map(book.orders[kind, place], level)])
    rows[8] = f.NEAR + (place >= book.transforms.shape[1]) * f.SIZES + near
    _add_rows(network, rows, f.OF_BLOCK, f.OF_PLACE, context.of_block, context.of_place)


@compiled(inline=True)
def enter_path(network: Network, recent: int, lasting: int, run: int, context: Context) -> None:
    """For the magnitudes so far, as `advance` sums them up."""
    rows = context.rows
    rows[9], rows[10] = f.RECENT + bucket(recent), f.LASTING + bucket(lasting)
    rows[11] = f.RUN + (7 + bucket(run) if run > 0 else min(-run, 7))
    _add_rows(network, rows, f.OF_PLACE, f.COEFFICIENT_FEATURES, context.of_place, context.hidden)


@compiled(inline=True)
def advance(recent: int, lasting: int, run: int, magnitude: int) -> tuple[int, int, int]:
    """Two fading sums, and the zeros in a row or else minus the last magnitude."""
    run = -magnitude if magnitude else max(run, 0) + 1
    return (3 * recent >> 2) + 16 * magnitude, (31 * lasting >> 5) + 8 * magnitude, run
