"""Reconstruction on the CPU, block by block. `reconstruction.py` is its twin in torch.

Numbers are integers, held in float64 where that vectorises better; every sum is exact.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vqtorch.codecs.cpvq import layout
from vqtorch.codecs.cpvq.layout import (
    BRIGHTEST,
    CLASS,
    LEVEL,
    SIDES,
    SLOPE,
    SLOPE_BITS,
    TOP,
    TREE,
    Canvas,
)
from vqtorch.codecs.cpvq.model import MOST_LINES, PREDICTOR_BITS, TRANSFORM_BITS, Tables
from vqtorch.kernels.compiler import compiled, int64
from vqtorch.kernels.threads import follow

LARGEST = 1 << 21  # of a coefficient, either way


class Scratch(NamedTuple):
    border: np.ndarray
    head: np.ndarray
    spectrum: np.ndarray
    rows: np.ndarray

    @classmethod
    def new(cls) -> "Scratch":
        side = SIDES[TOP]
        return cls(np.zeros(layout.border_size(side, MOST_LINES)), *np.zeros((3, side**2)))


def reconstruct(tables: Tables, canvas: Canvas, runs: Iterable[tuple[int, int, int]]) -> None:
    """Fill the planes: each of the canvas's `runs` on another thread, while the next is parsed."""
    scratch = Scratch.new()
    follow(runs, lambda run: _run(tables, canvas, *run, scratch))


@compiled(allocates=False)
def _run(tables: Tables, canvas: Canvas, plane: int, at: int, stop: int, scratch: Scratch) -> None:
    _, rows, columns, _ = canvas.cells.shape
    while at < stop:
        y, x, level = node_at(at, columns)
        if y < rows and x < columns:
            level = canvas.cells[plane, y, x, LEVEL]
            block(tables, canvas, plane, y, x, canvas.multiples[plane, 16 * at :], scratch)
        at += 1 << 2 * level


@compiled(inline=True)
def node_at(at: int, columns: int) -> tuple[int, int, int]:
    """Where cell number `at` of the Z-order is, and the highest level that starts there."""
    tree, z = divmod(at, TREE * TREE)
    row, column = divmod(tree, -(-columns // TREE))
    return row * TREE + layout.Z_ROWS[z], column * TREE + layout.Z_COLUMNS[z], layout.Z_LEVELS[z]


@compiled(inline=True)
def add_times(sums: np.ndarray, factor: float, values: np.ndarray) -> None:
    for n in range(len(sums)):
        sums[n] += factor * values[n]


@compiled(inline=True)
def _shifted(value: float, bits: int) -> float:
    return np.floor(value * (1 / (1 << bits)) + 0.5)


@compiled(inline=True)
def _from_luma(slope: int, luma: int) -> int:
    return slope * luma + (1 << SLOPE_BITS - 1) >> SLOPE_BITS


@compiled(allocates=False)
def border(
    canvas: Canvas, plane: int, y: int, x: int, level: int, lines: int, slope: int, out: np.ndarray
) -> int:
    """As `layout.borders`, less the slope and less the mean, which it returns."""
    side, samples, luma = 4 << level, canvas.planes[plane], canvas.planes[0]
    reach = side * (1 + layout.REACHES[level, y % TREE, x % TREE])
    y, x, count, mean = 4 * y, 4 * x, 0, side
    right = (min(x + reach, 4 * canvas.cells.shape[2]) if y else x) - 1
    bottom = (4 * canvas.cells.shape[1] if x else y) - 1
    for dy in range(-lines, side):
        row = max(min(y + dy, bottom), 0)
        for dx in range(-lines, 2 * side if dy < 0 else 0):
            column = max(min(x + dx, right), 0)
            value = samples[row, column] - _from_luma(slope, luma[row, column]) if x + y else 0
            if min(dx, dy) == -1 and 0 <= max(dx, dy) < side:
                mean += value
            out[count], count = value, count + 1
    mean >>= level + 3
    for n in range(count):
        out[n] -= mean
    return mean


@compiled(allocates=False)
def block(
    tables: Tables,
    canvas: Canvas,
    plane: int,
    y: int,
    x: int,
    multiples: np.ndarray,
    scratch: Scratch,
) -> None:
    """Decode the block that starts at cell (y, x)."""
    cell = canvas.cells[plane, y, x]
    level, slope = int64(cell[LEVEL]), tables.slopes[cell[SLOPE]]
    book, side = tables.books[level], 4 << level
    kind = cell[CLASS] - book.first
    predictor, order = book.predictors[kind], book.orders[kind]
    head, spectrum = scratch.head[: predictor.shape[1]], scratch.spectrum[: side * side]

    mean = border(canvas, plane, y, x, level, book.lines, slope, scratch.border)
    head[:], spectrum[:] = 0, 0
    for n in range(len(predictor)):
        add_times(head, scratch.border[n] * (4 << TRANSFORM_BITS - PREDICTOR_BITS), predictor[n])
    for place in range(len(order)):
        if multiples[place]:
            value = float(min(max(multiples[place] * canvas.step, -LARGEST), LARGEST))
            if place < len(head):
                add_times(head, value, book.transforms[kind, place])
            else:
                spectrum[order[place]] = value
    for place in range(len(head)):
        spectrum[order[place]] = min(max(_shifted(head[place], TRANSFORM_BITS), -LARGEST), LARGEST)

    tall = 0  # the rows of the spectrum below this are empty
    for u in range(side):
        row = scratch.rows[u * side :][:side]
        row[:] = 0
        for v in range(side):
            if spectrum[u * side + v]:
                add_times(row, spectrum[u * side + v], book.cosines[v])
                tall = u + 1
        for n in range(side):
            row[n] = _shifted(row[n], TRANSFORM_BITS)
    line = spectrum[:side]
    for dy in range(side):
        line[:] = 0
        for u in range(tall):
            add_times(line, book.cosines[u, dy], scratch.rows[u * side :])
        out, luma = canvas.planes[plane, 4 * y + dy, 4 * x :], canvas.planes[0, 4 * y + dy, 4 * x :]
        for n in range(side):
            value = _shifted(line[n], TRANSFORM_BITS + 2) + (mean + _from_luma(slope, luma[n]))
            out[n] = min(max(value, -BRIGHTEST), BRIGHTEST)
