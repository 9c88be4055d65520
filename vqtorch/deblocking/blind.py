"""Find the block grid and the tables of a picture that was once a JPEG.

On the right grid, a block's DCT coefficients lie on multiples of their steps, up to the rounding of
the pixels. On any other, and in a picture that was never compressed, they do not.
"""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.deblocking import tables
from vqtorch.deblocking.planes import Plane
from vqtorch.transforms import blocks, colour, dct

BLOCKS = 1024  # that are looked at, for each offset
NOISES = {0.45: 0.7, 2.5: 0.2}  # in a coefficient, from rounding and from clipping; their shares
OUTLIERS = 0.1  # the share that lies anywhere
SURE = 0.35  # the mean log-likelihood ratio from which a lattice is believed
ENOUGH = 40.0  # and the total
CONTRAST = 0.07  # by which the true grid is emptier than three in four others, at least
_BINS = 4  # for each unit of a coefficient
_BASIS = dct.basis(8).float()


def _coefficients(samples: Tensor, top: int, left: int) -> Tensor:
    """[N, 64]: of blocks spread over the plane, on the CPU."""
    rows, columns = (len(samples) - top) // 8, (samples.shape[1] - left) // 8
    if min(rows, columns) < 1:
        return samples.new_zeros(0, 64).cpu()
    whole = samples[top:, left:].unfold(0, 8, 8).unfold(1, 8, 8)
    count = rows * columns
    places = torch.linspace(0, count - 1, min(BLOCKS, count), device=samples.device).long()
    return (whole[places // columns, places % columns].flatten(1).cpu() - 128) @ _BASIS.T


def _evidence(coefficients: Tensor) -> tuple[Tensor, int]:
    """Log-likelihood ratios [64, 255] of steps 1 to 255 against none, and the number of values.

    Zero is a multiple of every step, and says nothing. A drawing repeats its values by chance, so
    repeated blocks count once. Small values may be clipping's doing, and count for a quarter.
    """
    coefficients = coefficients[coefficients.isfinite().all(1)]
    levels = (coefficients.abs() * _BINS).round().clamp_max(1100 * _BINS).long()
    levels = levels[_firsts((levels * torch.arange(1, 65) ** 3).sum(1))]
    counts = torch.zeros(64, 1100 * _BINS + 1)
    counts.scatter_add_(1, levels.T, torch.ones(64, len(levels)))
    counts[:, : round(1.5 * _BINS)] = 0
    seen = counts.any(0).nonzero().squeeze(1)
    steps = torch.arange(1.0, 256)
    values = seen[:, None] / _BINS
    gap = (values + steps / 2) % steps - steps / 2
    density = torch.full_like(gap, OUTLIERS)
    for noise, share in NOISES.items():
        peaks = sum(torch.exp(-0.5 * ((gap + k * steps) / noise) ** 2) for k in (-1, 0, 1))
        density += share * steps * peaks / (noise * math.sqrt(2 * math.pi))
    ratios = density.log().where(values > steps / 2, math.log(OUTLIERS) * (values > steps / 8))
    large, small = counts[:, 8 * _BINS :].sum(), counts[:, : 8 * _BINS].sum()
    return counts[:, seen] @ ratios, int(large + small / 4)


def _firsts(keys: Tensor) -> Tensor:
    ordered, rows = keys.sort(stable=True)
    return rows[ordered.diff(prepend=ordered.new_full((1,), -1)) != 0]


def _fit(coefficients: Tensor, chroma: bool) -> Tensor | None:
    """The likeliest of libjpeg's tables, with any entry that the data clearly has otherwise.

    None if it is not to be believed.
    """
    evidence, count = _evidence(coefficients)
    strengths = torch.tensor([tables.strength_of_quality(q) for q in range(1, 100)])
    candidates = tables.scaled(strengths, chroma).long() - 1
    scores = evidence.gather(1, candidates.T)
    own_scores, own = evidence.max(1)
    differs = own_scores[:, None] > scores + 20
    totals = torch.where(differs, own_scores[:, None] - 20, scores).sum(0)
    best = int(totals.argmax())
    if totals[best] <= max(ENOUGH, SURE * count):
        return None
    table, shown = 1.0 + own.where(differs[:, best], candidates[best]), own_scores > 20
    if differs[:, best].any():  # not one of libjpeg's: what is not shown follows what is
        strength = (table / tables.standard(chroma))[shown].median()
        table = table.where(shown, tables.scaled(strength, chroma))
    return table


def _emptiness(coefficients: Tensor) -> float:
    """High where what is small is zero, as on the true grid: a shifted one smears every step."""
    return -float(coefficients[:, 1:].abs().clamp_max(4).mean().nan_to_num(4))


def _grids(samples: Tensor) -> tuple[list[tuple[int, int]], bool]:
    """The three emptiest offsets, and whether the first stands out, as in a gradient none does."""
    offsets = list(product(range(8), repeat=2))
    scores = torch.tensor([_emptiness(_coefficients(samples, *at)) for at in offsets])
    best = scores.argsort(descending=True, stable=True)[:3]
    return [offsets[k] for k in best], bool(scores.max() > (1 - CONTRAST) * scores.quantile(0.75))


def _aligned(samples: Tensor, grid: tuple[int, int]) -> tuple[Tensor, tuple[int, int]]:
    """Padded to whole blocks, and where the plane then starts."""
    top, left = -grid[0] % 8, -grid[1] % 8
    shifted = functional.pad(samples[None], (left, 0, top, 0), mode="replicate")[0]
    return blocks.pad(shifted, 8), (top, left)


def _halved(plane: Tensor, top: int, left: int) -> Tensor:
    """Undo libjpeg's doubling of chroma, for samples that start at -`top`, -`left`."""
    taps = plane.new_tensor([-1, 3, 3, -1]) / 4
    padded = functional.pad(plane[None, None], (1 + left, 2, 1 + top, 2), mode="replicate")
    return functional.conv2d(padded, torch.outer(taps, taps)[None, None], stride=2)[0, 0]


def _chroma(plane: Tensor, grid: tuple[int, int], strength: float, forced: bool) -> Plane:
    """At full resolution on the luma's grid, or else at half, on one of the four that fit it.

    Chroma often has too few coefficients to show its table, and then takes the luma's `strength`.
    """
    top, left = grid[0] % 2, grid[1] % 2
    halved = _halved(plane, top, left)
    ways = [
        (halved, (((grid[0] + top) // 2 + y) % 8, ((grid[1] + left) // 2 + x) % 8), 2)
        for y, x in product((0, 4), repeat=2)
    ]
    doubled = functional.interpolate(halved[None, None], scale_factor=2, mode="bilinear")[0, 0]
    missed = doubled[top:, left:][: len(plane), : plane.shape[1]] - plane
    if missed.abs_().clamp_max_(2).mean() > 0.5:
        ways = [(plane, grid, 1)]
    elif _fit(_coefficients(plane, *grid), True) is not None:
        ways.append((plane, grid, 1))
    found = [_coefficients(samples, *at) for samples, at, _ in ways]
    best = max(range(len(ways)), key=lambda k: _emptiness(found[k]))
    own = _fit(found[best], True)
    table = tables.scaled(strength, True) if own is None or forced else own
    samples, at, factor = ways[best]
    samples, (y, x) = _aligned(samples, at)
    origin = (2 * y + top, 2 * x + left) if factor == 2 else (y, x)
    return Plane(samples, table.to(plane.device), True, (factor, factor), origin)


def _snapped(plane: Plane) -> Plane:
    """Undo the rounding of the pixels: a coefficient all but on its lattice goes onto it."""
    basis, bands = _BASIS.to(plane.samples), []
    for band in plane.samples.split(256):
        found = blocks.to_blocks(band - 128, 8) @ basis.T
        gap = (found / plane.table).round() * plane.table - found
        near = gap.abs() < (plane.table / 4).clamp_max(2)
        bands.append(band + blocks.from_blocks((gap * near) @ basis, 8))
    return plane._replace(samples=torch.cat(bands))


def planes_of(image: Tensor, strength: float | None) -> list[Plane] | None:
    """Of uint8 [1 or 3, H, W]. None if it shows no JPEG, unless a `strength` says it is one."""
    luma, *chroma = colour.to_ycbcr(image.float())
    grids, stands_out = _grids(luma)
    if not stands_out and strength is None:
        return None
    unclipped = luma.masked_fill(((image == 0) | (image == 255)).any(0), torch.nan)
    fits = ((at, _fit(_coefficients(x, *at), False)) for at in grids for x in (unclipped, luma))
    grid, table = next((fit for fit in fits if fit[1] is not None), (grids[0], None))
    if strength is not None:
        table = tables.scaled(strength, False)
    if table is None:
        return None
    samples, origin = _aligned(luma, grid)
    first = Plane(samples, table.to(image.device), False, origin=origin)
    own = tables.strength_of(table, False)
    planes = [first, *(_chroma(plane, grid, own, strength is not None) for plane in chroma)]
    return list(map(_snapped, planes)) if strength is None else planes
