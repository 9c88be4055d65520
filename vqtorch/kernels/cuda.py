"""The CUDA fast path: the calls of `reference`, with the searches in Triton.

A call is one launch over all its vectors, and none waits for the device.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from vqtorch.kernels import cuda_kernels
from vqtorch.kernels.reference import (
    add_up,
    central,
    diffuse,
    distinct,
    match,
    patches,
    project,
    scatter_times,
    sum_cells,
)

__all__ = [
    "add_up",
    "bank_search",
    "diffuse",
    "distinct",
    "match",
    "patches",
    "project",
    "scatter_times",
    "search",
    "search_and_sum",
    "sum_cells",
]

ROWS = COLUMNS = 64  # vectors and codewords in a tile
COPIES = 8  # of the sums, so that additions to a popular cell do not all queue at one address


def search(x: Tensor, codebook: Tensor) -> tuple[Tensor, Tensor]:
    index, distance = (x.new_empty(len(x), dtype=kind) for kind in (torch.int64, torch.float64))
    _search(x, codebook, None, index, distance, distance, 0)
    return index, distance


def search_and_sum(x: Tensor, codebook: Tensor, weights: Tensor | None) -> Tensor:
    if torch.are_deterministic_algorithms_enabled():  # atomic additions come in any order
        return sum_cells(x, codebook, search(x, codebook)[0], weights)
    totals = x.new_zeros(COPIES, len(codebook), x.shape[1] + 2, dtype=torch.float64)
    _search(x, codebook, weights, totals, totals, totals, COPIES)
    return totals.sum(0)


def bank_search(bank: Tensor, penalty: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    columns = bank.transpose(1, 2).contiguous()

    def search_bank(x: Tensor, owner: Tensor) -> Tensor:
        index = x.new_empty(len(x), dtype=torch.int64)
        tensors = (x, columns, owner, penalty, index)
        _launch(cuda_kernels.search_bank, tensors, bank.shape[1], DIMS=x.shape[1])
        return index

    return search_bank


def _search(
    x: Tensor,
    codebook: Tensor,
    weights: Tensor | None,
    index: Tensor,
    distance: Tensor,
    totals: Tensor,
    copies: int,
) -> None:
    codewords = codebook.double()
    origin = central(codewords).to(x.dtype)
    centred = codewords - origin
    layout = (codewords, origin, (-2 * centred.T).float(), centred.square().sum(1).float())
    _launch(
        cuda_kernels.search,
        (x, *layout, x if weights is None else weights, index, distance, totals),
        len(codebook),
        DIMS=x.shape[1],
        DEPTH=min(triton.next_power_of_2(x.shape[1]), 32),
        COPIES=copies,
        WEIGHTED=weights is not None,
    )


def _launch(kernel: Any, tensors: tuple[Tensor, ...], size: int, **constants: int) -> None:
    x = tensors[0]
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():  # else the interpreter
        kernel[(triton.cdiv(len(x), ROWS),)](
            *(t.contiguous() for t in tensors),
            len(x),
            size,
            ROWS=ROWS,
            COLUMNS=COLUMNS,
            **constants,
        )
