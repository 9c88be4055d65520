"""Reconstruction in torch, on any device: the definition that `compiled.py` is tested against.

Trees on one slope of two across and one down do not depend on each other, so their blocks at one
place in the Z-order make a batch.
"""

import torch
from torch import Tensor

from vqtorch.codecs.cpvq import layout
from vqtorch.codecs.cpvq.compiled import LARGEST
from vqtorch.codecs.cpvq.layout import BRIGHTEST, CLASS, LEVEL, SIDES, SLOPE, TREE, Canvas
from vqtorch.codecs.cpvq.model import PREDICTOR_BITS, TRANSFORM_BITS, Classes, Model


def reconstruct(model: Model, canvas: Canvas) -> Tensor:
    """The planes, int16 [P, H, W]."""
    cells, multiples, z_order = (
        torch.from_numpy(array).to(model.device).long()
        for array in (canvas.cells, canvas.multiples, layout.Z_ORDER)
    )
    planes, grid = cells.new_zeros(canvas.planes.shape), (cells.shape[1], cells.shape[2])
    for plane in range(len(planes)):
        batches = []
        for level, side in enumerate(SIDES):
            y, x = (places := layout.blocks_at(cells[plane, ..., LEVEL], level)).T
            z = z_order[y % TREE, x % TREE]
            turns = (x // TREE + 2 * (y // TREE)) * TREE**2 + z
            starts = 16 * ((y // TREE * -(-grid[1] // TREE) + x // TREE) * TREE**2 + z)
            values = multiples[plane].unfold(0, side**2, 1)[starts] * canvas.step
            batches += [
                (t, level, places[turns == t], values[turns == t]) for t in turns.unique().tolist()
            ]

        for _, level, places, values in sorted(batches, key=lambda batch: batch[:2]):
            classes, side, cell = model.classes[level], SIDES[level], cells[plane][tuple(places.T)]
            slope = model.tensors["slopes"][cell[:, SLOPE, None]]
            own, luma = (
                layout.borders(planes[n], grid, places, level, classes.lines) for n in (plane, 0)
            )
            border = layout.less_slope(own, luma, slope)
            luma = layout.squares(planes[0], places, level)
            mean = layout.border_mean(border, side, classes.lines)
            kinds = cell[:, CLASS] - model.tables.books[level].first
            detail = _blocks(classes, kinds, border - mean, values)
            blocks = (detail - layout.less_slope(-mean, luma, slope)).clamp(-BRIGHTEST, BRIGHTEST)
            squares = planes[plane].unfold(0, side, side).unfold(1, side, side)
            squares[tuple((places >> level).T)] = blocks.view(-1, side, side)
    return planes.short()


def _blocks(classes: Classes, kinds: Tensor, border: Tensor, values: Tensor) -> Tensor:
    """From borders [N, B] in sixteenths and coefficients [N, n²] in 64ths, to samples [N, n²]."""
    values, size = values.clamp(-LARGEST, LARGEST).double(), classes.transforms.shape[1]
    predicted = border.double()[:, None] @ classes.predictors[kinds].double()
    head = values[:, None, :size] @ classes.transforms[kinds].double()
    head += predicted * (4 << TRANSFORM_BITS - PREDICTOR_BITS)
    values[:, :size] = _shifted(head[:, 0], TRANSFORM_BITS).clamp(-LARGEST, LARGEST)

    cosines = classes.cosines.double()
    spectrum = values.scatter(1, classes.orders[kinds].long(), values).view(-1, *cosines.shape)
    rows = _shifted(spectrum @ cosines, TRANSFORM_BITS)
    return _shifted(cosines.T @ rows, TRANSFORM_BITS + 2).flatten(1).long()


def _shifted(values: Tensor, bits: int) -> Tensor:
    return (values / (1 << bits) + 0.5).floor()
