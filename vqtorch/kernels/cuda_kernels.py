"""Triton kernels. Tensors are contiguous; the capitals are fixed when a kernel is compiled."""

import triton
import triton.language as tl


@triton.jit
def search(
    x: tl.tensor,  # [count, DIMS]
    codebook: tl.tensor,  # [size, DIMS] float64
    origin: tl.tensor,  # [DIMS], as x
    slopes: tl.tensor,  # [DIMS, size] float32: -2 (codeword - origin)
    offsets: tl.tensor,  # [size] float32: |codeword - origin|²
    weights: tl.tensor,  # [count], read if WEIGHTED
    index: tl.tensor,  # [count], written unless COPIES
    distance: tl.tensor,  # [count], likewise
    totals: tl.tensor,  # [COPIES, size, DIMS + 2], added to if COPIES
    count: tl.tensor,
    size: tl.tensor,
    DIMS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
    COPIES: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    """Search for ROWS vectors, and store the results or add them to their cells' sums.

    As on the CPU, scores are float32, and a vector whose two best scores are within rounding error
    is searched again in float64. `cpu_search` derives the bound.
    """
    lanes = tl.arange(0, ROWS)
    first = tl.program_id(0).to(tl.int64) * ROWS
    valid = first + lanes < count
    rows = tl.minimum(first + lanes, count - 1)
    vectors = x + rows * DIMS

    best = tl.full([ROWS], 3e38, tl.float32)
    second = best
    winner = tl.zeros([ROWS], tl.int32)
    for k in range(0, size, COLUMNS):
        scores = _scores(vectors, origin, slopes, offsets, k, size, DIMS, ROWS, COLUMNS, DEPTH)
        least, place = tl.min(scores, 1, return_indices=True)
        others = tl.where(tl.arange(0, COLUMNS)[None, :] == place[:, None], 3e38, scores)
        second = tl.minimum(tl.minimum(second, tl.min(others, 1)), tl.maximum(best, least))
        winner = tl.where(least < best, k + place, winner)
        best = tl.minimum(best, least)

    energy = tl.zeros([ROWS], tl.float32)
    for d in range(0, DIMS, DEPTH):
        centred = _centred(vectors, origin, d, DIMS, DEPTH)
        energy += tl.sum(centred * centred, 1)
    radius = tl.maximum(best + energy, 0.0)
    error = (DIMS + 4) * 2.4e-7 * (8 * energy + 2 * radius) + 1e-30
    sure = (second - best > error) & (radius + energy < 1e36)
    doubtful = tl.where(sure, 0, valid.to(tl.int32))
    while tl.max(doubtful, 0) > 0:
        lane = tl.argmax(doubtful, 0)
        label = _exhaustive(x + (first + lane) * DIMS, codebook, size, DIMS, COLUMNS, DEPTH)
        winner = tl.where(lanes == lane, label, winner)
        doubtful = tl.where(lanes == lane, 0, doubtful)

    cell = winner.to(tl.int64)
    weight = tl.full([ROWS], 1, tl.float64)
    if WEIGHTED:
        weight = tl.load(weights + rows).to(tl.float64)
    sums = totals + cell * (DIMS + 2)
    if COPIES:
        sums += (tl.program_id(0) % COPIES).to(tl.int64) * size * (DIMS + 2)

    measured = tl.zeros([ROWS], tl.float64)
    for d in range(0, DIMS, DEPTH):
        dims = d + tl.arange(0, DEPTH)[None, :]
        mask = valid[:, None] & (dims < DIMS)
        values = tl.load(vectors[:, None] + dims, mask, 0).to(tl.float64)
        gaps = values - tl.load(codebook + cell[:, None] * DIMS + dims, mask, 0)
        measured += tl.sum(gaps * gaps, 1)
        if COPIES:
            tl.atomic_add(sums[:, None] + dims, weight[:, None] * values, mask, "relaxed")
    if COPIES:
        tl.atomic_add(sums + DIMS, weight, valid, "relaxed")
        tl.atomic_add(sums + DIMS + 1, weight * measured, valid, "relaxed")
    else:
        tl.store(index + rows, cell, valid)
        tl.store(distance + rows, measured, valid)


@triton.jit
def _centred(
    vectors: tl.tensor, origin: tl.tensor, start: tl.tensor, DIMS: tl.constexpr, DEPTH: tl.constexpr
) -> tl.tensor:
    dims = start + tl.arange(0, DEPTH)[None, :]
    values = tl.load(vectors[:, None] + dims, dims < DIMS, 0)
    return (values - tl.load(origin + dims, dims < DIMS, 0)).to(tl.float32)


@triton.jit
def _scores(
    vectors: tl.tensor,
    origin: tl.tensor,
    slopes: tl.tensor,
    offsets: tl.tensor,
    start: tl.tensor,
    size: tl.tensor,
    DIMS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    """|c|² - 2 x·c, [ROWS, COLUMNS]. `tl.dot` wants 16 dimensions, too many to pad a few up to."""
    words = start + tl.arange(0, COLUMNS)[None, :]
    scores = tl.zeros([ROWS, COLUMNS], tl.float32) + tl.load(offsets + words, words < size, 3e38)
    if DEPTH < 16:
        for d in tl.static_range(DIMS):
            column = tl.load(slopes + d * size + words, words < size, 0)
            scores += _centred(vectors, origin, d, DIMS, 1) * column
    else:
        for d in range(0, DIMS, DEPTH):
            dims = d + tl.arange(0, DEPTH)[:, None]
            tile = tl.load(slopes + dims * size + words, (dims < DIMS) & (words < size), 0)
            centred = _centred(vectors, origin, d, DIMS, DEPTH)
            scores = tl.dot(centred, tile, scores, input_precision="ieee")
    return scores


@triton.jit
def _exhaustive(
    vector: tl.tensor,
    codebook: tl.tensor,
    size: tl.tensor,
    DIMS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    """One vector's nearest codeword, by direct differences in float64."""
    least = tl.full([], float("inf"), tl.float64)
    label = tl.full([], 0, tl.int32)
    for k in range(0, size, COLUMNS):
        words = tl.minimum(k + tl.arange(0, COLUMNS), size - 1).to(tl.int64)
        distances = tl.zeros([COLUMNS], tl.float64)
        for d in range(0, DIMS, DEPTH):
            dims = d + tl.arange(0, DEPTH)[None, :]
            gaps = tl.load(codebook + words[:, None] * DIMS + dims, dims < DIMS, 0)
            gaps -= tl.load(vector + dims, dims < DIMS, 0).to(tl.float64)
            distances += tl.sum(gaps * gaps, 1)
        found, place = tl.min(distances, 0, return_indices=True)
        label = tl.where(found < least, tl.minimum(k + place, size - 1), label)
        least = tl.minimum(least, found)
    return label


@triton.jit
def search_bank(
    x: tl.tensor,  # [count, DIMS] float32
    bank: tl.tensor,  # [books, DIMS, size] float32
    owner: tl.tensor,  # [count]
    penalty: tl.tensor,  # [books, size] float32
    index: tl.tensor,  # [count], written
    count: tl.tensor,
    size: tl.tensor,
    DIMS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    places = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    rows = tl.minimum(places, count - 1)
    books = tl.load(owner + rows)[:, None]
    best = tl.full([ROWS], float("inf"), tl.float32)
    winner = tl.zeros([ROWS], tl.int32)
    for k in range(0, size, COLUMNS):
        words = k + tl.arange(0, COLUMNS)[None, :]
        costs = tl.load(penalty + books * size + words, words < size, float("inf"))
        for d in range(DIMS):
            gaps = tl.load(bank + (books * DIMS + d) * size + words, words < size, 0)
            gaps -= tl.load(x + rows * DIMS + d)[:, None]
            costs += gaps * gaps
        least, place = tl.min(costs, 1, return_indices=True)
        winner = tl.where(least < best, k + place, winner)
        best = tl.minimum(best, least)
    tl.store(index + rows, winner.to(tl.int64), places < count)
