"""Nearest-codeword search, and what `LBG` and `SOFM` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from vqtorch import checks, kernels
from vqtorch.boundary import public
from vqtorch.codebooks.vectors import Batch, Data, Vectors, as_vectors, finite
from vqtorch.errors import Error
from vqtorch.training import Callback, Run, Team


@public
def nearest(x: Tensor, codebook: Tensor) -> Tensor:
    """The index of each vector's nearest codeword: [N, D], [K, D] -> int64 [N].

    Exact, as brute force in float64 is, with ties going to the lowest index. The N×K matrix of
    distances is never formed. The work happens on the device of `x`.
    """
    index, distance = kernels.search(*_matched(x, codebook, inspect=False))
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
    codebook = as_vectors(codebook, "codebook")
    if len(codebook) == 0:
        raise Error("codebook is empty")
    x = as_vectors(x, "x", codebook.shape[1], inspect)
    return x, codebook.to(x.device)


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

        Vectors are a tensor, an array, a DataFrame or a list of rows.
        `weights` [N] (or batches of them) say how much each vector counts. `callback` gets a
        `Progress` after each step, whose `state` may later be passed as `resume`. With a
        torch.distributed `group`, each process passes its own shard and all get the same codebook.
        """
        run = Run(self.seed, callback, resume, Team(group))
        settings = {name: value for name, value in vars(self).items() if name != "_codebook"}
        run.identify("settings", settings)
        self._codebook = self._design(Vectors(x, weights, run.team), run)
        return self

    @abstractmethod
    def _design(self, vectors: Vectors, run: Run) -> Tensor:
        """The codebook, as part of a run that the caller has set up."""

    def _sample(self, vectors: Vectors, size: int, run: Run) -> Batch:
        sample = vectors.sample(size, run.random("sample"))
        run.identify("vectors", (sample.x.shape[1], sample.x.dtype))
        run.to(sample.x.device)
        run.state["sampled"] = torch.tensor([len(sample.x), vectors.count])
        return sample

    def predict(self, x: Tensor) -> Tensor:
        """The index of each vector's codeword: [N, D] -> int64 [N]."""
        return nearest(x, self.codebook)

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
