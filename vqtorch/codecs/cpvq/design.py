"""Lloyd's algorithm for classes: give each block to its cheapest class, then refit each."""

import math

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.layout import FRACTION, STEP_FRACTION, border_size
from vqtorch.codecs.cpvq.model import PREDICTOR_BITS, TRANSFORM_BITS, Classes
from vqtorch.codecs.cpvq.scoring import NOISE, Scorer, spectra
from vqtorch.training import Team
from vqtorch.transforms import dct

RIDGE = 1.0  # samples of noise on the border, of a residual's size, for each input
SHRINKAGE = 1.0  # the same, of coefficients that are not correlated
FEWEST = 2  # blocks for each input of a predictor: with fewer, a class stays as it is


def plain(side: int, count: int, lines: int, head: int) -> Classes:
    """Classes that are all the DCT, with no prediction."""
    frequency = (torch.arange(side)[:, None] + torch.arange(side)).flatten()
    orders = frequency.argsort(stable=True)
    return Classes(
        torch.zeros(count, border_size(side, lines), head, dtype=torch.int16),
        _integers(torch.eye(head).repeat(count, 1, 1), TRANSFORM_BITS),
        orders.short().repeat(count, 1),
        _scales(100 * side / (1 + frequency[orders])).repeat(count, 1),
        _integers(dct.cosines(side), TRANSFORM_BITS),
    )


def _integers(values: Tensor, bits: int) -> Tensor:
    return (values * 2**bits).round().clamp(-32767, 32767).short()


def _scales(sizes: Tensor) -> Tensor:
    """From sixteenths of a grey level."""
    return (4 * (sizes * STEP_FRACTION / FRACTION).clamp_min(1).log2()).round().byte()


class Pool:
    """One process's training patches of one size, as `Scorer` takes them, and their steps."""

    def __init__(self, patches: Tensor, steps: Tensor, side: int, team: Team) -> None:
        self.area, self.team = side**2, team
        self.steps, order = torch.exp2((2 * steps.log2()).round() / 2).sort(stable=True)
        self.patches = patches.new_empty(patches.shape, dtype=torch.float32)
        for part, rows in zip(self.patches.split(4096), order.split(4096), strict=True):
            part.copy_(patches[rows])
            part[:, : self.area] = spectra(part[:, : self.area].contiguous())

    def by_direction(self, count: int) -> Tensor:
        """A first partition: by how strong a block's detail is, and which way it runs."""
        side, tensors = math.isqrt(self.area), []
        cosines = dct.cosines(side).to(self.patches)
        for part in self.patches.split(4096):
            blocks = cosines.T @ part[:, : self.area].unflatten(1, (side, side)) @ cosines
            falling = blocks[:, 1:, 1:] - blocks[:, :-1, :-1]
            rising = blocks[:, 1:, :-1] - blocks[:, :-1, 1:]
            products = falling * falling, rising * rising, falling * rising
            tensors.append(torch.stack(products).mean((2, 3)))
        a, b, c = torch.cat(tensors, 1)
        energy = (a + b).argsort(stable=True).argsort() / max(len(a), 1)
        angle = torch.atan2(2 * c, a - b) / math.tau % 1
        # Ring r of strength has 2r + 1 directions.
        rings = math.isqrt(count)
        ring = (energy.pow(0.8) * rings).long()
        start, stop = count * ring**2 // rings**2, count * (ring + 1) ** 2 // rings**2
        return start + (angle * (stop - start) + 0.5).long() % (stop - start)

    def assign(self, classes: Classes) -> tuple[Tensor, float]:
        """Each patch's class, and the mean of their costs."""
        scorer, (steps, counts) = Scorer(classes), self.steps.unique_consecutive(return_counts=True)
        index, totals = [counts[:0]], self.patches.new_tensor([0, len(self.patches)])
        for step, part in zip(steps.tolist(), self.patches.split(counts.tolist()), strict=False):
            costs, kinds = scorer.best(part, step, 1)
            index.append(kinds[:, 0])
            totals[0] += costs.sum()
        totals = self.team.sum(totals)
        return torch.cat(index), float(totals[0] / totals[1].clamp_min(1))

    def fit(self, classes: Classes, index: Tensor) -> tuple[Classes, Tensor]:
        """The classes for a partition, and how many patches each has."""
        scorer, fitted = Scorer(classes), Classes(*(tensor.clone() for tensor in classes))
        counts = index.bincount(minlength=len(classes.orders))
        members, usage = index.argsort(stable=True).split(counts.tolist()), self.team.sum(counts)
        for kind, rows in enumerate(members):
            if usage[kind] >= FEWEST * classes.predictors.shape[1]:
                x = self.patches[rows]
                weights = self._weights(scorer, kind, x, self.steps[rows])
                new = self._fit(x, weights, scorer.head, int(usage[kind]))
                for tensor, value in zip(fitted, new, strict=False):
                    tensor[kind] = value
        return Classes(*(self.team.agree(t.int()).to(t.dtype) for t in fitted)), usage

    def _weights(self, scorer: Scorer, kind: int, x: Tensor, steps: Tensor) -> Tensor:
        """With these, least squares is a step toward the least cost: outliers count for less."""
        head = x[:, scorer.orders[kind, : scorer.head]]
        y = torch.cat([head, x[:, self.area :]], 1) @ scorer.analysis[kind]
        unit = FRACTION / STEP_FRACTION
        expected = (unit * scorer.sizes[kind, : scorer.head]).square()
        noise = NOISE * (unit * steps[:, None]) ** 2
        return (expected * ((y.square() + noise) * (expected + noise)).rsqrt()).mean(1)

    def _fit(self, x: Tensor, weights: Tensor, size: int, count: int) -> tuple[Tensor, ...]:
        """Ridge regression from the border to the head, then the principal axes of what is left."""
        x = x * (weights / self.team.sum(weights.sum())).sqrt()[:, None]
        energies = self.team.sum(x[:, : self.area].square().sum(0))
        energies, order = energies.sort(descending=True, stable=True)
        both = torch.cat([x[:, order[:size]], x[:, self.area :]], 1)
        moments = self.team.sum((both.T @ both).double())
        own, cross, border = moments[:size, :size], moments[size:, :size], moments[size:, size:]

        noise = border.diagonal().mean()
        for _ in range(2):  # the first guess at the residual's size is the border's
            ridge = (RIDGE * len(border) / count * noise + 1e-3) * torch.eye(len(border)).to(border)
            predictor = torch.linalg.solve(border + ridge, cross)
            left = own - predictor.T @ (2 * cross - border @ predictor)
            left = (left + left.T) / 2
            noise = left.trace() / self.area
        share = SHRINKAGE * size / (SHRINKAGE * size + count)
        variances, axes = torch.linalg.eigh(left.lerp(left.diagonal().diag(), share))
        sizes = 0.85 * torch.cat([variances.flip(0), energies[size:]]).clamp_min(0).sqrt()
        return (
            _integers(predictor, PREDICTOR_BITS),
            _integers(axes.flip(1).T, TRANSFORM_BITS),
            order,
            _scales(sizes),
        )


def pictures(classes: Classes) -> Tensor:
    """Each class's first principal axis as a block of samples, [K, n²]."""
    spectrum = torch.zeros_like(classes.orders, dtype=torch.float32)
    head = classes.orders[:, : classes.transforms.shape[1]].long()
    spectrum.scatter_(1, head, classes.transforms[:, 0].float())
    return spectrum @ dct.basis(len(classes.cosines)).to(spectrum)
