"""JPEG's example quantization tables (ITU-T T.81, Annex K), and strength as a multiple of them."""

import torch
from torch import Tensor

_LUMA = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_CHROMA_CORNER = ((17, 18, 24, 47), (18, 21, 26, 66), (24, 26, 56, 99), (47, 66, 99, 99))


def standard(chroma: bool) -> Tensor:
    """float32 [64]."""
    if not chroma:
        return torch.tensor(_LUMA).float().flatten()
    table = torch.full((8, 8), 99.0)
    table[:4, :4] = torch.tensor(_CHROMA_CORNER)
    return table.flatten()


def scaled(strength: Tensor | float, chroma: bool) -> Tensor:
    """Tables [..., 64] for strengths [...], rounded and limited as libjpeg's are."""
    return (torch.as_tensor(strength)[..., None] * standard(chroma) + 0.501).floor().clamp(1, 255)


def strength_of_quality(quality: int) -> float:
    """libjpeg's scale: 5 at quality 10, 1 at 50, 0.1 at 95."""
    return (5000 // quality if quality < 50 else 200 - 2 * quality) / 100


def strength_of(table: Tensor, chroma: bool) -> float:
    """Of any table [64], by the entries that are not at the limit."""
    ratios, free = table.cpu() / standard(chroma), table.cpu() != 255
    return float(ratios[free].median() if free.any() else ratios.max())
