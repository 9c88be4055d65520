"""The coded stream, stated once: the same loops write it, read it, and log it for training."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vqtorch.bitstream import ranges
from vqtorch.bitstream.ranges import Stream
from vqtorch.codecs.cpvq import contexts
from vqtorch.codecs.cpvq import features as f
from vqtorch.codecs.cpvq.compiled import node_at
from vqtorch.codecs.cpvq.contexts import Context
from vqtorch.codecs.cpvq.layout import CLASS, LEVEL, SIDES, SLOPE, Canvas
from vqtorch.codecs.cpvq.model import Tables
from vqtorch.kernels.compiler import compiled, int64


class Log(NamedTuple):
    """What each network was asked, and the right answers. The last row of each takes any excess."""

    blocks: np.ndarray  # int32 [N, features + 3]: level; class, or -1 for a split; slope, or -1
    coefficients: np.ndarray  # int32 [N, features + 2]: masks of the decisions made, and the true
    lengths: np.ndarray

    @classmethod
    def of(cls, blocks: int = 0, coefficients: int = 0) -> "Log":
        return cls(
            np.zeros((blocks + 1, f.BLOCK_FEATURES + 3), np.int32),
            np.zeros((coefficients + 1, f.COEFFICIENT_FEATURES + 2), np.int32),
            np.zeros(2, np.int64),
        )


class _Drift(NamedTuple):
    """What a plane has added to the networks' biases so far."""

    blocks: np.ndarray
    coefficients: np.ndarray  # [levels, decisions]


def write(tables: Tables, canvas: Canvas, log: Log | None = None) -> bytes:
    capacity, data = 64 + canvas.multiples.size, None
    while data is None:
        deque(_code(tables, canvas, stream := ranges.writer(capacity), log), maxlen=0)
        capacity, data = 4 * capacity, ranges.finish(stream)
    return data


def read(tables: Tables, canvas: Canvas, data: bytes) -> Iterator[tuple[int, int, int]]:
    """Fill the cells and the multiples of a blank canvas, and yield each of its `runs` in turn."""
    return _code(tables, canvas, ranges.reader(data), None)


def _code(
    tables: Tables, canvas: Canvas, stream: Stream, log: Log | None
) -> Iterator[tuple[int, int, int]]:
    context, log = Context.of(tables), log or Log.of()
    log.lengths[:] = 0
    for plane, start, stop in canvas.runs():
        if not start:
            drift = _Drift(0 * tables.blocks.biases, np.zeros((len(SIDES), f.DECISIONS), np.int64))
        _run(tables, canvas, plane, start, stop, stream, drift, context, log)
        yield plane, start, stop


@compiled(allocates=False)
def _run(
    tables: Tables,
    canvas: Canvas,
    plane: int,
    at: int,
    stop: int,
    stream: Stream,
    drift: _Drift,
    context: Context,
    log: Log,
) -> None:
    _, rows, columns, _ = canvas.cells.shape
    while at < stop:
        y, x, level = node_at(at, columns)
        while y < rows and x < columns:
            contexts.enter_block(tables, canvas, plane, y, x, level, context)
            entry = log.blocks[_new_entry(log.blocks, log.lengths[:1], context.block_rows)]
            entry[-3], entry[-2], entry[-1] = level, -1, -1
            cell = canvas.cells[plane, y, x]
            book = tables.books[level]
            output = tables.classes + level
            odds = contexts.logit(tables.blocks, context.block_hidden, output)
            if level and _bit(tables, stream, odds, drift.blocks[output:], cell[LEVEL] < level):
                level -= 1
                continue

            kind = cell[CLASS] - book.first
            kind = _symbol(tables, stream, book.first, len(book.orders), drift, context, kind)
            entry[-2], slope = kind, 0
            if plane:
                first, slope = tables.classes + len(SIDES), int64(cell[SLOPE])
                slope = _symbol(tables, stream, first, len(tables.slopes), drift, context, slope)
                entry[-1] = slope
            multiples = canvas.multiples[plane, 16 * at :][: 16 << 2 * level]
            _coefficients(tables, stream, level, kind, canvas.step, drift, context, log, multiples)
            contexts.leave_block(canvas, plane, y, x, level, book.first + kind, slope, multiples)
            break
        at += 1 << 2 * level


@compiled(allocates=False)
def _coefficients(
    tables: Tables,
    stream: Stream,
    level: int,
    kind: int,
    step: int,
    drift: _Drift,
    context: Context,
    log: Log,
    multiples: np.ndarray,
) -> None:
    """The state's parity picks the quantizer: the even multiples of the step, or 0 and the odd."""
    book, network, biases = tables.books[level], tables.coefficients, drift.coefficients[level]
    length = 0 if ranges.reading(stream) else len(multiples)
    while length and not multiples[length - 1]:
        length -= 1

    def decide(decision: int, value: bool, entry: np.ndarray) -> bool:
        odds = contexts.logit(network, context.hidden, decision)
        value = _bit(tables, stream, odds, biases[decision:], value)
        entry[-2] |= 1 << decision
        entry[-1] |= value << decision
        return value

    state = recent = lasting = run = int64(0)
    contexts.clear_near(context, level)
    for place in range(len(multiples)):
        contexts.enter_place(network, book, kind, level, place, step, context)
        contexts.enter_path(network, recent, lasting, run, context)
        entry = log.coefficients[_new_entry(log.coefficients, log.lengths[1:], context.rows)]
        if run <= 0 and decide(f.END, place == length, entry):
            break

        odd, index = state & 1, 0
        wanted = (abs(multiples[place]) + odd) >> 1
        while index < 3 and decide(f.ABOVE + 2 * index + odd, wanted > index, entry):
            index += 1
        if index == 3:
            width = 0
            while width < f.LONGEST and decide(
                min(f.LONGER + width, f.DECISIONS - 1), wanted - 2 >= 2 << width, entry
            ):
                width += 1
            index = 2 + (1 << width) + ranges.bits(stream, width, wanted - 2)

        magnitude = max(2 * index - odd, 0)
        if index:
            negative = ranges.bit(stream, ranges.CERTAIN // 2, multiples[place] < 0)
            multiples[place] = -magnitude if negative else magnitude
            contexts.spread(context, book.orders[kind, place], level, magnitude)
        recent, lasting, run = contexts.advance(recent, lasting, run, magnitude)
        state = tables.transitions[state, index & 1]


@compiled(inline=True)
def _bit(tables: Tables, stream: Stream, odds: int, drift: np.ndarray, value: bool) -> bool:
    chance = tables.sigmoid[contexts.sigmoid_row(odds + drift[0])]
    value = ranges.bit(stream, chance, value)
    drift[0] += _learned(value, chance, tables.paces[0])
    return value


@compiled(allocates=False)
def _symbol(
    tables: Tables,
    stream: Stream,
    first: int,
    count: int,
    drift: _Drift,
    context: Context,
    value: int,
) -> int:
    weight = contexts.softmax(tables, context, first, count, drift.blocks)
    value, share = ranges.symbol(stream, context.weights, weight, value), (1 << 40) // weight
    for n in range(count):
        chance = context.weights[n] * share >> 24
        drift.blocks[first + n] += _learned(n == value, chance, tables.paces[1])
    return value


@compiled(inline=True)
def _learned(happened: bool, chance: int, pace: int) -> int:
    """A step of gradient descent on a bias."""
    return happened * ranges.CERTAIN - chance + (1 << pace - 1) >> pace


@compiled(inline=True)
def _new_entry(entries: np.ndarray, length: np.ndarray, rows: np.ndarray) -> int:
    at = length[0]
    if at < len(entries) - 1:
        length[0] += 1
        entries[at] = 0
        for n in range(len(rows)):
            entries[at, n] = rows[n]
    return at
