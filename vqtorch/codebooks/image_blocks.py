"""Image blocks as training vectors."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from vqtorch import checks
from vqtorch.boundary import public
from vqtorch.codebooks.vectors import GPU_BATCH_VALUES, Packed, rebatch
from vqtorch.io.datasets import ImageStream, Source
from vqtorch.io.samples import Range, Reading
from vqtorch.kernels import devices
from vqtorch.limits import MAX_PIXELS
from vqtorch.training import Team
from vqtorch.transforms.colour import luma

BATCH_VALUES = 1 << 20


class Blocks(Packed):
    """The blocks of a stream of images, in batches [N, D] of one size."""

    def __init__(self, images: ImageStream, block: int, rgb: bool, remove_mean: bool) -> None:
        self._images, self._block = images, block
        self._rgb, self._remove_mean = rgb, remove_mean

    @public
    def __iter__(self) -> Iterator[Tensor]:
        yield from map(self._widen, self._stored())

    def _stored(self) -> Iterator[Tensor]:
        device, dims = self._images.device, self._block**2 * (3 if self._rgb else 1)
        size = max(1, (BATCH_VALUES if device.type == "cpu" else GPU_BATCH_VALUES) // dims)
        for rows in rebatch(self._images.on_host(self._cut), size, np.concatenate):
            yield self._images.moved(self._images.pinned(torch.from_numpy(rows)))

    def _widen(self, rows: Tensor) -> Tensor:
        x = rows.float()
        return x.sub_(x.mean(1, keepdim=True)) if self._remove_mean else x

    def _cut(self, image: Tensor) -> np.ndarray:
        """[C, H, W] -> [N, D]. In NumPy, which starts no threads beside the readers."""
        planes, side = image.cpu().numpy()[: 1 if len(image) < 3 else 3], self._block
        if self._rgb:
            planes = np.broadcast_to(planes, (3, *planes.shape[1:]))
        elif len(planes) == 3:
            planes = luma(*planes.astype(np.int32)).astype(np.uint8)[None]
        margins = [(0, 0), *((0, -length % side) for length in planes.shape[1:])]
        if any(after for _, after in margins):
            planes = np.pad(planes, margins, "edge")
        # A block's row is one item, so that moving it is one copy.
        runs = np.ascontiguousarray(planes).view(f"V{side}")
        tiles = runs.reshape(len(planes), -1, side, runs.shape[2]).transpose(1, 3, 0, 2)
        return np.ascontiguousarray(tiles).view(np.uint8).reshape(-1, len(planes) * side**2)


class ImageBlocks(Blocks):
    """Every `block`×`block` block of a set of images, streamed as batches [N, D] for `fit`.

    `images` are files, folders, globs or tar shards, or an indexed data set such as torchvision's.
    A vector is a grey block row by row or, with `rgb`, its red, green and blue blocks in turn.
    `remove_mean` takes each vector's own mean out, and `range` is as in `read_image`. With a
    torch.distributed `group`, each process gets its share of the images.
    """

    def __init__(
        self,
        images: Source,
        block: int = 4,
        *,
        rgb: bool = False,
        remove_mean: bool = False,
        device: torch.device | str = "cpu",
        workers: int | None = None,
        max_pixels: int = MAX_PIXELS,
        range: Range = None,
        group: ProcessGroup | None = None,
    ) -> None:
        reading = Reading(max_pixels, range)
        stream = ImageStream(images, devices.checked(device), workers, Team(group), reading)
        super().__init__(stream, checks.whole_number(block, "block"), rgb, remove_mean)
