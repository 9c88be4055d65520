"""A `cpvq` model: a codebook of classes for each block size, two context networks and a filter.

Compiled loops check no bounds, so `Model.load` refuses whatever could lead one astray. Stored
tensors keep their released names: `slopes` are the values of α, and `paces` the adaptation rates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vqtorch.bitstream.ranges import CERTAIN
from vqtorch.codecs.cpvq.format import constants, context_model
from vqtorch.codecs.cpvq.format.geometry import SIDES, reference_count
from vqtorch.codecs.cpvq.format.post_filter import reference
from vqtorch.codecs.cpvq.format.post_filter.constants import MAX_ACTIVATION
from vqtorch.codecs.cpvq.format.quantization import scan_bands
from vqtorch.codecs.cpvq.format.tables import ClassTables, Network, Tables
from vqtorch.errors import ModelError
from vqtorch.io.checkpoints import Checkpoint
from vqtorch.jit.simd import LANES


class Classes(NamedTuple):
    """The K classes of n×n blocks. A class is a mode: a predictor, a transform and a scan order.

    `orders` ranks the DCT coefficients, the class's strongest first. The first M are predicted from
    B reference samples, and their residual goes through the KLT. So at a scan position i < M, the
    level that is coded is KLT coefficient i. From M on, it is DCT coefficient `orders[i]` itself.
    """

    predictors: Tensor  # int16 [K, B, M]
    transforms: Tensor  # int16 [K, M, M]: the KLT, with a row for each basis vector
    orders: Tensor  # int16 [K, n²]: DCT coefficients, as u·n + v
    scales: Tensor  # uint8 [K, n²]: by scan position, 4·log₂ of the expected magnitude in 64ths
    cosines: Tensor  # int16 [n, n]: the DCT, which all the classes share

    def take(self, rows: Tensor | slice) -> "Classes":
        return Classes._make([*(tensor[rows] for tensor in self[:-1]), self.cosines])

    def as_tables(self, first: int) -> ClassTables:
        """`first` is the number of the first of them."""
        orders, transforms = _array(self.orders), _array(self.transforms)
        return ClassTables(
            predictors=_array(self.predictors),
            transforms=transforms,
            orders=orders,
            bands=scan_bands(orders, transforms, len(self.cosines)),
            scales=_array(self.scales),
            cosines=_array(self.cosines).astype(np.float64),
            lines=self.lines,
            first=first,
        )

    @property
    def lines(self) -> int:
        """Of reference samples; 0 if no number fits the predictors."""
        side, count = len(self.cosines), self.predictors.shape[1]
        possible = range(1, constants.MAX_REFERENCE_LINES + 1)
        return next((lines for lines in possible if reference_count(side, lines) == count), 0)


@dataclass(frozen=True, eq=False)
class Model:
    tensors: dict[str, Tensor]
    source: "Model | None" = None  # the model before `to`, whose tables on the CPU are reused

    @classmethod
    def load(cls, checkpoint: Checkpoint) -> "Model":
        class_count = sum(_check_classes(checkpoint, side) for side in SIDES)
        alpha_count = _check_alphas(checkpoint)
        _check_entropy_tables(checkpoint)
        for name, shape in context_model.network_shapes(class_count, alpha_count).items():
            _check_network(checkpoint, name, shape)
        _check_filter(checkpoint)
        for tensor in checkpoint.tensors.values():
            _require(not tensor.is_floating_point() and tensor.ndim <= 4, "tensors")
        return cls(checkpoint.tensors)

    def to(self, device: torch.device) -> "Model":
        return Model({name: tensor.to(device) for name, tensor in self.tensors.items()}, self)

    @property
    def device(self) -> torch.device:
        return self.alphas.device

    @property
    def alphas(self) -> Tensor:
        return self.tensors["slopes"]

    @cached_property
    def classes(self) -> list[Classes]:
        """By size index."""
        return [
            Classes(*(self.tensors[f"{side}/{name}"] for name in Classes._fields)) for side in SIDES
        ]

    @cached_property
    def filter_layers(self) -> list[reference.Layer]:
        return [
            reference.Layer(
                self.tensors[f"filter/{n}/weights"], self.tensors[f"filter/{n}/biases"], shift
            )
            for n, shift in enumerate(self.tensors["filter/shifts"].tolist())
        ]

    @cached_property
    def tables(self) -> Tables:
        if self.source is not None:
            return self.source.tables
        class_tables = []
        first = 0
        for classes in self.classes:
            class_tables.append(classes.as_tables(first))
            first += len(classes.orders)
        bin_adaptation, symbol_adaptation = self.tensors["paces"].tolist()
        return Tables(
            classes=tuple(class_tables),
            class_count=first,
            block_network=self._network("blocks"),
            coefficient_network=self._network("coefficients"),
            alphas=_array(self.alphas).astype(np.int64),
            transitions=_array(self.tensors["transitions"]).astype(np.int64),
            sigmoid=_array(self.tensors["sigmoid"]).astype(np.int64),
            exponential=_array(self.tensors["exponential"]).astype(np.int64),
            bin_adaptation=bin_adaptation,
            symbol_adaptation=symbol_adaptation,
        )

    def _network(self, name: str) -> Network:
        return Network(
            embeddings=_array(self.tensors[f"{name}/embeddings"]).astype(np.float32),
            weights=_array(self.tensors[f"{name}/weights"]).astype(np.float32),
            biases=_array(self.tensors[f"{name}/biases"]).astype(np.int64),
        )


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ModelError(f"damaged: its {what} are not valid")


def _within(tensor: Tensor, low: int, high: int) -> bool:
    return low <= int(tensor.min()) and int(tensor.max()) <= high


def _check_classes(checkpoint: Checkpoint, side: int) -> int:
    """Returns how many there are."""
    predictors = checkpoint.tensor(f"{side}/predictors", torch.int16, None, None, None)
    count, _, klt_size = predictors.shape
    classes = Classes(
        predictors,
        checkpoint.tensor(f"{side}/transforms", torch.int16, count, klt_size, klt_size),
        checkpoint.tensor(f"{side}/orders", torch.int16, count, side**2),
        checkpoint.tensor(f"{side}/scales", torch.uint8, count, side**2),
        checkpoint.tensor(f"{side}/cosines", torch.int16, side, side),
    )
    _require(count <= constants.MAX_CLASSES and classes.lines > 0, f"{side}×{side} classes")
    _require(klt_size % LANES == 0 and klt_size <= side**2, f"{side}×{side} classes")
    is_permutation = classes.orders.sort(1).values == torch.arange(side**2)
    _require(is_permutation.all(), f"{side}×{side} scan orders")
    return count


def _check_alphas(checkpoint: Checkpoint) -> int:
    """Returns how many there are."""
    alphas = checkpoint.tensor("slopes", torch.int16, None)
    _require(len(alphas) <= constants.MAX_ALPHAS and alphas[0] == 0, "values of α")
    _require(_within(alphas, -constants.MAX_ALPHA, constants.MAX_ALPHA), "values of α")
    return len(alphas)


def _check_entropy_tables(checkpoint: Checkpoint) -> None:
    transitions = checkpoint.tensor("transitions", torch.uint8, None, 2)
    _require(transitions.max() < len(transitions) <= constants.MAX_STATES, "entropy tables")
    for name in ("sigmoid", "exponential"):
        table = checkpoint.tensor(name, torch.int32, context_model.LOGIT_STEPS)
        _require(_within(table, 1, CERTAIN - 1), "entropy tables")
    rates = checkpoint.tensor("paces", torch.uint8, 2)
    _require(_within(rates, *constants.ADAPTATION_SHIFTS), "adaptation rates")


def _check_network(checkpoint: Checkpoint, name: str, shape: context_model.NetworkShape) -> None:
    width = checkpoint.tensor(f"{name}/embeddings", torch.int16, shape.rows, None).shape[1]
    weights = checkpoint.tensor(f"{name}/weights", torch.int16, shape.outputs, width)
    checkpoint.tensor(f"{name}/biases", torch.int32, shape.outputs)
    largest_sum = context_model.HIDDEN_CEILING * weights.long().abs().sum(1).max()
    _require(width % LANES == 0 and largest_sum < constants.EXACT, f"context weights for {name}")


def _check_filter(checkpoint: Checkpoint) -> None:
    shifts = checkpoint.tensor("filter/shifts", torch.uint8, None)
    features, width = (
        len(checkpoint.tensor(f"filter/{n}/biases", torch.int32, None)) for n in (0, 1)
    )
    _require(len(shifts) in range(4, constants.MAX_FILTER_LAYERS + 1, 2), "filter layers")
    _require(_within(shifts, *constants.FILTER_SHIFTS), "filter layers")
    for count in (features, width):
        _require(count % LANES == 0 and count <= constants.MAX_FILTER_CHANNELS, "filter layers")
    shapes = reference.layer_shapes(features, width, reference.depth_of(len(shifts)))
    for n, (inputs, outputs, side) in enumerate(shapes):
        weights = checkpoint.tensor(f"filter/{n}/weights", torch.int16, outputs, inputs, side, side)
        biases = checkpoint.tensor(f"filter/{n}/biases", torch.int32, outputs)
        largest_sums = MAX_ACTIVATION * weights.long().abs().sum((1, 2, 3)) + biases.long().abs()
        _require(largest_sums.max() < constants.EXACT, "filter layers")
