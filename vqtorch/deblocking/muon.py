"""The optimizer: Muon for the hidden convolutions, Adam for the rest.

Jordan and others, "Muon: An optimizer for hidden layers in neural networks". torch's own takes only
matrices, and works in bfloat16, which most CPUs are very slow at.
"""

import torch
from torch import Tensor, nn

MUON_RATE, ADAM_RATE = 0.012, 0.004
MOMENTUM, DECAY = 0.95, 0.02


def _orthogonalized(matrix: Tensor) -> Tensor:
    """With its singular values pushed toward 1 by a Newton-Schulz iteration."""
    x = matrix / (matrix.norm() + 1e-12)
    x = x.T if len(x) > x.shape[1] else x
    for _ in range(4):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return x.T if len(matrix) > matrix.shape[1] else x


@torch.no_grad()
def step(network: nn.Module, moments: dict[str, Tensor], count: int, pace: float) -> None:
    """Apply the gradients, at `pace` times the full rates. `count` is the step's number, from 1."""
    for name, weight in network.named_parameters():
        assert weight.grad is not None
        mean = moments.setdefault(f"mean/{name}", torch.zeros_like(weight))
        if weight.ndim == 4 and not name.startswith("to_"):
            mean.lerp_(weight.grad, 1 - MOMENTUM)
            update = _orthogonalized(weight.grad.lerp(mean, MOMENTUM).flatten(1)).view(weight.shape)
            weight.mul_(1 - pace * MUON_RATE * DECAY).sub_(update, alpha=pace * MUON_RATE)
        else:
            square = moments.setdefault(f"square/{name}", torch.zeros_like(weight))
            mean.lerp_(weight.grad, 0.1)
            square.lerp_(weight.grad.square(), 0.01)
            spread = (square / (1 - 0.99**count)).sqrt() + 1e-10
            rate = ADAM_RATE / 4 if name.startswith("to_") else ADAM_RATE
            weight.sub_(mean / spread, alpha=pace * rate / (1 - 0.9**count))
