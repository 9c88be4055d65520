"""What a block would cost in each class, roughly and for all classes at once.

A coefficient y, in steps, whose class expects a size σ, costs as √(y² + D) would under a Laplacian
of scale √(σ² + D). Above the noise D that is its bits, and below it, its squared error over λ.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.layout import FRACTION, STEP_FRACTION
from vqtorch.codecs.cpvq.model import PREDICTOR_BITS, TRANSFORM_BITS, Classes
from vqtorch.transforms import dct

LAMBDA = 0.32  # the squared error, in steps, that a bit is worth
STEEPNESS = 1.6 / math.log(2)  # bits for each unit of the cost above
NOISE = STEEPNESS * LAMBDA / 2
CHUNK = 1 << 20  # coefficients that are scored at once


def spectra(blocks: Tensor) -> Tensor:
    """The DCT of blocks [N, n²]."""
    cosines = dct.cosines(math.isqrt(blocks.shape[1])).to(blocks)
    if len(cosines) <= 8:  # one large product is quicker than many tiny ones
        return blocks @ torch.kron(cosines, cosines).T
    return (cosines @ (blocks.view(-1, *cosines.shape) @ cosines.T)).flatten(1)


class Scorer:
    """For the classes of one size. A patch is a block's spectrum and then its border, [n² + B]."""

    def __init__(self, classes: Classes) -> None:
        self.orders, self.head = classes.orders.long(), classes.transforms.shape[1]
        self.sizes = torch.exp2(classes.scales.float() / 4)  # in 64ths of a grey level
        axes = classes.transforms.mT.float() / 2**TRANSFORM_BITS
        # [K, M + B, M]: from the head and the border to the coefficients that are coded.
        self.analysis = torch.cat([axes, -classes.predictors.float() / 2**PREDICTOR_BITS @ axes], 1)

    @cached_property
    def in_lanes(self) -> Tensor:
        """`analysis` for a loop that takes 16 coefficients at a time: [K, M/16, M + B, 16]."""
        return self.analysis.unflatten(2, (-1, 16)).transpose(1, 2).contiguous()

    @cached_property
    def _dense(self) -> Tensor:
        """[n² + B, K, M]."""
        count, area = self.orders.shape
        spread = self.analysis.new_zeros(count, area, self.head)
        places = self.orders[:, : self.head, None].expand(-1, -1, self.head)
        spread.scatter_(1, places, self.analysis[:, : self.head])
        return torch.cat([spread, self.analysis[:, self.head :]], 1).transpose(0, 1).contiguous()

    def weights(self, step: float) -> tuple[Tensor, Tensor, Tensor]:
        """The head's [K, M], the tail's by frequency [K, n²], and what is then added [K].

        The cost is in bits, beyond that of a block of zeros in a class that expects them.
        """
        scales = ((self.sizes / step).square() + NOISE).sqrt()
        weights = STEEPNESS / scales
        tail = torch.zeros_like(weights)
        tail.scatter_(1, self.orders[:, self.head :], weights[:, self.head :])
        constant = STEEPNESS * ((scales / math.sqrt(NOISE)).log() - 1).sum(1)
        return weights[:, : self.head].contiguous(), tail, constant

    def best(self, patches: Tensor, step: float, count: int) -> tuple[Tensor, Tensor]:
        """The costs and numbers [N, count] of the cheapest classes, for patches in sixteenths."""
        head, tail, constant = self.weights(step)
        unit, area = STEP_FRACTION / FRACTION / step, self.orders.shape[1]
        dense, noise = (self._dense * (unit * head)).flatten(1), (NOISE * head.square()).flatten()
        found = []
        for part in patches.split(max(128, CHUNK // len(noise))):
            y = part @ dense
            sizes = torch.addcmul(noise, y, y, out=y).sqrt_()
            costs = sizes.view(len(y), *head.shape).sum(2) + constant
            if self.head < area:
                costs.addmm_((unit * part[:, :area]).square_().add_(NOISE).sqrt_(), tail.T)
            found.append(costs.topk(min(count, len(head)), largest=False))
        least, kinds = zip(*found, strict=True)
        return torch.cat(least), torch.cat(kinds)
