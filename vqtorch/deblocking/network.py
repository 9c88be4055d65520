"""`learned`: shifted-DCT filtering steered by a small network, within the file's cells.

A block's error is sparse in its own DCT, and spread thin in the DCTs of shifted blocks, where the
picture is as sparse as ever. Thresholding those gives a first estimate. From it the network sets a
gain for every shifted coefficient, and adds a correction of its own.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from vqtorch.transforms import dct

MARGIN = 7  # blocks start at every odd row and column, from the first that reaches the plane


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


def coarse_path(width: int, depth: int) -> nn.Module:
    """Down to half the resolution, through `depth` blocks of twice the width, and up again."""
    return nn.Sequential(
        nn.Conv2d(width, 2 * width, 2, stride=2),
        *(Residual(2 * width) for _ in range(depth)),
        nn.Conv2d(2 * width, 4 * width, 1),
        nn.PixelShuffle(2),
    )


class Network(nn.Module):
    """Works at a half and a quarter of the resolution, `width` and 2·`width` channels wide."""

    kernels: Tensor

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.grid = dct.BlockDCT(8)
        self.register_buffer("kernels", self.grid.weight.float(), persistent=False)
        self.table = nn.Sequential(nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2 * width))
        self.from_spectrum = nn.Conv2d(64, width, 1)
        self.from_pixels = nn.Conv2d(12, width, 3, padding=1)
        self.place = nn.Parameter(torch.zeros(width, 4, 4))  # within the block
        self.before, self.after = Residual(width), Residual(width)
        self.coarse = coarse_path(width, depth)
        self.to_gains = nn.Conv2d(width, 64, 1)
        self.to_pixels = nn.Conv2d(width, 4, 3, padding=1)
        # In whole blocks. Pixels further away sway a result by a small fraction of a level.
        self.reach = 8 * (depth + 2)

    def forward(self, plane: Tensor, table: Tensor, cells: Tensor) -> Tensor:
        """Restore planes [B, 1, H, W] of whole blocks, in grey levels.

        `table` [B, 64] says how strongly. No block's DCT moves by over half of `cells` [B, 64].
        """
        steps = table[..., None, None]
        scale = table.view(-1, 8, 8)[:, :3, :3].mean((1, 2)).view(-1, 1, 1, 1)
        padded = functional.pad(plane, (MARGIN,) * 4, mode="replicate")
        spectrum = functional.conv2d(
            padded, self.kernels.to(memory_format=torch.channels_last), stride=2
        )

        loudness = spectrum.abs() / (steps * scale).sqrt()
        loudness[:, 0] = 0
        kept = (loudness * 5 - 1).clamp(0, 1)
        kept[:, 0] = 1
        first = self._overlap_add(spectrum * kept)
        removed = plane - first

        detail = first - functional.avg_pool2d(
            functional.pad(first, (2,) * 4, mode="replicate"), 5, 1
        )
        pixels = torch.cat(
            [8 * removed / scale, torch.asinh(4 * detail / scale), (first / 128 - 1) ** 5], 1
        )
        pixels = functional.pixel_unshuffle(pixels, 2).contiguous(memory_format=torch.channels_last)
        squashed = torch.log1p(4 * loudness[..., 2:-2, 2:-2])  # the blocks centred within the plane
        x = self.from_pixels(pixels) + self.from_spectrum(squashed)
        gain, bias = self.table(table.log() / 2 - 2)[..., None, None].chunk(2, 1)
        x = x * (1 + gain) + bias + self.place.repeat(1, x.shape[2] // 4, x.shape[3] // 4)
        x = self.before(x)
        x = self.after(x + self.coarse(x))

        gains = self.to_gains(functional.pad(x, (2,) * 4, mode="replicate"))
        gains[:, 0] = 0
        # Far from anything that was removed, as in a flat picture, there is nothing to correct.
        near = functional.max_pool2d(functional.max_pool2d(removed.abs(), 4), 7, 1, 3)
        gate = functional.interpolate((20 * near).clamp_max(1), scale_factor=4)
        correction = functional.pixel_shuffle(self.to_pixels(x), 2) * gate * (scale / 16)
        change = self._overlap_add(spectrum * gains) + correction - removed

        limits = cells[..., None, None] / 2
        return plane + self.grid.inverse(self.grid(change).clamp(-limits, limits))

    def _overlap_add(self, spectrum: Tensor) -> Tensor:
        """The mean of the 16 blocks over each pixel. `conv_transpose2d` is slow at one channel."""
        phases = functional.pixel_unshuffle(self.kernels, 2).transpose(0, 1).flip(2, 3) / 16
        return functional.pixel_shuffle(functional.conv2d(spectrum, phases), 2)[..., 1:-1, 1:-1]
