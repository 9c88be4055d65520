"""What an image is coded for: the least squared error, or how it looks.

The search always counts error in quantization steps. So a tune says where error matters by how it
scales the steps: by place, by frequency and by plane.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from vqtorch.codecs.cpvq.encoder import colour, masking
from vqtorch.codecs.cpvq.format.colour import ColourTransform
from vqtorch.codecs.cpvq.format.quantization import Scaling

# The perceptual tune's weights, in eighths of an octave. They are for DC, and for 0.09, 0.18, 0.35,
# 0.7 and 1.4 times the Nyquist frequency. Like the constants below, they were chosen on crops of
# training images, by SSIMULACRA2 and MS-SSIM together.
LUMA_WEIGHTS = (-9, -7, -5, 0, 4, 5)
CHROMA_WEIGHTS = (-6, -3, 1, 6, 10, 12)
STEP_FACTOR = 0.62  # so that a quality gives files of about the size that it does for PSNR
FILTER_SHARE = 0.8  # at its full strength the filter takes texture away with the noise


class Source(NamedTuple):
    """An image as the encoder takes it, at any quality."""

    planes: Tensor  # int16 [P, H, W], padded to whole CTUs
    size: tuple[int, int]  # of the image
    colour: ColourTransform
    scaling: Scaling
    step_map: np.ndarray | None = None
    step_factor: float = 1.0  # of the picture's step, over that of the quality
    filter_share: float = 1.0  # of the post-filter's strength by least squares


def for_psnr(image: Tensor, ctu: int) -> Source:
    transform = colour.fit(image)
    size = image.shape[1], image.shape[2]
    planes = colour.to_planes(image, transform, ctu)
    return Source(planes, size, transform, Scaling.flat(len(image)))


def perceptual(image: Tensor, ctu: int) -> Source:
    transform = colour.opponent(image)
    planes = colour.to_planes(image, transform, ctu)
    knots = (LUMA_WEIGHTS, CHROMA_WEIGHTS, CHROMA_WEIGHTS)[: len(image)]
    return Source(
        planes=planes,
        size=(image.shape[1], image.shape[2]),
        colour=transform,
        scaling=Scaling(masking.SPACING, knots),
        step_map=masking.step_map(planes[0]),
        step_factor=STEP_FACTOR,
        filter_share=FILTER_SHARE,
    )


BY_NAME = {"psnr": for_psnr, "perceptual": perceptual}
