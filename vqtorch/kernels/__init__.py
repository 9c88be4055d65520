"""The hot loops. Each call goes to the fastest backend for its tensors' device.

Every backend has the functions of `reference`, and is tested against them. Callers pass finite
float32 or float64 tensors of matching shapes: nothing is checked here.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor


@dataclass(frozen=True)
class Cells:
    """The sufficient statistics of a partition, which add up across batches and processes."""

    totals: Tensor  # [..., K, D + 2] float64: the weighted sums of x, of 1 and of |x - codeword|²

    @property
    def sums(self) -> Tensor:
        return self.totals[..., :-2]

    @property
    def mass(self) -> Tensor:
        return self.totals[..., -2]

    @property
    def distortion(self) -> Tensor:
        return self.totals[..., -1]

    def centroids(self, fallback: Tensor) -> Tensor:
        """The mean of each cell, or its row of `fallback` [..., K, D] if it is empty."""
        mass = self.mass.unsqueeze(-1)
        return torch.where(mass > 0, self.sums / mass, fallback).to(fallback.dtype)


def _backend(x: Tensor) -> ModuleType:
    return import_module(f"vqtorch.kernels.{'cpu' if x.is_cpu and len(x) else 'reference'}")


def search(x: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest codeword and its squared distance: [N, D], [K, D] -> int64 [N], float64 [N].

    The result is that of brute force in float64, with ties going to the lowest index.
    """
    return _backend(x).search(x, codebook)


def search_and_sum(x: Tensor, codebook: Tensor, weights: Tensor | None = None) -> Cells:
    """`search` and `sum_cells` in one pass over `x`."""
    return Cells(_backend(x).search_and_sum(x, codebook, weights))


def search_bank(x: Tensor, bank: Tensor, owner: Tensor, penalty: Tensor | None = None) -> Tensor:
    """Search many small codebooks at once, in float32: vector n looks in `bank[owner[n]]`.

    [N, D], [B, K, D], [N] -> int64 [N]. `penalty` [B, K] is added to the squared distance: λ times
    a codeword's length makes the search entropy-constrained, and infinity hides a codeword.
    """
    penalty = bank.new_zeros(bank.shape[:2]) if penalty is None else penalty
    return _backend(x).search_bank(x.float(), bank.float(), owner, penalty.float())


def sum_cells(x: Tensor, codebook: Tensor, index: Tensor, weights: Tensor | None = None) -> Cells:
    """The statistics of the partition `index` [N] of `x` [N, D], about `codebook` [..., K, D].

    For a bank of codebooks, `index` counts through all of them.
    """
    totals = _backend(x).sum_cells(x, codebook.flatten(0, -2), index, weights)
    return Cells(totals.view(*codebook.shape[:-1], -1))


def project(x: Tensor, index: Tensor, centres: Tensor, axes: Tensor) -> Tensor:
    """(x - centre) · axis, for each vector's own cell: [N, D], [N], [K, D], [K, D] -> [N]."""
    return _backend(x).project(x, index, centres, axes)


def scatter_times(
    x: Tensor, weights: Tensor | None, index: Tensor, centres: Tensor, axes: Tensor
) -> Tensor:
    """Each cell's weighted scatter matrix about its centre, times its axis: float64 [K, D]."""
    return _backend(x).scatter_times(x, weights, index, centres, axes)
