"""The kernels in plain torch, for any device with float64. Nothing here waits for the device."""

from collections.abc import Callable

import torch
from torch import Tensor

BUDGET = 1 << 22  # elements in the largest intermediate
SHORTLIST = 4  # codewords that are measured directly


def search(x: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix product shortlists, and direct differences decide.

    Only the product cancels. It is taken in float64 about a central codeword, and its scores are
    shortlisted lowest index first, so that codewords in a true tie meet in the second step.
    """
    codewords = codebook.double()
    origin = codewords.median(0).values
    centred = codewords - origin
    energy = centred.square().sum(1)
    shortlist = min(SHORTLIST, len(codebook))
    rounding = (x.shape[1] + 4) * 2.0**-51

    indices, distances = [], []
    rows = max(1, BUDGET // max(len(codebook), (shortlist + 1) * x.shape[1]))
    for part in x.split(rows):
        chunk = part.double()
        shifted = chunk - origin
        scores = torch.addmm(energy, shifted, centred.T, alpha=-2)
        best, candidates = scores.topk(shortlist, largest=False)
        least = best.narrow(1, 0, 1)
        error = rounding * (10 * shifted.square().sum(1, keepdim=True) + 2 * least.abs())
        first_tied = (scores <= least + error).byte().argmax(1, keepdim=True)
        candidates = torch.cat([first_tied, candidates], 1).sort(1).values

        chosen = codewords.index_select(0, candidates.flatten()).unflatten(0, candidates.shape)
        measured, place = (chunk.unsqueeze(1) - chosen).square().sum(2).min(1, keepdim=True)
        indices.append(candidates.gather(1, place))
        distances.append(measured)
    return torch.cat(indices).squeeze(1), torch.cat(distances).squeeze(1)


def search_and_sum(x: Tensor, codebook: Tensor, weights: Tensor | None) -> Tensor:
    return sum_cells(x, codebook, search(x, codebook)[0], weights)


def bank_search(bank: Tensor, penalty: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    rows = max(1, BUDGET // (bank.shape[1] * bank.shape[2]))

    def search_chunk(x: Tensor, owner: Tensor) -> Tensor:
        distances = (bank.index_select(0, owner) - x.unsqueeze(1)).square().sum(2)
        return (distances + penalty.index_select(0, owner)).argmin(1)

    return lambda x, owner: torch.cat(list(map(search_chunk, x.split(rows), owner.split(rows))))


def sum_cells(x: Tensor, codebook: Tensor, index: Tensor, weights: Tensor | None) -> Tensor:
    totals = x.new_zeros(len(codebook), x.shape[1] + 2, dtype=torch.float64)
    weights = x.new_ones(len(x)) if weights is None else weights
    rows = max(1, BUDGET // x.shape[1])
    for part, cells, mass in zip(
        x.split(rows), index.split(rows), weights.split(rows), strict=True
    ):
        chunk = part.double()
        distance = (chunk - codebook.index_select(0, cells)).square().sum(1, keepdim=True)
        terms = torch.cat([chunk, torch.ones_like(distance), distance], 1) * mass.unsqueeze(1)
        totals.index_put_((cells,), terms, accumulate=True)  # unlike index_add_, repeatable on CUDA
    return totals


def project(x: Tensor, index: Tensor, centres: Tensor, axes: Tensor) -> Tensor:
    return ((x - centres.index_select(0, index)) * axes.index_select(0, index)).sum(1)


def scatter_times(
    x: Tensor, weights: Tensor | None, index: Tensor, centres: Tensor, axes: Tensor
) -> Tensor:
    along = project(x, index, centres, axes).double()
    along = along if weights is None else along * weights
    terms = (x - centres.index_select(0, index)) * along.unsqueeze(1)
    return terms.new_zeros(centres.shape).index_put_((index,), terms, accumulate=True)
