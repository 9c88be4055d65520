"""A picture's colours, and palettes of any size for them.

The picture has one palette, of which a cell uses a few entries. So a glyph has the same indices
wherever it stands, which is what makes its repeats cheap.
"""

from typing import NamedTuple

import numpy as np
import torch

from vqtorch.codebooks.lbg import LBG
from vqtorch.codecs.cpvq.format.exact.layers import by_pixel, cell_grid
from vqtorch.codecs.cpvq.format.geometry import CELL
from vqtorch.transforms.colour import luma

DOMINANT_SHARE = 0.5  # a colour with so much of its entry's pixels is kept as it is


def keys_of(image: np.ndarray) -> np.ndarray:
    """A number for each pixel's colour, int64 [H, W]."""
    keys = np.zeros(image.shape[1:], np.int64)
    for channel in image:
        keys <<= 16
        keys += channel
    return keys


def colours_in_cells(keys: np.ndarray) -> np.ndarray:
    """How many each cell has."""
    counts = np.zeros(cell_grid(*keys.shape), np.int64)
    for row, own in enumerate(counts):
        band = np.pad(
            keys[CELL * row : CELL * (row + 1)], [(0, 0), (0, -keys.shape[1] % CELL)], "edge"
        )
        ordered = np.sort(band.T.reshape(len(own), -1), 1)
        own[:] = 1 + np.count_nonzero(np.diff(ordered), 1)
    return counts


class Indexed(NamedTuple):
    """A picture's cells, as far as they are given, in some colours."""

    palette: np.ndarray  # int32 [C, K], in order of brightness
    counts: np.ndarray  # [K], of pixels
    indices: np.ndarray  # [H, W]; 0 in the other cells

    @classmethod
    def exact(cls, keys: np.ndarray, channels: int, cells: np.ndarray) -> "Indexed":
        where = by_pixel(cells, *keys.shape)
        found = keys[where]
        changes = np.diff(found, prepend=-1) != 0  # most pixels are as the one before
        distinct, places = np.unique(found[changes], return_inverse=True)
        indices = np.zeros(keys.shape, np.int32)
        indices[where] = own = places[changes.cumsum() - 1]
        palette = distinct >> (16 * np.arange(channels)[::-1, None]) & 0xFFFF
        return cls(palette, np.bincount(own, minlength=len(distinct)), indices)._sorted()

    def reduced(self, size: int) -> "Indexed":
        """To at most `size` colours, by k-means. Backgrounds and plain ink stay as they are."""
        if size >= len(self.counts):
            return self
        colours = torch.from_numpy(self.palette.T).float()
        quantizer = LBG(size).fit(colours, torch.from_numpy(self.counts).float())
        entries = quantizer.predict(colours).numpy()
        palette = quantizer.codebook.round().int().numpy().T.copy()
        counts = np.bincount(entries, self.counts, size)
        dominant = self.counts > DOMINANT_SHARE * counts[entries]
        palette[:, entries[dominant]] = self.palette[:, dominant]
        return Indexed(palette, counts, entries.astype(np.int32)[self.indices])._sorted()

    def within(self, cells: np.ndarray) -> "Indexed":
        """Without the colours that only other cells have."""
        shown = self.indices[by_pixel(cells, *self.indices.shape)]
        return self._replace(counts=np.bincount(shown, minlength=len(self.counts)))._sorted()

    def _sorted(self) -> "Indexed":
        """By brightness, and without unused colours."""
        wide = self.palette.astype(np.int64)
        order = np.lexsort([*wide, luma(*wide) if len(wide) == 3 else wide[0]])
        order = order[self.counts[order] > 0]
        places = np.zeros(max(len(self.counts), 1), np.int32)
        places[order] = np.arange(len(order))
        return Indexed(
            self.palette[:, order].astype(np.int32), self.counts[order], places[self.indices]
        )
