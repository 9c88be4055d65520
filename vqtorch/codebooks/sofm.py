"""Self-organizing feature maps: Kohonen, "The Self-Organizing Map".

The gain and the neighbourhood follow Lee and Kim, "Image VQ Using Two-Stage Self-Organizing Feature
Map in the Transform Domain", whose equation numbers these are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vqtorch import checks, kernels
from vqtorch.boundary import public
from vqtorch.codebooks.lbg import repair
from vqtorch.codebooks.quantizer import Quantizer, summary, two_nearest
from vqtorch.codebooks.relocation import separate
from vqtorch.codebooks.vectors import Batch, Vectors
from vqtorch.errors import Error
from vqtorch.training import Run

ROUNDS = 10  # progress reports while a map is being ordered
SAMPLE = 512  # vectors for each node that effort 1 keeps of a stream; each effort doubles it
WORTH_DISORDER = 0.8  # of the distortion, or less: what moving nodes across the map must leave
RESEATING_SWEEPS = 3
LOOSE_RADIUS = 0.5  # from here on a map is for looking at, and its nodes may lie between the data
PROBES = 2048  # vectors on which the reported topographic error is measured


@dataclass(frozen=True)
class Lattice:
    """The nodes of a map, numbered row by row. A ring is one row whose ends meet."""

    rows: int
    columns: int
    ring: bool = False
    gaussian: bool = False

    @classmethod
    def of_bits(cls, bits: int) -> "Lattice":
        """The squarest rectangle of 2^bits nodes."""
        return cls(1 << bits // 2, 1 << (bits + 1) // 2)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def _apart(self, a: Tensor, b: Tensor) -> Tensor:
        gap = (a - b).abs()
        return gap.minimum(self.columns - gap) if self.ring else gap

    def topographic_error(self, x: Tensor, codebook: Tensor) -> float:
        """The share of vectors whose two nearest nodes do not touch, at a side or a corner."""
        if self.size == 1:
            return 0.0
        pair = two_nearest(x, codebook).T
        rows, columns = pair // self.columns, pair % self.columns
        steps = self._apart(*columns).maximum((rows[0] - rows[1]).abs())
        return float((steps > 1).double().mean())

    def spread(self, values: Tensor, radius: float) -> Tensor:
        """Sum `values` [..., K, C] over each node's neighbourhood.

        In the paper a node's weight falls inversely with its distance along each side; here a
        fractional radius gives the outermost nodes that fraction of their weight. A Gaussian
        neighbourhood has the radius as its σ.
        """
        if radius == 0:
            return values

        def weights(nodes: int) -> Tensor:
            place = torch.arange(nodes, device=values.device, dtype=values.dtype)
            gap = self._apart(place[:, None], place)
            if self.gaussian:
                return torch.exp(-0.5 * (gap / radius) ** 2)
            return (radius + 1 - gap).clamp(0, 1) / (1 + gap)

        grid = weights(self.columns) @ values.unflatten(-2, (self.rows, self.columns))
        return (weights(self.rows) @ grid.flatten(-2)).view(values.shape)

    def schedule(self, steps: int, final_radius: float = 0.0) -> Iterator[tuple[float, float]]:
        """The gain (Eq. 2) and the radius (Eq. 3) for each of `steps` batches.

        The neighbourhood starts at two thirds of the longer side. The paper's t is scaled so that
        it has shrunk to the winner alone when four fifths of the batches are done.
        """
        width = max(2 / 3 * max(self.rows, self.columns), 2)
        end = 500 * math.log(width) / 0.8
        for step in range(steps):
            t = end * step / steps
            yield 0.1 * math.exp(-t / 1000), max((width * math.exp(-t / 500) - 1) / 2, final_radius)

    def update(self, codebook: Tensor, cells: kernels.Cells, gain: float, radius: float) -> Tensor:
        """Kohonen's update for a whole batch, on a map [K, D] or a bank of them [B, K, D].

        A node that is pulled n times with gain g has gone 1 - (1 - g)^n of the way to the mean of
        what pulled it. Gain 1 is the batch map, and with radius 0 a Lloyd step.
        """
        pulled = kernels.Cells(self.spread(cells.totals, radius))
        way = 1 - (1 - gain) ** pulled.mass.unsqueeze(-1)
        return codebook.lerp(pulled.centroids(codebook), way.to(codebook.dtype))

    def reseat(self, codebook: Tensor, strays: Tensor) -> Tensor:
        """Swap each of the nodes `strays` with whichever brings neighbours nearest, if any does."""
        nodes, order = codebook.double() - codebook.mean(0), torch.arange(self.size).to(strays)

        def around(values: Tensor) -> Tensor:
            return self.spread(values, 1) - values

        pulls = around(nodes.new_ones(self.size, 1)).squeeze(1)
        for here in strays.tolist() * RESEATING_SWEEPS:
            # What each swap adds to the weighted squared distances between neighbours.
            energy, sums, gaps = nodes.square().sum(1), around(nodes), nodes - nodes[here]
            change = (pulls[here] - pulls) * (energy - energy[here])
            change += 2 * (gaps * (sums - sums[here])).sum(1)
            touching = around((torch.arange(self.size).to(strays) == here).double()[:, None])
            change += 2 * touching.squeeze(1) * gaps.square().sum(1)
            there = int(change.argmin())
            for values in (nodes, order):
                values[[here, there]] = values[[there, here]]
        return codebook[order]


class SOFM(Quantizer):
    """A codebook whose neighbouring nodes hold similar codewords.

    `shape` is `(rows, columns)` for a rectangular map, or a number of nodes for a ring. The map is
    ordered by batched Kohonen updates on a sample, then settles in passes over all the vectors.

    The `neighbourhood`, "gaussian" or the paper's "inverse", shrinks to `final_radius`: the larger
    that is, the smoother the map and the looser its fit. Below 0.5 the map is taken for a
    quantizer, and no node is left unused. `effort`, from 1 to 5, sets the number of updates.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        *,
        neighbourhood: str = "gaussian",
        final_radius: float = 0.35,
        effort: int = 2,
        seed: int = 0,
    ) -> None:
        super().__init__(effort, seed)
        sides = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if len(sides) not in (1, 2):
            raise Error(f"shape must be a number of nodes or (rows, columns), not {shape!r}")
        checks.one_of(neighbourhood, "neighbourhood", ("gaussian", "inverse"))
        self.shape: tuple[int, ...] = tuple(
            checks.whole_number(n, "a side of the map") for n in sides
        )
        self.final_radius: float = checks.number(final_radius, "final_radius", 0, 10**6)
        rows, columns = (1, *self.shape)[-2:]
        ring, gaussian = len(sides) == 1, neighbourhood == "gaussian"
        self._lattice: Lattice = Lattice(rows, columns, ring, gaussian)

    @public
    def topographic_error(self, x: Tensor) -> float:
        """The share of the vectors `x` [N, D] whose two nearest nodes are not neighbours."""
        return self._lattice.topographic_error(*self._measured(x))

    def _design(self, vectors: Vectors, run: Run) -> Tensor:
        lattice, scale = self._lattice, 2 ** (self.effort - 1)
        batch, steps = max(16 * lattice.size, 2048), 3 * scale
        held, vectors = self._read(vectors, SAMPLE * scale * lattice.size, lattice.size, run)
        sample = held.draw(batch * min(8 * scale, 64), run.random("ordering"))
        schedule = list(lattice.schedule(ROUNDS * steps, self.final_radius))

        def report(codebook: Tensor, cells: kernels.Cells) -> None:
            run.state["codebook"] = run.team.agree(codebook)
            scalars = summary(cells)
            if run.callback:
                probes = sample.x[:PROBES]
                scalars["topographic_error"] = lattice.topographic_error(probes, codebook)
            run.report(scalars, cells.mass, {"map": codebook.view(*self.shape, -1)})

        first = sample.x[torch.arange(lattice.size, device=sample.x.device) % len(sample.x)]
        mean_weight = 1.0 if sample.weights is None else sample.weights.mean()
        for lap in run.steps("ordering", ROUNDS):
            codebook = run.state.get("codebook", first)
            for step in range(lap * steps, (lap + 1) * steps):
                start = step % max(1, len(sample.x) // batch) * batch
                x, weights = sample.take(slice(start, start + batch))
                cells = kernels.search_and_sum(x, codebook, weights)
                # A set smaller than a batch counts as repeated until it fills one.
                pulls = kernels.Cells(cells.totals * (batch / len(x) / mean_weight))
                codebook = lattice.update(codebook, pulls, *schedule[step])
            report(codebook, cells)

        for _ in run.steps("separation", int(self.final_radius < LOOSE_RADIUS)):
            seen, random = sample.take(slice(2 * batch)), run.random("separation")
            report(*_separated(lattice, run.state["codebook"], seen, random))

        for _ in run.steps("settling", 1 + scale):
            cells = vectors.cells(kernels.Searcher(run.state["codebook"]))
            report(lattice.update(run.state["codebook"], cells, 1.0, self.final_radius), cells)

        for _ in run.steps("result"):
            codebook = run.state["codebook"]
            if self.final_radius < LOOSE_RADIUS:
                report(*repair(vectors, kernels.Searcher(codebook)))
            else:
                report(codebook, vectors.cells(kernels.Searcher(codebook)))
        return run.state["codebook"]


def _separated(
    lattice: Lattice, ordered: Tensor, batch: Batch, random: torch.Generator
) -> tuple[Tensor, kernels.Cells]:
    """The map with a node for each cluster, where that is worth some of its order; and its cells.

    Ordering pulls nodes together, and well-separated clusters then keep them so.
    """
    book = kernels.Searcher(ordered)
    before = book.search_and_sum(*batch)
    book = separate(batch, book, random)
    if book.search_and_sum(*batch).distortion.sum() >= WORTH_DISORDER * before.distortion.sum():
        return ordered, before
    codebook = lattice.reseat(book.codebook, (book.codebook != ordered).any(1).nonzero().squeeze(1))
    return codebook, book.moved(codebook).search_and_sum(*batch)
