"""Try one block for real: its slope, its class and its coefficients, against decoded borders."""

from typing import NamedTuple

import numpy as np

from vqtorch.codecs.cpvq import contexts, trellis
from vqtorch.codecs.cpvq.compiled import Scratch, add_times, border
from vqtorch.codecs.cpvq.contexts import Context
from vqtorch.codecs.cpvq.layout import (
    CLASS,
    FRACTION,
    SIDES,
    SLOPE,
    SLOPE_BITS,
    STEP_FRACTION,
    TOP,
    Canvas,
)
from vqtorch.codecs.cpvq.model import TRANSFORM_BITS, Tables
from vqtorch.codecs.cpvq.scoring import NOISE, Scorer
from vqtorch.codecs.cpvq.trellis import Trellis
from vqtorch.kernels.compiler import compiled, int64
from vqtorch.kernels.simd import LANES, fma, load, splat, store

CONTENDERS = 64  # at most: a shortlist, and three classes that the context suggests
HOPELESS = 14.0  # bits: a class whose score is this far behind is not quantized


class Guide(NamedTuple):
    """A `Scorer` at one step, for compiled loops."""

    analysis: np.ndarray  # [K, M/16, M + B, 16]
    head: np.ndarray
    tail: np.ndarray
    constant: np.ndarray
    cosines: np.ndarray  # [2, n, n]: the DCT, and its transpose

    @classmethod
    def of(cls, scorer: Scorer, cosines: np.ndarray, step: int) -> "Guide":
        both = np.stack([cosines, cosines.T]).astype(np.float32) / 2**TRANSFORM_BITS
        arrays = (x.cpu().numpy() for x in (scorer.in_lanes, *scorer.weights(step)))
        return cls._make([*arrays, both])


class Bench(NamedTuple):
    """One thread's working memory. Samples and coefficients are in steps."""

    context: Context
    trellis: Trellis
    scratch: Scratch
    own: np.ndarray  # the block's spectrum
    luma: np.ndarray  # that of the first plane, decoded
    spectrum: np.ndarray  # less the slope and the mean
    sizes: np.ndarray  # √(spectrum² + D)
    values: np.ndarray  # as they are coded
    patch: np.ndarray  # the head, then the border
    heads: np.ndarray  # of each contender
    kinds: np.ndarray
    scores: np.ndarray
    no_drift: np.ndarray

    @classmethod
    def of(cls, tables: Tables) -> "Bench":
        area, scratch = SIDES[TOP] ** 2, Scratch.new()
        head = max(book.transforms.shape[1] for book in tables.books)
        return cls._make(
            [
                Context.of(tables),
                Trellis.of(tables),
                scratch,
                *np.zeros((5, area), np.float32),
                np.zeros(area + len(scratch.border), np.float32),
                np.zeros((CONTENDERS, head), np.float32),
                np.zeros(CONTENDERS, np.int64),
                np.zeros(CONTENDERS),
                0 * tables.blocks.biases,
            ]
        )


@compiled(allocates=False)
def attempt(
    tables: Tables,
    guide: Guide,
    source: np.ndarray,
    canvas: Canvas,
    place: tuple[int, int, int, int],
    shortlist: np.ndarray,
    finalists: int,
    beam: float,
    bench: Bench,
    out: np.ndarray,
) -> tuple[float, int, int]:
    """For the block at (plane, y, x, level), once entered: its least cost, class and slope."""
    plane, y, x, level = place
    book, context, unit = tables.books[level], bench.context, STEP_FRACTION / FRACTION / canvas.step
    _transform(source[plane], y, x, guide.cosines, unit, bench.values, bench.own)
    slope, spent = 0, 0.0
    if plane:
        _transform(canvas.planes[0], y, x, guide.cosines, unit, bench.values, bench.luma)
        slope, spent = _choose_slope(tables, guide, canvas, place, int64(shortlist[0]), bench)
    _prepare(tables, canvas, place, slope, bench)

    weight = contexts.softmax(tables, context, book.first, len(book.orders), bench.no_drift)
    count, likeliest = 0, 0
    for kind in range(len(book.orders)):
        if context.weights[kind] > context.weights[likeliest]:
            likeliest = kind
    left, above = canvas.cells[plane, y, max(x - 1, 0)], canvas.cells[plane, max(y - 1, 0), x]
    suggested = (
        likeliest,
        left[CLASS] - book.first if x else -1,
        above[CLASS] - book.first if y else -1,
    )
    for n in range(len(shortlist) + len(suggested)):
        kind = shortlist[n] if n < len(shortlist) else suggested[n - len(shortlist)]
        if 0 <= kind < len(book.orders) and not _among(kind, bench.kinds[:count]):
            bench.kinds[count] = kind
            score = _score(guide, book.orders[kind], kind, bench, bench.heads[count])
            bench.scores[count], count = score + np.log2(weight / context.weights[kind]), count + 1

    best, winner, lead, values = np.inf, 0, np.inf, bench.values[: len(out)]
    for _ in range(finalists):
        n = 0
        for other in range(count):
            if bench.scores[other] < bench.scores[n]:
                n = other
        kind, lead = bench.kinds[n], min(lead, bench.scores[n])
        if bench.scores[n] > lead + HOPELESS * (1 + level):
            break
        bench.scores[n], order = np.inf, book.orders[kind]
        for at in range(len(values)):
            in_head = at < guide.head.shape[1]
            values[at] = bench.heads[n, at] if in_head else bench.spectrum[order[at]]
        name = np.log2(weight / context.weights[kind])
        cost = trellis.quantize(
            tables, level, kind, canvas.step, values, best - name, beam, context, bench.trellis, out
        )
        if cost < best - name:
            best, winner = cost + name, kind
    return spent + best, book.first + winner, slope


@compiled(inline=True)
def _among(value: int, values: np.ndarray) -> bool:
    found = False
    for other in values:
        found |= other == value
    return found


@compiled(allocates=False, reorder_sums=True)
def _transform(
    plane: np.ndarray,
    y: int,
    x: int,
    cosines: np.ndarray,
    unit: float,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    side = cosines.shape[1]
    rows[: side * side], out[: side * side] = 0, 0
    for dy in range(side):
        row, samples = rows[dy * side :][:side], plane[4 * y + dy, 4 * x :]
        for dx in range(side):
            add_times(row, np.float32(unit * samples[dx]), cosines[1, dx])
        for u in range(side):
            add_times(out[u * side :][:side], cosines[0, u, dy], row)


@compiled(allocates=False)
def _prepare(
    tables: Tables, canvas: Canvas, place: tuple[int, int, int, int], slope: int, bench: Bench
) -> None:
    """Fill the spectrum, its sizes, and the border of the patch."""
    plane, y, x, level = place
    book, side, unit = tables.books[level], 4 << level, STEP_FRACTION / FRACTION / canvas.step
    multiple = tables.slopes[slope]
    mean = border(canvas, plane, y, x, level, book.lines, multiple, bench.scratch.border)
    _, length, head = book.predictors.shape
    samples, share = bench.patch[head:], np.float32(multiple / (1 << SLOPE_BITS))
    for n in range(length):
        samples[n] = unit * bench.scratch.border[n]
    for n in range(side * side):
        bench.spectrum[n] = bench.own[n] - share * bench.luma[n]
    bench.spectrum[0] -= unit * mean * side
    for n in range(side * side if head < side * side else 0):
        bench.sizes[n] = np.sqrt(bench.spectrum[n] * bench.spectrum[n] + np.float32(NOISE))


@compiled(allocates=False, reorder_sums=True)
def _score(guide: Guide, order: np.ndarray, kind: int, bench: Bench, out: np.ndarray) -> float:
    """As `Scorer.best`, for one class, whose head's coefficients go to `out`."""
    analysis = guide.analysis[kind]
    head = guide.head[kind]
    tail = guide.tail[kind]
    patch = bench.patch
    for n in range(len(head)):
        patch[n] = bench.spectrum[order[n]]
    for group in range(len(analysis)):
        sums, matrix = splat(0), analysis[group]
        for n in range(len(matrix)):
            sums = fma(splat(patch[n]), load(matrix, n * LANES), sums)
        store(out, group * LANES, sums)
    cost = guide.constant[kind]
    for n in range(len(head)):
        cost += head[n] * np.sqrt(out[n] * out[n] + np.float32(NOISE))
    for n in range(len(tail) if len(head) < len(tail) else 0):
        cost += tail[n] * bench.sizes[n]
    return cost


@compiled(allocates=False)
def _choose_slope(
    tables: Tables,
    guide: Guide,
    canvas: Canvas,
    place: tuple[int, int, int, int],
    kind: int,
    bench: Bench,
) -> tuple[int, float]:
    """Of none, the neighbours' and the closest fit: the best in a class, and its bits."""
    plane, y, x, level = place
    both, energy = 0.0, 1.0
    for n in range(1, 16 << 2 * level):
        both, energy = both + bench.own[n] * bench.luma[n], energy + bench.luma[n] ** 2
    fit, nearest = both / energy * (1 << SLOPE_BITS), 0
    for slope in range(len(tables.slopes)):
        if abs(tables.slopes[slope] - fit) < abs(tables.slopes[nearest] - fit):
            nearest = slope

    first = tables.classes + len(SIDES)
    weight = contexts.softmax(tables, bench.context, first, len(tables.slopes), bench.no_drift)
    left = canvas.cells[plane, y, x - 1, SLOPE] if x else 0
    above = canvas.cells[plane, y - 1, x, SLOPE] if y else 0
    best, winner, spent = np.inf, 0, 0.0
    for n, slope in enumerate((int64(0), nearest, left, above)):
        bench.kinds[n] = slope
        if not _among(slope, bench.kinds[:n]):
            _prepare(tables, canvas, place, slope, bench)
            bits = np.log2(weight / bench.context.weights[slope])
            order = tables.books[level].orders[kind]
            cost = bits + _score(guide, order, kind, bench, bench.heads[0])
            if cost < best:
                best, winner, spent = cost, slope, bits
    return winner, spent
