"""What a block would cost in each class, roughly and for all classes at once.

Take a residual coefficient y, in steps, whose class expects the magnitude σ. With N = NOISE,
its cost is modelled on that of √(y² + N) under a Laplacian of scale s = √(σ² + N):

    cost = LAPLACIAN_BITS · (√(y² + N) / s + ln s) + a constant

For a large y that grows as its rate does. Where y and σ are both small, so that the level would be
zero, it is y²/λ.

Intra prediction and the KLT are both linear, so one matrix for each class does the two at once.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vqtorch.codecs.cpvq.encoder.settings import LAPLACIAN_BITS, NOISE
from vqtorch.codecs.cpvq.format.constants import (
    COEFFICIENT_SCALE,
    PREDICTOR_BITS,
    SAMPLE_SCALE,
    TRANSFORM_BITS,
)
from vqtorch.codecs.cpvq.format.model import Classes
from vqtorch.jit.simd import LANES
from vqtorch.transforms import dct

COEFFICIENTS_AT_ONCE = 1 << 20
LEAST_PATCHES_AT_ONCE = 128


def spectra(blocks: Tensor) -> Tensor:
    """The DCT of blocks [N, n²]."""
    cosines = dct.cosines(math.isqrt(blocks.shape[1])).to(blocks)
    if len(cosines) <= 8:  # one large product is quicker than many tiny ones
        return blocks @ torch.kron(cosines, cosines).T
    return (cosines @ (blocks.view(-1, *cosines.shape) @ cosines.T)).flatten(1)


class Steps(NamedTuple):
    """A block's step, and that over the step of each of its coefficients."""

    of_block: float
    klt_gains: Tensor | float = 1.0  # [K, M], by scan position
    rest_gains: Tensor | float = 1.0  # [n²], by DCT frequency

    @property
    def is_flat(self) -> bool:
        return not isinstance(self.rest_gains, Tensor)


class Weights(NamedTuple):
    """A class's cost is its constant, plus each √(y² + N) times its weight."""

    of_klt: Tensor  # [K, M], by scan position
    of_rest: Tensor  # [K, n²], by DCT frequency; 0 for those under the KLT
    constant: Tensor  # [K]: with it, a block of zeros costs nothing in a class that expects them


class CostModel:
    """For the classes of one size. A patch, [n² + B], is a block's DCT and its references."""

    def __init__(self, classes: Classes) -> None:
        self.orders = classes.orders.long()
        self.klt_size = classes.transforms.shape[1]
        self.expected = torch.exp2(classes.scales.float() / 4)  # σ, as a coefficient
        forward = classes.transforms.mT.float() / 2**TRANSFORM_BITS
        prediction = classes.predictors.float() / 2**PREDICTOR_BITS
        # [K, M + B, M]: from the first M coefficients and the references, to the residual's KLT.
        self.to_klt_residual = torch.cat([forward, -prediction @ forward], 1)

    @cached_property
    def to_klt_residual_in_lanes(self) -> np.ndarray:
        """For a loop that computes 16 coefficients at a time: [K, M/16, M + B, 16]."""
        return (
            self.to_klt_residual.unflatten(2, (-1, LANES))
            .transpose(1, 2)
            .contiguous()
            .cpu()
            .numpy()
        )

    @cached_property
    def _to_klt_residual_of_patches(self) -> Tensor:
        """[n² + B, K, M]: with the scan orders folded in, one product serves all the classes."""
        count, area = self.orders.shape
        of_spectrum, of_references = self.to_klt_residual.tensor_split([self.klt_size], 1)
        frequencies = self.orders[:, : self.klt_size, None].expand(-1, -1, self.klt_size)
        spread = self.to_klt_residual.new_zeros(count, area, self.klt_size)
        spread.scatter_(1, frequencies, of_spectrum)
        return torch.cat([spread, of_references], 1).transpose(0, 1).contiguous()

    def weights(self, steps: Steps) -> Weights:
        expected = self.expected / steps.of_block
        if isinstance(steps.rest_gains, Tensor):
            expected[:, : self.klt_size] *= steps.klt_gains
            expected[:, self.klt_size :] *= steps.rest_gains[self.orders[:, self.klt_size :]]
        scales = (expected.square() + NOISE).sqrt()
        weights = LAPLACIAN_BITS / scales
        of_rest = torch.zeros_like(weights)
        of_rest.scatter_(1, self.orders[:, self.klt_size :], weights[:, self.klt_size :])
        constant = LAPLACIAN_BITS * ((scales / math.sqrt(NOISE)).log() - 1).sum(1)
        return Weights(weights[:, : self.klt_size].contiguous(), of_rest, constant)

    def cheapest(self, patches: Tensor, steps: Steps, count: int) -> tuple[Tensor, Tensor]:
        """The cheapest classes' costs and indices, [N, count], for patches in sixteenths."""
        weights = self.weights(steps)
        to_steps = COEFFICIENT_SCALE / SAMPLE_SCALE / steps.of_block
        classes, area = self.orders.shape
        # w·√(y² + N) is √((w·y)² + w²·N), so the weights can go into the product. Under a step map
        # the batches are small, and it is quicker to weigh the product than the matrix.
        matrix = self._to_klt_residual_of_patches.flatten(1)
        factors = (to_steps * steps.klt_gains * weights.of_klt).flatten()
        weigh_matrix = steps.is_flat or len(patches) > len(matrix)
        matrix = matrix * factors if weigh_matrix else matrix
        noise = (NOISE * weights.of_klt.square()).flatten()
        found = []
        for part in patches.split(max(LEAST_PATCHES_AT_ONCE, COEFFICIENTS_AT_ONCE // len(noise))):
            y = part @ matrix if weigh_matrix else (part @ matrix).mul_(factors)
            terms = torch.addcmul(noise, y, y, out=y).sqrt_()
            costs = terms.view(len(y), classes, self.klt_size).sum(2) + weights.constant
            if self.klt_size < area:
                magnitudes = (
                    (to_steps * steps.rest_gains * part[:, :area]).square_().add_(NOISE).sqrt_()
                )
                costs.addmm_(magnitudes, weights.of_rest.T)
            found.append(costs.topk(min(count, classes), largest=False))
        least, indices = zip(*found, strict=True)
        return torch.cat(least), torch.cat(indices)
