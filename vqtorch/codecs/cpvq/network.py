"""The filter in floats, to train it, and its conversion to integers and back."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional

from vqtorch.codecs.cpvq import restoration
from vqtorch.codecs.cpvq.layout import FRACTION, STEP_FRACTION
from vqtorch.codecs.cpvq.model import EXACT
from vqtorch.codecs.cpvq.restoration import CLIP, INPUTS, LIMIT, OUTPUTS, SEEN, UNIT, Layer
from vqtorch.codecs.cpvq.survey import Tile
from vqtorch.training import DrawingFrom
from vqtorch.transforms import blocks, dct

PATCH = 48  # at half resolution


class Network(nn.Module):
    """`restoration.reference`, with values in steps."""

    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__()
        *hidden, last = (
            nn.Conv2d(
                inputs, outputs, side, padding=side // 2, bias=OUTPUTS not in (inputs, outputs)
            )
            for inputs, outputs, side in restoration.shapes(features, width, depth)
        )
        self.layers, self.to_correction = nn.ModuleList(hidden), last
        with torch.no_grad():  # it starts as a mild shrinkage of DCT coefficients
            hidden[0].weight.mul_(0.2).add_(_cosines(features), alpha=0.5)
            last.weight.copy_(-0.3 * hidden[0].weight.transpose(0, 1).flip(2, 3))
            self._convolutions()[-2][1].add_(0.5)

    def forward(self, samples: Tensor, facts: Tensor) -> Tensor:
        first, mixing, *blocks, gating = self.layers
        features = first(samples)
        sizes = functional.hardtanh(features.abs(), -1, SEEN / UNIT)
        trunk = mixing(torch.cat([sizes, facts], 1)).relu_()
        for one, two in zip(blocks[::2], blocks[1::2], strict=True):
            trunk = (trunk + two(one(trunk).relu_())).relu_()
        noise = functional.hardtanh(features, -CLIP / UNIT, CLIP / UNIT)
        gated = noise * functional.hardtanh(gating(trunk), 0, SEEN / UNIT)
        return self.to_correction(gated) * (UNIT / CLIP / 4)

    def _convolutions(self) -> list[tuple[Tensor, Tensor]]:
        layers = [list(layer.parameters()) for layer in (*self.layers, self.to_correction)]
        return [
            (weights, bias[0] if bias else weights.new_zeros(len(weights)))
            for weights, *bias in layers
        ]

    def tensors(self) -> dict[str, Tensor]:
        """Each layer at the finest scale that keeps its sums exact."""
        tensors, shifts = {}, []
        for n, (weights, biases) in enumerate(self._convolutions()):
            weights, biases = weights.detach().double(), biases.detach().double()
            most = LIMIT * weights.abs().sum((1, 2, 3)) + UNIT * biases.abs()
            room = EXACT - LIMIT * weights[0].numel()  # for the rounding
            shifts.append(min(math.floor(math.log2(room / float(most.max().clamp_min(1)))), 14))
            tensors[f"filter/{n}/weights"] = (weights * 2 ** shifts[-1]).round().short()
            tensors[f"filter/{n}/biases"] = (biases * UNIT * 2 ** shifts[-1]).round().int()
        return tensors | {"filter/shifts": weights.new_tensor(shifts, dtype=torch.uint8)}

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> "Network":
        with DrawingFrom(torch.Generator()):
            network = cls(len(layers[0][0]), len(layers[1][0]), len(layers) // 2 - 2)
        for own, (weights, biases, shift) in zip(network._convolutions(), layers, strict=True):
            own[0].detach().copy_(weights / 2**shift)
            own[1].detach().copy_(biases / 2**shift / UNIT)
        return network.to(layers[0][0].device)


def _cosines(count: int) -> Tensor:
    """[count, 12, 3, 3]: DCT functions of small blocks, the lowest frequencies and luma first."""
    ranked = []
    for plane, (side, corner, late) in product(
        range(3), ((6, 0, 0), (4, 1, 0.08), (4, 0, 0.3), (2, 2, 0.2))
    ):
        for place, function in list(enumerate(dct.basis(side).view(-1, side, side)))[1:]:
            window = torch.zeros(3, 6, 6)
            window[plane, corner : corner + side, corner : corner + side] = function
            frequency = sum(divmod(place, side)) / side * (1 if side == 6 else 0.6)
            rank = frequency + late + 0.35 * (plane > 0)
            ranked.append((rank, functional.pixel_unshuffle(window, 2)))
    ranked.sort(key=lambda item: item[0])
    return torch.stack([ranked[n % len(ranked)][1] for n in range(count)])


def examples(tile: Tile) -> tuple[Tensor, Tensor]:
    """Patches of the inputs and of the error, int16 [N, 34, 48, 48], and a weight for each.

    The weights make a decibel count alike in every tile.
    """
    canvas = tile.canvas
    planes, cells = (
        torch.from_numpy(x).to(tile.source.device) for x in (canvas.planes, canvas.cells)
    )
    error = (tile.source - planes) * (256 * STEP_FRACTION / FRACTION / canvas.step)
    wanted = functional.pixel_unshuffle(error, 2).round().clamp(-LIMIT, LIMIT)
    wanted = functional.pad(wanted, (0, 0, 0, 0, 0, OUTPUTS - len(wanted)))
    both = torch.cat([restoration.inputs(planes, cells, canvas.step), wanted]).short()
    height, width = (max(side - side % PATCH, min(side, PATCH)) for side in both.shape[1:])
    patches = blocks.to_blocks(blocks.pad(both[:, :height, :width], PATCH), PATCH).flatten(1, 2)
    weight = 1 / ((error / 256).square().mean() + 0.02)
    return patches.transpose(0, 1).unflatten(2, (PATCH, PATCH)), weight.expand(patches.shape[1])


def errors(network: Network, patches: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each patch's squared error after the filter and before it. Planes are negated at random."""
    signs = torch.randint(2, (len(patches), 3), generator=random).to(patches.device) * 2 - 1
    signs = signs.repeat_interleave(4, 1)
    signs = torch.cat([signs, torch.ones_like(signs[:, : INPUTS - OUTPUTS]), signs], 1)
    parts = (patches * (signs / UNIT)[..., None, None]).tensor_split([OUTPUTS, INPUTS], 1)
    samples, facts, error = (part.contiguous(memory_format=torch.channels_last) for part in parts)
    after = error / 4 - network(samples, facts)
    return after.square().mean((1, 2, 3)), (error / 4).square().mean((1, 2, 3))
