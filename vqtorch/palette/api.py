"""`quantize_colors`, and the parts of it that the command streams images through."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vqtorch.codebooks.quantizer import whole_number
from vqtorch.errors import Error
from vqtorch.io import palettes
from vqtorch.io.images import as_picture
from vqtorch.limits import MOST_COLORS
from vqtorch.palette import METHODS, design, histogram, mapping
from vqtorch.palette.histogram import Histogram
from vqtorch.transforms.colour import common_channels, with_channels


def quantize_colors(
    image: Any,
    colors: int = MOST_COLORS,
    method: str = "refined",
    *,
    dither: float = 0.0,
    masking: bool = False,
    pinned: Any = None,
    palette: Any = None,
) -> tuple[Tensor, Any]:
    """Reduce an image to at most `colors` colours, from 2 to 256.

    Returns the palette, uint8 [K, C], and each pixel's entry, int64 [H, W], so that
    `palette[index]` is the result. A batch [B, C, H, W], or a list of images, gets one palette and
    a batch or a list of indices.

    `method` is "refined", or the published "tree" or "masked". `masking` has "refined" favour
    smooth areas as "masked" does. `dither`, from 0 to 1, is the strength of error diffusion.
    `pinned` colours are the palette's first entries, while a `palette` is used as it is. Each may
    be a palette file, a list of hex colours, or integers [K, C].
    """
    choices = Choices(colors, method, dither, masking, as_colours(pinned), as_colours(palette))
    listed = isinstance(image, list | tuple)
    pixels = (
        [as_picture(one).pixels for one in image]
        if listed
        else as_picture(image, batch=True).pixels
    )
    if isinstance(pixels, Tensor) and pixels.ndim == 3:
        return choices.quantize(pixels)
    if len(pixels) == 0:
        raise Error("there is no image")
    shared = choices.palette_for(pixels)
    indices = [choices.index(one, shared) for one in pixels]
    return shared, indices if listed else torch.stack(indices)


def as_colours(value: Any) -> Tensor | None:
    if value is None:
        return None
    if isinstance(value, str) and value.startswith("#"):
        return palettes.from_hex([value])
    if isinstance(value, str | os.PathLike):
        return palettes.read(value)
    if isinstance(value, Sequence) and all(isinstance(item, str) for item in value):
        return palettes.from_hex(value) if value else None
    try:
        colours = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
    except (TypeError, ValueError) as error:
        raise Error("colours must be a palette file, hex strings or integers [K, C]") from error
    shaped = colours.ndim == 2 and 1 <= len(colours) <= MOST_COLORS and 1 <= colours.shape[1] <= 4
    if not shaped or colours.is_floating_point() or colours.min() < 0 or colours.max() > 255:
        raise Error("colours must be integers [K, C] from 0 to 255, with K up to 256 and C up to 4")
    return colours.byte()


@dataclass(frozen=True)
class Choices:
    colors: int = MOST_COLORS
    method: str = "refined"
    dither: float = 0.0
    masking: bool = False
    pinned: Tensor | None = None
    palette: Tensor | None = None

    def __post_init__(self) -> None:
        whole_number(self.colors, "colors", range(2, MOST_COLORS + 1))
        if self.method not in METHODS:
            raise Error(f"there is no method {self.method!r}; choose from {', '.join(METHODS)}")
        if not isinstance(self.dither, Real) or not 0 <= self.dither <= 1:
            raise Error(f"dither must be from 0 to 1, not {self.dither!r}")
        if self.pinned is not None and self.palette is not None:
            raise Error("a given palette is used as it is: put the pinned colours in it")
        if self.pinned is not None and len(self.pinned) > self.colors:
            raise Error(
                f"{len(self.pinned)} pinned colours are more than the {self.colors} asked for"
            )

    def quantize(self, image: Tensor) -> tuple[Tensor, Tensor]:
        found, inverse = self._histogram(image)
        palette = self._palette(found)
        return palette, self._index(image, palette, found.colours, inverse)

    def palette_for(self, images: Iterable[Tensor]) -> Tensor:
        """One palette for all the images, which are held one at a time."""
        return self._palette(
            reduce(histogram.merge, (self._histogram(image)[0] for image in images))
        )

    def index(self, image: Tensor, palette: Tensor) -> Tensor:
        return self._index(image, palette, *histogram.distinct(image))

    def _histogram(self, image: Tensor) -> tuple[Histogram, Tensor]:
        return histogram.of(image, self.masking or self.method == "masked")

    def _palette(self, found: Histogram) -> Tensor:
        given = next((c for c in (self.palette, self.pinned) if c is not None), found.colours[:0])
        channels = common_channels(found.colours.shape[1], given.shape[1])
        found, given = found.widened(channels), with_channels(given.to(found.colours), channels, -1)
        if self.palette is None:
            return design.design(found, self.colors, self.method == "refined", given)

        lacking = set(mapping.kinds(found.colours).unique().tolist()) - set(
            mapping.kinds(given).tolist()
        )
        if mapping.OPAQUE in lacking:
            raise Error("the image has opaque pixels, and the palette has no opaque colour")
        if mapping.CLEAR in lacking and len(given) == MOST_COLORS:
            raise Error("the image has transparent pixels, and the palette has no room for them")
        return torch.cat([given, given.new_zeros(int(mapping.CLEAR in lacking), channels)])

    def _index(self, image: Tensor, palette: Tensor, colours: Tensor, inverse: Tensor) -> Tensor:
        index, distance = mapping.assign(with_channels(colours, palette.shape[1], -1), palette)
        if self.dither and distance.any():
            return mapping.dither(with_channels(image, palette.shape[1], 0), palette, self.dither)
        return index.index_select(0, inverse.flatten()).view(inverse.shape)
