"""Train the two context networks on what the syntax logged."""

import math
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch import kernels
from vqtorch.codecs.cpvq import features as f
from vqtorch.codecs.cpvq.layout import SIDES
from vqtorch.codecs.cpvq.model import ACTIVE, EXACT, LOGITS, Model
from vqtorch.training import Team

UNITS = {"embeddings": 64, "weights": 128, "biases": 8192}
BATCH = 2048
RATE, DECAY = 0.006, 0.03


def untrained(classes: int, slopes: int, width: int, random: torch.Generator) -> dict[str, Tensor]:
    """Networks that give even odds, and the tables that turn logits into them."""
    rows = torch.arange(LOGITS, dtype=torch.float64)
    chances = ((rows + 0.5 - LOGITS / 2) / 16).sigmoid()
    tensors = {
        "sigmoid": (65536 * chances).round().clamp(1, 65535).int(),
        "exponential": (65535 * (-rows / 16).exp()).round().clamp_min(1).int(),
    }
    for name, (count, outputs) in f.shapes(classes, slopes).items():
        embeddings = 0.02 * torch.randn(count, width, generator=random)
        first_feature = 3 * f.OCTAVES * (len(SIDES) if name == "blocks" else 1)
        embeddings[:first_feature] += 0.4
        tensors |= _stored(name, [embeddings, torch.zeros(outputs, width), torch.zeros(outputs)])
    return tensors


def _stored(name: str, parameters: list[Tensor]) -> dict[str, Tensor]:
    embeddings, weights, biases = (
        (unit * x.detach()).round() for unit, x in zip(UNITS.values(), parameters, strict=True)
    )
    room = (EXACT - 1) // ACTIVE / weights.abs().sum(1, keepdim=True).clamp_min(1)
    weights = (weights * room.clamp_max(1)).trunc()
    values = embeddings.clamp(-32767, 32767).short(), weights.short(), biases.int()
    return {f"{name}/{part}": value for part, value in zip(UNITS, values, strict=True)}


def fit(
    model: Model, name: str, log: Tensor, epochs: int, random: torch.Generator, team: Team
) -> tuple[dict[str, Tensor], float]:
    """A network's tensors after training on its `log`, and the bits that an entry then takes."""
    parameters = [
        (model.tensors[f"{name}/{part}"] / unit).requires_grad_() for part, unit in UNITS.items()
    ]
    count = f.BLOCK_FEATURES if name == "blocks" else f.COEFFICIENT_FEATURES
    nats = partial(_of_blocks, model) if name == "blocks" else partial(_of_coefficients)
    optimizer = torch.optim.AdamW(parameters, RATE, (0.9, 0.99), weight_decay=DECAY, fused=True)
    entries = int(team.sum(log.new_tensor(len(log), dtype=torch.int64)))
    batch = min(BATCH, 64 + entries // 64)
    steps, bits = math.ceil(epochs * entries / batch), log.new_zeros((), dtype=torch.float32)
    for step in range(steps):
        rows = torch.randint(len(log), (-(-batch // team.size),), generator=random)
        some = log[rows.to(log.device)].long()
        hidden = functional.embedding_bag(some[:, :count], parameters[0].detach(), mode="sum")
        active = hidden.requires_grad_().clamp(0, ACTIVE / UNITS["embeddings"])
        loss = nats(active, *parameters[1:], some[:, count:]) / batch
        optimizer.zero_grad()
        loss.backward()
        # torch's own way back to the embeddings is many times slower.
        assert hidden.grad is not None
        pulls = hidden.grad.repeat(count, 1), some[:, :count].T.flatten()
        parameters[0].grad = kernels.add_up(*pulls, len(parameters[0])).float()
        team.sum_gradients(parameters)
        optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 20, 1) * (1 - step / steps)
        optimizer.step()
        bits.lerp_(loss.detach() / math.log(2), max(0.02, 1 / (step + 1)))
    return _stored(name, parameters), float(team.sum(bits))


def _of_coefficients(hidden: Tensor, weights: Tensor, biases: Tensor, answers: Tensor) -> Tensor:
    decisions = torch.arange(f.DECISIONS, device=hidden.device)
    asked, true = (answers.T[..., None] >> decisions & 1).float()
    logits = functional.linear(hidden, weights, biases)
    return functional.binary_cross_entropy_with_logits(logits, true, asked, reduction="sum")


def _of_blocks(
    model: Model, hidden: Tensor, weights: Tensor, biases: Tensor, answers: Tensor
) -> Tensor:
    def choices(rows: Tensor, outputs: slice, chosen: Tensor) -> Tensor:
        logits = functional.linear(hidden[rows], weights[outputs], biases[outputs])
        return functional.cross_entropy(logits, chosen[rows], reduction="sum")

    level, kind, slope = answers.T
    starts = list(accumulate((len(classes.orders) for classes in model.classes), initial=0))
    splits = slice(starts[-1], starts[-1] + len(SIDES))
    odds = functional.linear(hidden, weights[splits], biases[splits]).gather(1, level[:, None])
    true, asked = (kind < 0).float(), (level > 0).float()
    nats = functional.binary_cross_entropy_with_logits(odds[:, 0], true, asked, reduction="sum")
    nats = nats + choices(slope >= 0, slice(splits.stop, None), slope)
    for n in range(len(SIDES)):
        nats = nats + choices((level == n) & (kind >= 0), slice(starts[n], starts[n + 1]), kind)
    return nats
