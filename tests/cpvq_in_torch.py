"""`cpvq`'s reconstruction in torch, on any device: the twin of `format/reconstruction.py`.

CTUs on one diagonal, two across and one down, do not depend on each other. So their blocks at one
place in the Z-order make a batch.
"""

import torch

from vqtorch.codecs.cpvq.encoder import patches
from vqtorch.codecs.cpvq.format import constants, transformed
from vqtorch.codecs.cpvq.format.constants import MAX_COEFFICIENT, MAX_SAMPLE, TRANSFORM_BITS
from vqtorch.codecs.cpvq.format.geometry import LOG2_SIZES, UNIT, z_order
from vqtorch.codecs.cpvq.format.picture import ALPHA, CLASS, GRADE, LOG2_SIZE
from vqtorch.codecs.cpvq.format.post_filter import reference
from vqtorch.codecs.cpvq.format.quantization import CENTROID_BITS, OFFSET_OF_MORE, OFFSET_OF_ONE

Z_ORDER = [[z_order(row, column) for column in range(16)] for row in range(16)]


def decode(payload, shape, model):
    """Only the parsing is compiled."""
    (header,), (picture,) = transformed.reconstruct([payload], shape, model)
    picture.samples[:] = reconstruct(model, picture).cpu().numpy()
    whole = reference.Tile.of([picture])
    correction = reference.correction(whole, model.filter_layers)
    if header.filter_map is not None:
        filtered = reference.spread(torch.from_numpy(header.filter_map), 64).to(model.device)
        correction *= filtered[: correction.shape[2], : correction.shape[3]]
    return reference.to_pixels(whole, correction, [header])[0, :, : shape[1], : shape[2]]


def reconstruct(model, picture):
    """The samples, int16 [P, H, W]."""
    units = torch.from_numpy(picture.units).to(model.device).long()
    levels = torch.from_numpy(picture.levels).to(model.device).long()
    steps = torch.from_numpy(picture.quantization.steps).to(model.device)
    samples = units.new_zeros(picture.samples.shape)
    grid = patches.Grid(*picture.grid, picture.ctu)
    for plane in range(len(samples)):
        for log2_size, places, values in batches(units[plane], levels[plane], picture.ctu):
            tables = model.tables.classes[LOG2_SIZES.index(log2_size)]
            unit = units[plane][tuple(places.T)]
            bands = torch.from_numpy(tables.bands).to(unit)[unit[:, CLASS] - tables.first]
            own_steps = steps[plane, unit[:, GRADE, None], bands]
            values = dequantize(values, own_steps, picture.quantization.centroids)
            reconstruct_blocks(model, samples, units, grid, plane, log2_size, places, values)
    return samples.short()


def dequantize(levels, steps, centroids):
    offsets = torch.where(levels.abs() == 1, OFFSET_OF_ONE, OFFSET_OF_MORE) * centroids
    sixteenths = (levels.abs() << CENTROID_BITS) + offsets
    return levels.sign() * round_shift((sixteenths * steps).double(), CENTROID_BITS).long()


def batches(units, levels, ctu):
    """Of one plane, in an order that has each block's references ready."""
    ctu_units = ctu // UNIT
    ctus_across = -(-units.shape[1] // ctu_units)
    found = []
    for log2_size in range(2, ctu.bit_length()):
        places = patches.blocks_of_size(units[..., LOG2_SIZE], log2_size)
        ctu_row, ctu_column = (places // ctu_units).T
        z = places.new_tensor(Z_ORDER)[tuple(places.T % ctu_units)]
        offsets = UNIT**2 * ((ctu_row * ctus_across + ctu_column) * ctu_units**2 + z)
        values = levels.unfold(0, 4**log2_size, 1)[offsets]
        turns = (2 * ctu_row + ctu_column) * ctu_units**2 + z
        for turn in turns.unique().tolist():
            found.append((turn, log2_size, places[turns == turn], values[turns == turn]))
    return [batch[1:] for batch in sorted(found, key=lambda batch: batch[:2])]


def reconstruct_blocks(model, samples, units, grid, plane, log2_size, places, values):
    size_index, side = LOG2_SIZES.index(log2_size), 1 << log2_size
    classes, unit = model.classes[size_index], units[plane][tuple(places.T)]
    alpha = model.alphas[unit[:, ALPHA, None]]
    own, luma = (
        patches.references(samples[n], grid, places, log2_size, classes.lines) for n in (plane, 0)
    )
    references = own - patches.from_luma(alpha, luma)
    mean = patches.reference_mean(references, side, classes.lines)
    class_indices = unit[:, CLASS] - model.tables.classes[size_index].first
    blocks = inverse_transforms(classes, class_indices, references - mean, values)
    blocks += mean + patches.from_luma(alpha, patches.blocks(samples[0], places, log2_size))
    tiles = samples[plane].unfold(0, side, side).unfold(1, side, side)
    tiles[tuple(UNIT * places.T // side)] = blocks.clamp(-MAX_SAMPLE, MAX_SAMPLE).view(
        -1, side, side
    )


def inverse_transforms(classes, indices, references, values):
    """From references [N, B] and dequantized coefficients [N, n²], to samples [N, n²]."""
    size = classes.transforms.shape[1]
    values = values.clamp(-MAX_COEFFICIENT, MAX_COEFFICIENT).double()
    gain = 1 << constants.EXTRA_COEFFICIENT_BITS + TRANSFORM_BITS - constants.PREDICTOR_BITS
    predicted = gain * references.double()[:, None] @ classes.predictors[indices].double()
    sums = predicted + values[:, None, :size] @ classes.transforms[indices].double()
    values[:, :size] = round_shift(sums[:, 0], TRANSFORM_BITS).clamp(
        -MAX_COEFFICIENT, MAX_COEFFICIENT
    )

    cosines = classes.cosines.double()
    spectrum = values.scatter(1, classes.orders[indices].long(), values).view(-1, *cosines.shape)
    rows = round_shift(spectrum @ cosines, TRANSFORM_BITS)
    bits = TRANSFORM_BITS + constants.EXTRA_COEFFICIENT_BITS
    return round_shift(cosines.T @ rows, bits).flatten(1).long()


def round_shift(values, bits):
    return (values / (1 << bits) + 0.5).floor()
