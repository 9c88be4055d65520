"""A `cpvq` model: a codebook of classes for each block size, two context networks, and a filter."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vqtorch.codecs.cpvq import features, restoration
from vqtorch.codecs.cpvq.layout import SIDES, border_size
from vqtorch.errors import ModelError
from vqtorch.io.checkpoints import Checkpoint

PREDICTOR_BITS, TRANSFORM_BITS = 12, 14
MOST_CLASSES, MOST_LINES, MOST_STATES, MOST_SLOPES = 4096, 16, 64, 255
MOST_CHANNELS = 1024  # of the filter
LOGITS = 384  # rows of the tables that turn logits into odds, in sixteenths of a nat
ACTIVE = 511  # a hidden unit's ceiling
EXACT = 1 << 24  # float32 holds every sum below this


class Classes(NamedTuple):
    """Of one block size. A class treats M DCT coefficients, its head, apart from the rest."""

    predictors: Tensor  # int16 [K, B, M]: from the border to the head
    transforms: Tensor  # int16 [K, M, M]: a row for each of the head's principal axes
    orders: Tensor  # int16 [K, n²]: the DCT coefficients as they are coded, the head first
    scales: Tensor  # uint8 [K, n²]: of what is coded there, as 4·log₂ of 64ths of a grey level
    cosines: Tensor  # int16 [n, n]: the DCT

    def take(self, rows: Tensor | slice) -> "Classes":
        return Classes._make([*(tensor[rows] for tensor in self[:-1]), self.cosines])

    @property
    def lines(self) -> int:
        """Of the border; 0 if no number fits."""
        sizes = [border_size(len(self.cosines), lines) for lines in range(MOST_LINES + 1)]
        return sizes.index(self.predictors.shape[1]) if self.predictors.shape[1] in sizes else 0


class Network(NamedTuple):
    """Each feature picks a row of `embeddings`. Their sum, clamped, is the hidden layer."""

    embeddings: np.ndarray  # [rows, H], in 64ths
    weights: np.ndarray  # [outputs, H], in 128ths
    biases: np.ndarray  # [outputs], in 8192ths


class Book(NamedTuple):
    """`Classes` for compiled loops."""

    predictors: np.ndarray
    transforms: np.ndarray
    orders: np.ndarray
    scales: np.ndarray
    cosines: np.ndarray  # float64
    lines: int
    first: int  # classes are numbered through all the sizes


class Tables(NamedTuple):
    """The model for compiled loops."""

    books: tuple[Book, ...]
    blocks: Network  # outputs: each class, a split at each level, each slope
    coefficients: Network
    classes: int
    slopes: np.ndarray
    transitions: np.ndarray  # [states, 2]: the trellis, by the parity of an index
    sigmoid: np.ndarray
    exponential: np.ndarray
    paces: np.ndarray  # shifts: how slowly the biases of bits and of symbols adapt


@dataclass(frozen=True, eq=False)
class Model:
    tensors: dict[str, Tensor]
    source: "Model | None" = None  # that it was moved from: its tables need not be read back

    @classmethod
    def load(cls, checkpoint: Checkpoint) -> "Model":
        classes = sum(_check_classes(checkpoint, side) for side in SIDES)
        slopes = checkpoint.tensor("slopes", torch.int16, None)
        transitions = checkpoint.tensor("transitions", torch.uint8, None, 2)
        sigmoid, exponential = (
            checkpoint.tensor(name, torch.int32, LOGITS) for name in ("sigmoid", "exponential")
        )
        _require(len(slopes) <= MOST_SLOPES and slopes[0] == 0 and _within(slopes, -1024, 1024))
        _require(transitions.max() < len(transitions) <= MOST_STATES)
        _require(_within(torch.cat([sigmoid, exponential]), 1, (1 << 16) - 1))
        _require(_within(checkpoint.tensor("paces", torch.uint8, 2), 1, 31))
        for name, (rows, outputs) in features.shapes(classes, len(slopes)).items():
            width = checkpoint.tensor(f"{name}/embeddings", torch.int16, rows, None).shape[1]
            weights = checkpoint.tensor(f"{name}/weights", torch.int16, outputs, width)
            checkpoint.tensor(f"{name}/biases", torch.int32, outputs)
            _require(width % 16 == 0 and ACTIVE * weights.long().abs().sum(1).max() < EXACT)
        _check_filter(checkpoint)
        _require(not any(t.is_floating_point() or t.ndim > 4 for t in checkpoint.tensors.values()))
        return cls(checkpoint.tensors)

    def to(self, device: torch.device) -> "Model":
        return Model({name: tensor.to(device) for name, tensor in self.tensors.items()}, self)

    @property
    def device(self) -> torch.device:
        return self.tensors["slopes"].device

    @cached_property
    def classes(self) -> list[Classes]:
        return [
            Classes(*(self.tensors[f"{side}/{name}"] for name in Classes._fields)) for side in SIDES
        ]

    @cached_property
    def layers(self) -> list[restoration.Layer]:
        return [
            (self.tensors[f"filter/{n}/weights"], self.tensors[f"filter/{n}/biases"], shift)
            for n, shift in enumerate(self.tensors["filter/shifts"].tolist())
        ]

    @cached_property
    def tables(self) -> Tables:
        if self.source is not None:
            return self.source.tables
        arrays = {name: tensor.cpu().contiguous().numpy() for name, tensor in self.tensors.items()}
        books, first = [], 0
        for side, classes in zip(SIDES, self.classes, strict=True):
            *tables, cosines = (arrays[f"{side}/{name}"] for name in Classes._fields)
            books.append(Book._make([*tables, 1.0 * cosines, classes.lines, first]))
            first += len(classes.orders)
        blocks, coefficients = (
            Network(
                arrays[f"{name}/embeddings"].astype(np.float32),
                arrays[f"{name}/weights"].astype(np.float32),
                arrays[f"{name}/biases"].astype(np.int64),
            )
            for name in ("blocks", "coefficients")
        )
        small = (arrays[name].astype(np.int64) for name in Tables._fields[4:])
        return Tables(tuple(books), blocks, coefficients, first, *small)


def _require(condition: object) -> None:
    if not condition:
        raise ModelError("damaged: its tables are not valid")


def _within(tensor: Tensor, low: int, high: int) -> bool:
    return low <= int(tensor.min()) and int(tensor.max()) <= high


def _check_classes(checkpoint: Checkpoint, side: int) -> int:
    predictors = checkpoint.tensor(f"{side}/predictors", torch.int16, None, None, None)
    count, _, head = predictors.shape
    classes = Classes(
        predictors,
        checkpoint.tensor(f"{side}/transforms", torch.int16, count, head, head),
        checkpoint.tensor(f"{side}/orders", torch.int16, count, side**2),
        checkpoint.tensor(f"{side}/scales", torch.uint8, count, side**2),
        checkpoint.tensor(f"{side}/cosines", torch.int16, side, side),
    )
    _require(count <= MOST_CLASSES and classes.lines and head % 16 == 0 and head <= side**2)
    _require((classes.orders.sort(1).values == torch.arange(side**2)).all())
    return count


def _check_filter(checkpoint: Checkpoint) -> None:
    shifts = checkpoint.tensor("filter/shifts", torch.uint8, None)
    sizes = [len(checkpoint.tensor(f"filter/{n}/biases", torch.int32, None)) for n in (0, 1)]
    _require(len(shifts) in range(4, 65, 2) and _within(shifts, 2, 24))
    _require(all(size % 16 == 0 and size <= MOST_CHANNELS for size in sizes))
    shapes = restoration.shapes(sizes[0], sizes[1], len(shifts) // 2 - 2)
    for n, (inputs, outputs, side) in enumerate(shapes):
        weights = checkpoint.tensor(f"filter/{n}/weights", torch.int16, outputs, inputs, side, side)
        biases = checkpoint.tensor(f"filter/{n}/biases", torch.int32, outputs)
        most = restoration.LIMIT * weights.long().abs().sum((1, 2, 3)) + biases.long().abs()
        _require(most.max() < EXACT)
