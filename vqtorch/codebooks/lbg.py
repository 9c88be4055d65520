"""Codebook design by splitting and Lloyd steps.

Linde, Buzo and Gray, "An Algorithm for Vector Quantizer Design".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch import checks, kernels
from vqtorch.codebooks import tree
from vqtorch.codebooks.quantizer import Quantizer, summary, two_nearest
from vqtorch.codebooks.vectors import Batch, Vectors
from vqtorch.training import Run

OVERSHOOT = 1.8  # steps past the centroid converge sooner; under 2 they still lower distortion


class Plan(NamedTuple):
    sample: int  # vectors a codeword that the start and the rounds see
    rounds: int  # on the sample: move codewords to where they gain most, then three Lloyd steps
    passes: int  # Lloyd steps over all the vectors


PLANS = {
    1: Plan(64, 0, 2),
    2: Plan(128, 0, 5),
    3: Plan(512, 4, 4),
    4: Plan(1024, 10, 8),
    5: Plan(4096, 40, 24),
}


class LBG(Quantizer):
    """A codebook of `size` codewords of least squared error (k-means).

    It starts from a binary tree grown on a sample and ends with Lloyd steps over all the vectors.
    No codeword is left unused, unless there are fewer distinct vectors than codewords: then each
    is a codeword. `effort`, from 1 to 5, trades time for distortion.
    """

    def __init__(self, size: int, *, effort: int = 2, seed: int = 0) -> None:
        super().__init__(effort, seed)
        self.size = checks.whole_number(size, "size")

    def _design(self, vectors: Vectors, run: Run) -> Tensor:
        plan = PLANS[self.effort]
        sample = self._sample(vectors, max(plan.sample * self.size, 16384), run)

        for _ in run.steps("tree"):
            seen = sample.take(slice(max(128 * self.size, 16384)))
            leaves = tree.grow(*seen, self.size, run.random("tree"))
            spare = leaves[:1].expand(self.size - len(leaves), -1)
            run.state["codebook"] = run.team.agree(torch.cat([leaves, spare]))
            run.report(codebooks={"codebook": run.state["codebook"]})

        for step in run.steps("relocation", plan.rounds):
            codebook = relocate(sample, run.state["codebook"], run.random("relocation", step))
            for _ in range(3):
                cells = kernels.search_and_sum(sample.x, codebook, sample.weights)
                codebook = codebook.lerp(cells.centroids(codebook), OVERSHOOT)
            run.state["codebook"] = run.team.agree(codebook)
            run.report(summary(cells), cells.mass, {"codebook": codebook})

        for step in run.steps("lloyd", plan.passes):
            codebook = run.state["codebook"]
            cells = vectors.cells(codebook)
            reach = OVERSHOOT if step < plan.passes - 1 else 1.0
            codebook = run.state["codebook"] = codebook.lerp(cells.centroids(codebook), reach)
            run.report(summary(cells), cells.mass, {"codebook": codebook})

        for _ in run.steps("result"):
            run.state["codebook"], cells = repair(vectors, run.state["codebook"])
            run.report(summary(cells), cells.mass, {"codebook": run.state["codebook"]})
        return run.state["codebook"]


def repair(vectors: Vectors, codebook: Tensor) -> tuple[Tensor, kernels.Cells]:
    """Move unused codewords onto the worst-fitted vectors, until none is unused or all is exact.

    A moved codeword lies on a vector and so stays in use, which is why the loop ends.
    """
    cells = vectors.cells(codebook)
    for _ in range(len(codebook)):
        unused = (cells.mass == 0).nonzero().squeeze(1)
        if len(unused) == 0 or not cells.distortion.any():
            break
        farthest, distance = vectors.farthest(codebook)
        worst = distance.topk(min(len(unused), int((distance > 0).sum()))).indices
        codebook = codebook.index_put((unused[: len(worst)],), farthest[worst])
        cells = vectors.cells(codebook)

    # If the codewords' offsets from their centroids are all the distortion, each cell is one point.
    offsets = (cells.centroids(codebook.double()) - codebook).square().sum(1)
    if 0 < cells.distortion.sum() <= (1 + 1e-9) * (cells.mass @ offsets):
        codebook, _ = vectors.farthest(codebook)
        cells = vectors.cells(codebook)
    return codebook, cells


def relocate(batch: Batch, codebook: Tensor, random: torch.Generator, fixed: int = 0) -> Tensor:
    """Escape a local minimum: drop the codewords missed least, and split the cells that gain most.

    A dropped codeword merges into its nearest neighbour. That overstates the loss about twofold,
    since other neighbours take over part of its cell. The first `fixed` codewords stay.
    """
    if len(codebook) < 3:
        return codebook
    index, _ = kernels.search(batch.x, codebook)
    cells = kernels.sum_cells(batch.x, codebook, index, batch.weights)
    centroids = cells.centroids(codebook)
    cut = tree.split(*batch, index, centroids, random)
    codebook = torch.cat([codebook[:fixed], centroids[fixed:]])
    neighbour = two_nearest(codebook, codebook)[:, 1]
    loss = tree.merge_cost(codebook, codebook[neighbour], cells.mass, cells.mass[neighbour])

    loss, gain = loss / 2, cut.gain
    loss[:fixed], gain[:fixed] = torch.inf, 0
    dropped, divided = _pair_up(loss, gain, neighbour)
    codebook[dropped], codebook[divided] = cut.children[divided].unbind(1)
    return codebook


def _pair_up(loss: Tensor, gain: Tensor, neighbour: Tensor) -> tuple[list[int], list[int]]:
    """Match cheap losses with rich gains while it pays, touching no codeword twice."""
    losses, gains, neighbours = loss.tolist(), gain.tolist(), neighbour.tolist()
    taken: set[int] = set()
    dropped: list[int] = []
    divided: list[int] = []
    richest = (k for k in gain.argsort(descending=True, stable=True).tolist() if k not in taken)
    for k in loss.argsort(stable=True).tolist():
        if k in taken:
            continue
        taken |= {k, neighbours[k]}
        target = next(richest, None)
        if target is None or gains[target] <= losses[k]:
            break
        taken.add(target)
        dropped.append(k)
        divided.append(target)
    return dropped, divided
