"""Nearest-codeword search, and what `LBG` and `SOFM` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from vqtorch import checks, kernels
from vqtorch.boundary import public
from vqtorch.codebooks.arrays import as_vectors, finite, widened
from vqtorch.codebooks.vectors import Data, Vectors
from vqtorch.errors import Error
from vqtorch.training import Callback, Run, Team

ONE_READ = 2  # up to this effort, a stream is read once, and a sample stands for it
LEAST_SAMPLE = 1 << 16
_FITTED = ("_codebook", "_book")


@public
def nearest(x: Tensor, codebook: Tensor) -> Tensor:
    """The index of each vector's nearest codeword: [N, D], [K, D] -> int64 [N].

    Exact, as brute force in float64 is, with ties going to the lowest index. The N×K matrix of
    distances is never formed. The work happens on the device of `x`.
    """
    x, codebook = _matched(x, codebook, inspect=False)
    return _nearest(x, kernels.Searcher(codebook))


def _nearest(x: Tensor, book: kernels.Searcher) -> Tensor:
    index, distance = book.search(x)
    if not finite(distance):  # a cheaper look than one at all of x
        raise Error("x holds NaN or infinite values, or ones too large to square")
    return index


def two_nearest(x: Tensor, codebook: Tensor) -> Tensor:
    """The nearest codeword and the next, up to rounding: [N, D], [K, D] -> [N, 2]."""
    origin = codebook.double().mean(0)
    centred = codebook - origin
    energy = centred.square().sum(1)
    return torch.cat(
        [
            torch.addmm(energy, chunk - origin, centred.T, alpha=-2).topk(2, largest=False).indices
            for chunk in x.split(max(1, (1 << 20) // len(codebook)))
        ]
    )


def _matched(x: Any, codebook: Any, inspect: bool = True) -> tuple[Tensor, Tensor]:
    codebook = widened(as_vectors(codebook, "codebook"))
    if len(codebook) == 0:
        raise Error("codebook is empty")
    x = as_vectors(x, "x", codebook.shape[1], inspect)
    return x, codebook.to(x.device)


def _same(a: Tensor, b: Tensor) -> bool:
    """By their values: a codebook can be changed in place in ways that leave no other trace."""
    if (a.device, a.dtype) != (b.device, b.dtype):
        return False
    return np.array_equal(a.numpy(), b.detach().numpy()) if a.is_cpu else torch.equal(a, b)


def summary(cells: kernels.Cells) -> dict[str, float]:
    """Distortion per component, entropy of the index in bits, and the share of codewords in use."""
    share = cells.mass / cells.mass.sum()
    figures = {
        "distortion": cells.distortion.sum() / cells.mass.sum() / cells.sums.shape[-1],
        "entropy": torch.special.entr(share).sum() * 1.4426950408889634,
        "usage": (share > 0).double().mean(),
    }
    return dict(zip(figures, torch.stack(list(figures.values())).tolist(), strict=True))


class Quantizer(ABC):
    """A vector quantizer that learns its codebook."""

    _book: kernels.Searcher | None = None  # a copy of the codebook, as `predict` laid it out

    def __init__(self, effort: int, seed: int) -> None:
        self.effort = checks.whole_number(effort, "effort", 1, 5)
        self.seed = checks.seed(seed)
        self._codebook: Tensor | None = None

    @property
    def codebook(self) -> Tensor:
        """[K, D], on the device of the training vectors."""
        if self._codebook is None:
            raise Error(f"this {type(self).__name__} has no codebook yet: call fit first")
        return self._codebook

    @public
    def fit(
        self,
        x: Data,
        weights: Data | None = None,
        *,
        callback: Callback | None = None,
        resume: Mapping[str, Tensor] | None = None,
        group: ProcessGroup | None = None,
    ) -> Self:
        """Learn the codebook from `x`: vectors [N, D], or a re-iterable of such batches.

        Vectors are a tensor, an array, a DataFrame or a list of rows. Of a batch `(x, label)`, the
        label is passed over. Efforts 1 and 2 read batches once, and train on a sample of them.

        `weights` [N] (or batches of them) say how much each vector counts. `callback` gets a
        `Progress` after each step, whose `state` may later be passed as `resume`. With a
        torch.distributed `group`, each process passes its own shard and all get the same codebook.
        """
        run = Run(self.seed, callback, resume, Team(group))
        settings = {name: value for name, value in vars(self).items() if name not in _FITTED}
        run.identify("settings", settings)
        self._codebook = self._design(Vectors(x, weights, run.team), run)
        return self

    @abstractmethod
    def _design(self, vectors: Vectors, run: Run) -> Tensor:
        """The codebook, as part of a run that the caller has set up."""

    def _read(
        self, vectors: Vectors, size: int, codewords: int, run: Run
    ) -> tuple[Vectors, Vectors]:
        """A sample of `size` in memory, and the vectors for the passes, which may be the same."""
        once = self.effort <= ONE_READ and vectors.whole is None
        size = max(size, LEAST_SAMPLE)
        sample = vectors.held(size, run.random("sample"), codewords if once else None)
        example = sample.draw(1, torch.Generator()).x
        run.identify("vectors", (example.shape[1], example.dtype))
        run.to(example.device)
        run.state["sampled"] = torch.tensor([vectors.sampled, vectors.count])
        return sample, sample if once else vectors

    @public
    def predict(self, x: Tensor) -> Tensor:
        """The index of each vector's codeword: [N, D] -> int64 [N]."""
        x, book = as_vectors(x, "x", self.codebook.shape[1], inspect=False), self._book
        if book is None or not _same(book.codebook, self.codebook.to(x.device)):
            book = self._book = kernels.Searcher(_matched(x, self.codebook, False)[1].clone())
        return _nearest(x, book)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_book"}

    @public
    def transform(self, x: Tensor) -> Tensor:
        """Each vector replaced by its codeword: [N, D] -> [N, D]."""
        index = self.predict(x)
        return self.codebook.to(index.device)[index]

    @public
    def quantization_error(self, x: Tensor) -> float:
        """The mean Euclidean distance from a vector of `x` [N, D] to its codeword."""
        return float(kernels.search(*self._measured(x))[1].sqrt().mean())

    def _measured(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x, codebook = _matched(x, self.codebook)
        if len(x) == 0:
            raise Error("x is empty")
        return x, codebook
