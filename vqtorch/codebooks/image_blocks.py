"""Image blocks as training vectors."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from vqtorch import checks
from vqtorch.boundary import public
from vqtorch.codebooks.vectors import rebatch
from vqtorch.io.datasets import ImageStream, Source
from vqtorch.io.samples import Range, Reading
from vqtorch.kernels import devices
from vqtorch.limits import MAX_PIXELS
from vqtorch.training import Team
from vqtorch.transforms import blocks
from vqtorch.transforms.colour import to_grey, to_rgb

BATCH_VALUES = 1 << 20


class Blocks:
    """The blocks of a stream of images, in batches [N, D] of one size."""

    def __init__(self, images: ImageStream, block: int, rgb: bool, remove_mean: bool) -> None:
        self._images, self._block = images, block
        self._rgb, self._remove_mean = rgb, remove_mean

    @public
    def __iter__(self) -> Iterator[Tensor]:
        dims = self._block**2 * (3 if self._rgb else 1)
        scale = 1 if self._images.device.type == "cpu" else 16  # a GPU wants fewer, larger launches
        for batch in rebatch(map(self._cut, self._images), max(1, scale * BATCH_VALUES // dims)):
            x = batch.float()
            yield x.sub_(x.mean(1, keepdim=True)) if self._remove_mean else x

    def _cut(self, image: Tensor) -> Tensor:
        planes = blocks.pad(to_rgb(image) if self._rgb else to_grey(image), self._block)
        return blocks.to_blocks(planes, self._block).permute(1, 2, 0, 3).flatten(2).flatten(0, 1)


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
