"""The closed-loop half of the encoder: each tree's blocks, by rate and distortion.

The search uses the networks as they were trained, without the biases that a file adapts, so trees
that do not touch can be searched on any number of threads, to the same result.
"""

import threading
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from vqtorch.codecs.cpvq import contexts, layout, preselection, trellis, trial
from vqtorch.codecs.cpvq.compiled import block
from vqtorch.codecs.cpvq.layout import SIDES, TOP, TREE, Canvas
from vqtorch.codecs.cpvq.model import Model, Tables
from vqtorch.codecs.cpvq.preselection import SPLIT, WHOLE, Effort, Plan
from vqtorch.codecs.cpvq.scoring import Scorer
from vqtorch.codecs.cpvq.trial import Bench, Guide
from vqtorch.kernels.compiler import compiled
from vqtorch.kernels.threads import run_parts


@lru_cache(maxsize=4)
def _scorers(model: Model, stride: int) -> list[Scorer]:
    """Classes that are near in number start out alike, so a stride thins them evenly."""
    return [Scorer(classes.take(slice(None, None, stride))) for classes in model.classes]


def search(
    planes: Tensor, size: tuple[int, int], step: int, model: Model, effort: Effort
) -> Canvas:
    """Code int16 `planes` [P, H, W], padded to whole trees, of a picture of some `size`."""
    canvas, tables = Canvas.blank(step, len(planes), *size), model.tables
    grid = canvas.cells.shape[1], canvas.cells.shape[2]
    scorers = _scorers(model, effort.stride)
    plans = [
        preselection.plan(planes, n, grid, step, model, scorers, effort) for n in range(len(planes))
    ]
    guides = tuple(
        Guide.of(s, book.cosines, step)
        for s, book in zip(_scorers(model, 1), tables.books, strict=True)
    )
    source, benches = planes.cpu().contiguous().numpy(), dict[int, Bench]()

    def work(part: int, _: slice) -> None:
        if (thread := threading.get_ident()) not in benches:
            benches[thread] = Bench.of(tables)
        places, settings = ready[part::parts].copy(), (effort.finalists, float(effort.beam))
        _trees(
            tables, guides, tuple(plans * 3)[:3], source, canvas, places, *settings, benches[thread]
        )

    # A tree needs those at its left and up to the right, and its own in the planes before.
    trees = np.indices((len(planes), *plans[0].options[TOP].shape)).reshape(3, -1).T
    turns = trees @ (1, 2, 1)
    for turn in np.unique(turns):
        ready = trees[turns == turn]
        parts = min(len(ready), 2 * torch.get_num_threads())
        run_parts(parts, parts, work)
    return canvas


@compiled()
def _trees(
    tables: Tables,
    guides: tuple[Guide, ...],
    plans: tuple[Plan, ...],
    source: np.ndarray,
    canvas: Canvas,
    places: np.ndarray,
    finalists: int,
    beam: float,
    bench: Bench,
) -> None:
    """At `places` [N, 3], depth first. A node is tried whole and split, and keeps the better."""
    whole, split = np.zeros(len(SIDES)), np.zeros(len(SIDES))  # of the open node at each level
    choices = np.zeros((len(SIDES), 2), np.int64)
    kept = np.zeros((len(SIDES), 16 * TREE**2), np.int16)
    done, z, level = 0, 0, TOP
    while done < len(places):
        plane, row, column = places[done, 0], places[done, 1], places[done, 2]
        plan = plans[plane]
        start = TREE**2 * (row * plan.options[TOP].shape[1] + column)
        y, x = TREE * row + layout.Z_ROWS[z], TREE * column + layout.Z_COLUMNS[z]
        whole[level], split[level] = np.inf, 0
        if y < canvas.cells.shape[1] and x < canvas.cells.shape[2]:
            contexts.enter_block(tables, canvas, plane, y, x, level, bench.context)
            odds = contexts.logit(tables.blocks, bench.context.block_hidden, tables.classes + level)
            staying, splitting = trellis.bits_of(bench.trellis, odds)
            options = plan.options[level][y >> level, x >> level]
            if options & WHOLE:
                shortlist = plan.shortlists[level][y >> level, x >> level]
                out = kept[level, : 16 << 2 * level]
                cost, choices[level, 0], choices[level, 1] = trial.attempt(
                    tables,
                    guides[level],
                    source,
                    canvas,
                    (plane, y, x, level),
                    shortlist,
                    finalists,
                    beam,
                    bench,
                    out,
                )
                whole[level] = cost + (staying if level else 0)
            split[level] = splitting if options & SPLIT else np.inf
            if options & SPLIT:
                level -= 1
                continue

        while True:  # close this node, and each above it that has no need of more children
            z -= z % (1 << 2 * level)
            if whole[level] <= split[level]:
                y, x = TREE * row + layout.Z_ROWS[z], TREE * column + layout.Z_COLUMNS[z]
                chosen = canvas.multiples[plane, 16 * (start + z) :][: 16 << 2 * level]
                for n in range(len(chosen)):
                    chosen[n] = kept[level, n]
                kind, slope = choices[level, 0], choices[level, 1]
                contexts.leave_block(canvas, plane, y, x, level, kind, slope, chosen)
                block(tables, canvas, plane, y, x, chosen, bench.scratch)
            if level == TOP:
                done += 1
                break
            split[level + 1] += min(whole[level], split[level])
            if z >> 2 * level & 3 < 3 and split[level + 1] < whole[level + 1]:
                z += 1 << 2 * level
                break
            level += 1
