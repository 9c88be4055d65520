"""Training vectors, checked: a tensor or a stream of batches, whole or one process's shard."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vqtorch import kernels
from vqtorch.errors import Error
from vqtorch.training import Team

Data = Tensor | np.ndarray | Iterable[Any]


def as_numbers(value: Any, name: str, inspect: bool = True) -> Tensor:
    """A float32 or float64 tensor, whichever holds the values of `value`.

    To `inspect` them for NaN is to wait for the device.
    """
    if not isinstance(value, Tensor):
        value = _from_array(value, name)
    if value.is_complex():
        raise Error(f"{name} must hold real numbers, not {value.dtype}")
    wide = value.dtype.itemsize >= 4 and value.dtype != torch.float32
    numbers = value.detach().to(torch.float64 if wide else torch.float32)
    if inspect and not finite(numbers):
        raise Error(f"{name} holds NaN or infinite values")
    return numbers


def _from_array(value: Any, name: str) -> Tensor:
    """Whatever NumPy takes for an array of numbers, such as a DataFrame or a list of rows."""
    if not (hasattr(value, "__array__") or isinstance(value, list | tuple)):
        raise Error(f"{name} must be a real tensor or NumPy array, not {type(value).__name__}")
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            return torch.stack(list(value))
        array = np.asarray(value)
        if array.dtype == object:  # as a DataFrame's is, if its columns have unlike types
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise Error(f"{name} must hold only numbers, in rows of one length ({cause})") from error
    if array.dtype.kind not in "biuf":
        raise Error(f"{name} must hold real numbers, not {array.dtype}")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def _is_one_array(value: Any, axes: int) -> bool:
    """Whether `value` is all of the data, with so many axes, and not a series of batches."""
    if isinstance(value, list | tuple):
        return bool(value) and _axes(value) <= axes
    return hasattr(value, "__array__")


def _axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + _axes(value[0]) if value else 1
    return len(getattr(value, "shape", ()))


def finite(numbers: Tensor) -> bool:
    if numbers.is_cpu:  # NumPy leaves torch's threads asleep; woken, they would spin beside ours
        return bool(np.isfinite(numbers.numpy()).all())
    return bool(numbers.isfinite().all())


def as_vectors(value: Any, name: str, dims: int | None = None, inspect: bool = True) -> Tensor:
    """`as_numbers`, of shape [N, D]."""
    x = as_numbers(value, name, inspect)
    if x.ndim != 2 or x.shape[1] == 0 or dims not in (None, x.shape[1]):
        raise Error(f"{name} must have shape [N, {dims or 'D'}], not {list(x.shape)}")
    return x


class Batch(NamedTuple):
    x: Tensor  # [N, D]
    weights: Tensor | None  # [N], positive

    def take(self, rows: Tensor | slice) -> "Batch":
        return Batch(self.x[rows], None if self.weights is None else self.weights[rows])


def _checked(x: Any, weights: Any, dims: int | None, inspect: bool) -> Batch:
    """If inspected, vectors of weight 0 are dropped."""
    if isinstance(x, list | tuple) and len(x) == 1 and not _is_one_array(x, 2):
        x = x[0]  # as a DataLoader wraps a TensorDataset's
    x = as_vectors(x, "x", dims, inspect)
    if weights is None:
        return Batch(x, None)
    weights = as_numbers(weights, "weights", inspect).to(x.device)
    if weights.shape != (len(x),):
        raise Error(f"weights must have shape [{len(x)}], not {list(weights.shape)}")
    if not inspect:
        return Batch(x, weights)
    if (weights < 0).any():
        raise Error("weights must not be negative")
    return Batch(x, weights).take(weights > 0)


class Vectors:
    """A training set that can be read many times. Sums are over the shards of the whole team."""

    def __init__(self, x: Data, weights: Data | None = None, team: Team | None = None) -> None:
        self.team = team or Team()
        self.count = 0  # over all shards; known once `sample` has run
        self._whole = _checked(x, weights, None, True) if _is_one_array(x, 2) else None
        self._x, self._weights = x, weights
        if self._whole is None:
            if not isinstance(x, Iterable):
                raise Error(f"x must be a tensor or batches of them, not {type(x).__name__}")
            if _is_one_array(weights, 1):
                raise Error("x comes in batches, so weights must come in the same batches")
            if isinstance(x, Iterator) or isinstance(weights, Iterator):
                raise Error("an iterator can be read only once: pass a list or a DataLoader")

    def batches(self, inspect: bool = True) -> Iterator[Batch]:
        if self._whole is not None:
            yield self._whole
            return
        dims = None
        weighted = self._weights is not None
        for x, weights in zip_longest(self._x, () if self._weights is None else self._weights):
            if weighted and (x is None or weights is None):
                raise Error("x and weights must have the same number of batches")
            batch = _checked(x, weights, dims, inspect)
            dims = batch.x.shape[1]
            yield batch

    def sample(self, size: int, random: torch.Generator) -> Batch:
        """At most `size` vectors, uniformly drawn and shuffled; the same in every process."""
        if self._whole is not None:
            kept, seen = self._whole, len(self._whole.x)
        else:
            kept, seen = _reservoir(self.batches(), size, random)
        self.count = int(self.team.sum(torch.tensor(seen, device=kept.x.device)))
        if self.count == 0:
            raise Error("x is empty: there is no vector of positive weight to train on")

        share = -(-size * seen // self.count)
        kept = kept.take(torch.randperm(len(kept.x), generator=random)[:share].to(kept.x.device))
        if self.team.size == 1:
            return kept
        weights = None if kept.weights is None else self.team.concatenate(kept.weights)
        joined = Batch(self.team.concatenate(kept.x), weights)
        return joined.take(
            self.team.agree(torch.randperm(len(joined.x), generator=random).to(kept.x.device))
        )

    def cells(self, codebook: Tensor) -> kernels.Cells:
        """One pass: the statistics of the nearest-neighbour partition."""
        totals = self.team.sum(self.local_totals(codebook))
        if not finite(totals):
            raise Error("x or weights hold NaN or infinite values")
        return kernels.Cells(totals)

    def local_totals(self, codebook: Tensor) -> Tensor:
        """This shard's part of `cells`. It only queues work, so loading overlaps the search."""
        totals = codebook.new_zeros(len(codebook), codebook.shape[1] + 2, dtype=torch.float64)
        for x, weights in self.batches(inspect=False):
            totals = totals + kernels.search_and_sum(x, codebook, weights).totals
        return totals

    def farthest(self, codebook: Tensor) -> tuple[Tensor, Tensor]:
        """One pass: each cell's worst-fitted vector [K, D], and its squared distance [K]."""
        size = len(codebook)
        vectors, reach = codebook, codebook.new_zeros(size, dtype=torch.float64)
        cells = torch.arange(size, device=codebook.device)
        for x, _ in self.batches():
            index, distance = kernels.search(x, codebook)
            rows, reach = _greatest(torch.cat([cells, index]), torch.cat([reach, distance]), size)
            if len(x):
                found = x[(rows - size).clamp_min(0)].to(vectors.dtype)
                vectors = torch.where((rows >= size)[:, None], found, vectors)
        rows, reach = _greatest(cells.repeat(self.team.size), self.team.concatenate(reach), size)
        return self.team.concatenate(vectors)[rows], reach


def _greatest(index: Tensor, values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For each of `size` cells, none empty, the first row of greatest value, and that value."""
    most = values.new_zeros(size).scatter_reduce(0, index, values, "amax")
    rows = torch.arange(len(index), device=index.device).where(values == most[index], len(index))
    return rows.new_full((size,), len(index)).scatter_reduce(0, index, rows, "amin"), most


class Reservoir:
    """A uniform sample of the rows that it is given (Vitter's algorithm R, a batch at a time)."""

    def __init__(self, size: int, random: torch.Generator) -> None:
        self.size, self.random, self.seen = size, random, 0
        self._stores: list[Tensor] = []

    def add(self, *columns: Tensor) -> None:
        """Tensors with a row for each item."""
        count, device = len(columns[0]), columns[0].device
        self._stores = self._stores or [c.new_empty(self.size, *c.shape[1:]) for c in columns]
        position = torch.arange(self.seen, self.seen + count)
        chance = torch.rand(count, generator=self.random, dtype=torch.float64)
        slots = position.where(position < self.size, (chance * (position + 1)).long())
        rows = (slots < self.size).nonzero().squeeze(1)
        slots, order = slots[rows].sort(stable=True)
        last = slots.diff(append=slots.new_full((1,), self.size)) > 0  # of rows that drew one slot
        slots, rows = slots[last].to(device), rows[order][last].to(device)
        for kept, new in zip(self._stores, columns, strict=True):
            kept[slots] = new[rows].to(kept.dtype)
        self.seen += count

    @property
    def columns(self) -> list[Tensor]:
        return [store[: self.seen] for store in self._stores]


def _reservoir(batches: Iterable[Batch], size: int, random: torch.Generator) -> tuple[Batch, int]:
    """A uniform sample of a stream, and its length."""
    reservoir = Reservoir(size, random)
    for batch in batches:
        reservoir.add(*(column for column in batch if column is not None))
    if not reservoir.columns:
        raise Error("x is empty: it gave no batch to train on")
    x, *weights = reservoir.columns
    return Batch(x, weights[0] if weights else None), reservoir.seen


def rebatch(parts: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    """The rows of `parts` in order, in batches of `size`; the last may be shorter."""
    waiting: list[Tensor] = []
    room = size
    for part in parts:
        while len(part) >= room:
            yield torch.cat([*waiting, part[:room]])
            waiting, part, room = [], part[room:], size
        waiting.append(part)
        room -= len(part)
    if room < size:
        yield torch.cat(waiting)
