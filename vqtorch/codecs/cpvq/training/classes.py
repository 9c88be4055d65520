"""Design the classes by Lloyd's algorithm: give each block to its cheapest class, then refit each.

Here a cell's "centroid" is a whole mode: a scan order, a predictor by ridge regression, and the KLT
of what that leaves. For codebooks of transforms designed in this way, see Effros, Chou and Gray,
"Weighted Universal Image Compression".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.encoder.cost_model import CostModel, Steps, spectra
from vqtorch.codecs.cpvq.encoder.settings import NOISE
from vqtorch.codecs.cpvq.format.constants import (
    COEFFICIENT_SCALE,
    PREDICTOR_BITS,
    SAMPLE_SCALE,
    TRANSFORM_BITS,
)
from vqtorch.codecs.cpvq.format.geometry import reference_count
from vqtorch.codecs.cpvq.format.model import Classes
from vqtorch.distributed import ProcessGroup
from vqtorch.transforms import dct

# The regularizers, in pseudo-observations for each dimension that is estimated.
RIDGE = 1.0  # pulls a predictor toward zero
SHRINKAGE = 1.0  # pulls the residual's covariance toward its diagonal
LEAST_RIDGE = 1e-3

FEWEST_BLOCKS = 2  # for each reference sample: with fewer, a class stays as it is
MAGNITUDE_OF_DEVIATION = 0.85  # mean magnitude over standard deviation; a Gaussian has 0.8
RING_EXPONENT = 0.8  # under 1, so that the outer rings, which have more classes, get more blocks
PLAIN_DC = 100  # the DC that an untrained class expects, in samples for each sample of its side
PATCHES_AT_ONCE = 4096


class Fitted(NamedTuple):
    classes: Classes
    usage: Tensor  # [K]: the blocks that each class was fitted to
    cost: float | None = None  # the mean cost of a block, in bits, at the last assignment


def plain(side: int, count: int, lines: int, klt_size: int) -> Classes:
    """Classes that are all the DCT in a diagonal scan, with no prediction."""
    diagonals = (torch.arange(side)[:, None] + torch.arange(side)).flatten()
    order = diagonals.argsort(stable=True)
    return Classes(
        predictors=torch.zeros(count, reference_count(side, lines), klt_size, dtype=torch.int16),
        transforms=_fixed_point(torch.eye(klt_size).repeat(count, 1, 1), TRANSFORM_BITS),
        orders=order.short().repeat(count, 1),
        scales=_as_scales(PLAIN_DC * side / (1 + diagonals[order])).repeat(count, 1),
        cosines=_fixed_point(dct.cosines(side), TRANSFORM_BITS),
    )


def _fixed_point(values: Tensor, bits: int) -> Tensor:
    return (values * 2**bits).round().clamp(-32767, 32767).short()


def _as_scales(magnitudes: Tensor) -> Tensor:
    """From the format of samples to that of `Classes.scales`."""
    return (4 * (magnitudes * COEFFICIENT_SCALE / SAMPLE_SCALE).clamp_min(1).log2()).round().byte()


class TrainingSet:
    """One process's blocks of one size, sorted by their quantizer steps.

    It takes them as samples, each with its references, and keeps them as a `CostModel`'s patches.
    """

    def __init__(
        self, samples: Tensor, quantizer_steps: Tensor, side: int, group: ProcessGroup
    ) -> None:
        self.side = side
        self.area = side**2
        self.group = group
        # With few distinct steps, the batches are large.
        half_octaves = torch.exp2((2 * quantizer_steps.log2()).round() / 2)
        self.quantizer_steps, order = half_octaves.sort(stable=True)
        self.patches = samples.new_empty(samples.shape, dtype=torch.float32)
        parts = self.patches.split(PATCHES_AT_ONCE)
        for part, rows in zip(parts, order.split(PATCHES_AT_ONCE), strict=True):
            part.copy_(samples[rows])
            part[:, : self.area] = spectra(part[:, : self.area].contiguous())

    def lloyd(self, classes: Classes, iterations: int) -> Fitted:
        for _ in range(iterations):
            assignment, cost = self.assign(classes)
            classes, usage, _ = self.fit(classes, assignment)
        return Fitted(classes, usage, cost)

    def partition_by_direction(self, count: int) -> Tensor:
        """A first class for each block, by how strong its detail is and which way that runs."""
        falling, rising, both = self._structure_tensors()
        strength = (falling + rising).argsort(stable=True).argsort() / max(len(both), 1)  # a rank
        angle = torch.atan2(2 * both, falling - rising) / math.tau % 1
        # The classes are cells of a disc. Ring r, of one strength, has about 2r + 1 directions.
        rings = math.isqrt(count)
        ring = (strength.pow(RING_EXPONENT) * rings).long()
        start = count * ring**2 // rings**2
        directions = count * (ring + 1) ** 2 // rings**2 - start
        return start + (angle * directions + 0.5).long() % directions

    def _structure_tensors(self) -> Tensor:
        """[3, N]: the mean squares of each block's two diagonal gradients, and their product."""
        cosines = dct.cosines(self.side).to(self.patches)
        found = []
        for part in self.patches.split(PATCHES_AT_ONCE):
            blocks = cosines.T @ part[:, : self.area].unflatten(1, cosines.shape) @ cosines
            falling = blocks[:, 1:, 1:] - blocks[:, :-1, :-1]
            rising = blocks[:, 1:, :-1] - blocks[:, :-1, 1:]
            products = falling * falling, rising * rising, falling * rising
            found.append(torch.stack(products).mean((2, 3)))
        return torch.cat(found, 1)

    def assign(self, classes: Classes) -> tuple[Tensor, float]:
        """Each block's cheapest class, and the mean of their costs over all processes."""
        cost_model = CostModel(classes)
        steps, counts = self.quantizer_steps.unique_consecutive(return_counts=True)
        assignments = [counts[:0]]  # there may be no blocks at all
        totals = self.patches.new_tensor([0, len(self.patches)])
        for step, part in zip(steps.tolist(), self.patches.split(counts.tolist()), strict=False):
            costs, indices = cost_model.cheapest(part, Steps(step), 1)
            assignments.append(indices[:, 0])
            totals[0] += costs.sum()
        cost, count = self.group.sum(totals)
        return torch.cat(assignments), float(cost / count.clamp_min(1))

    def fit(self, classes: Classes, assignment: Tensor) -> Fitted:
        """Fit each class to the blocks that are assigned to it."""
        cost_model = CostModel(classes)
        fitted = Classes(*(tensor.clone() for tensor in classes))
        counts = assignment.bincount(minlength=len(classes.orders))
        usage = self.group.sum(counts)
        for index, rows in enumerate(assignment.argsort(stable=True).split(counts.tolist())):
            if usage[index] >= FEWEST_BLOCKS * classes.predictors.shape[1]:
                patches = self.patches[rows]
                weights = self._robust_weights(
                    cost_model, index, patches, self.quantizer_steps[rows]
                )
                self._fit_one(fitted, index, patches, weights, int(usage[index]))
        shared = (self.group.broadcast(tensor.int()).to(tensor.dtype) for tensor in fitted)
        return Fitted(Classes(*shared), usage)

    def _robust_weights(
        self, cost_model: CostModel, index: int, patches: Tensor, quantizer_steps: Tensor
    ) -> Tensor:
        """Each block's weight for iteratively reweighted least squares, under the cost model.

        It is the mean over the KLT coefficients y of σ² / √((y² + N)·(σ² + N)). That is the slope
        of the cost by y², in units of the expected variance, so outliers count for less.
        """
        klt_size = cost_model.klt_size
        under_klt = patches[:, cost_model.orders[index, :klt_size]]
        residual = (
            torch.cat([under_klt, patches[:, self.area :]], 1) @ cost_model.to_klt_residual[index]
        )
        to_samples = SAMPLE_SCALE / COEFFICIENT_SCALE
        variances = (to_samples * cost_model.expected[index, :klt_size]).square()
        noise = NOISE * (to_samples * quantizer_steps[:, None]) ** 2
        return (variances * ((residual.square() + noise) * (variances + noise)).rsqrt()).mean(1)

    def _fit_one(
        self, out: Classes, index: int, patches: Tensor, weights: Tensor, count: int
    ) -> None:
        """`count` is the number of its blocks in all the processes."""
        klt_size = out.transforms.shape[1]
        patches = patches * (weights / self.group.sum(weights.sum())).sqrt()[:, None]
        energies = self.group.sum(patches[:, : self.area].square().sum(0))
        energies, order = energies.sort(descending=True, stable=True)

        both = torch.cat([patches[:, order[:klt_size]], patches[:, self.area :]], 1)
        moments = self.group.sum((both.T @ both).double())
        predictor, covariance = self._ridge_regression(moments, klt_size, count)
        shrinkage = SHRINKAGE * klt_size / (SHRINKAGE * klt_size + count)
        covariance = covariance.lerp(covariance.diagonal().diag(), shrinkage)
        variances, basis = torch.linalg.eigh(covariance)  # in rising order
        variances = torch.cat([variances.flip(0), energies[klt_size:]]).clamp_min(0)

        out.orders[index] = order
        out.predictors[index] = _fixed_point(predictor, PREDICTOR_BITS)
        out.transforms[index] = _fixed_point(basis.flip(1).T, TRANSFORM_BITS)
        out.scales[index] = _as_scales(MAGNITUDE_OF_DEVIATION * variances.sqrt())

    def _ridge_regression(self, moments: Tensor, size: int, count: int) -> tuple[Tensor, Tensor]:
        """Predict the first `size` variables from the rest. Also gives the error's covariance."""
        own = moments[:size, :size]
        cross = moments[size:, :size]
        references = moments[size:, size:]
        identity = torch.eye(len(references)).to(references)
        # The ridge follows the error that is left, so a first solution sets it for the second.
        noise = references.diagonal().mean()
        for _ in range(2):
            ridge = RIDGE * len(references) / count * noise + LEAST_RIDGE
            predictor = torch.linalg.solve(references + ridge * identity, cross)
            covariance = own - predictor.T @ (2 * cross - references @ predictor)
            covariance = (covariance + covariance.T) / 2
            # The residual's variance for each sample, counting only the predicted coefficients.
            noise = covariance.trace() / self.area
        return predictor, covariance


def first_basis_pictures(classes: Classes) -> Tensor:
    """The first vector of each class's KLT, as a block of samples: [K, n²]."""
    spectrum = torch.zeros_like(classes.orders, dtype=torch.float32)
    frequencies = classes.orders[:, : classes.transforms.shape[1]].long()
    spectrum.scatter_(1, frequencies, classes.transforms[:, 0].float())
    return spectrum @ dct.basis(len(classes.cosines)).to(spectrum)
