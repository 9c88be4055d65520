"""What JPEG, and a chain after it, do to a batch of training patches. It is all in torch."""

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.deblocking import tables
from vqtorch.transforms import dct

# Half of the strengths are drawn from each range, evenly in the logarithm.
ALL_STRENGTHS = (0.08, 12.0)  # a little beyond libjpeg's qualities 95 and 5
POOR_STRENGTHS = (0.7, 7.0)
ENCODER_SHARES = (0.75, 0.17, 0.08)  # of `tables.ENCODERS`
FLATTENED_SHARE = 0.12  # of the tables, as cameras' and editors' are
USUAL_STEP = 20  # toward which they are flattened

RESIZED_SHARE = 0.6  # of the chains
SCALES = (0.5, 2.0)
LATER_STRENGTHS = (0.1, 0.6)  # of the second JPEG: qualities 95 to 70


def random_tables(count: int, random: torch.Generator) -> Tensor:
    """[count, 2, 64] on the CPU: for luma, and for chroma."""
    place, which, flattened, tilt = torch.rand(4, count, 1, 1, generator=random)
    strengths = _between(ALL_STRENGTHS, place).where(which < 0.5, _between(POOR_STRENGTHS, place))
    known = [
        [tables.standard(chroma, name) for chroma in (False, True)] for name in tables.ENCODERS
    ]
    encoders = torch.multinomial(torch.tensor(ENCODER_SHARES), count, True, generator=random)
    shapes = torch.stack(list(map(torch.stack, known)))[encoders] / USUAL_STEP
    slopes = tilt.where(flattened < FLATTENED_SHARE, 1)
    return (strengths * USUAL_STEP * shapes**slopes).round().clamp(1, 255)


def _between(ends: tuple[float, float], place: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** place


def compressed(planes: Tensor, table: Tensor) -> Tensor:
    """Planes [B, C, H, W] of whole blocks as a JPEG decodes them, for tables [B, 64]."""
    transform, steps = dct.BlockDCT(8), table.repeat(1, planes.shape[1])[..., None, None]
    return transform.inverse((transform(planes - 128) / steps).round() * steps) + 128


def handled(decoded: Tensor, original: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Through one random chain, and back to the first JPEG's frame; and the original alike."""
    resized, scale, strength, down, across = torch.rand(5, generator=random)
    side = decoded.shape[2]
    size = round(side * float(_between(SCALES, scale))) if resized < RESIZED_SHARE else side
    decoded, original = (_resized(x, size, antialias=True) for x in (decoded, original))

    top, left = int(8 * down), int(8 * across)  # the crop, which moves the second grid
    padding = left, -(left + size) % 8, top, -(top + size) % 8
    table = tables.scaled(_between(LATER_STRENGTHS, strength), chroma=False).to(decoded.device)
    again = compressed(functional.pad(decoded, padding, mode="replicate"), table[None])
    again = again[..., top : top + size, left : left + size]
    # As `grids.py` does, it only samples a picture that was enlarged.
    return _resized(again, side, size < side), _resized(original, side, size < side)


def _resized(planes: Tensor, side: int, antialias: bool) -> Tensor:
    return functional.interpolate(planes, (side, side), mode="bicubic", antialias=antialias)
