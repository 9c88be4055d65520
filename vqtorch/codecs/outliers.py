"""Keep a deep picture's few stray samples, such as a sensor's hot pixels, out of its lossy coding.

A quality is relative to the range that a picture uses, and one hot pixel could widen that range
sixty times. So such samples are coded as their neighbours are, and the file lists them exactly.
"""

import torch
from torch import Tensor

from vqtorch.bitstream.chunks import Outliers
from vqtorch.kernels.centring import central

MOST_SHARE = 1 / 200  # of the samples, at each end of the range
# They lie beyond a gap in the levels that is this share of the others' range, and so many levels.
GAP_SHARE = 1 / 8
LEAST_GAP = 64


def taken_out(colours: Tensor, peak: int) -> tuple[Tensor, Outliers | None]:
    """int32 [C, H, W] without its outliers, and those, if it has any."""
    low, high = _usual_range(colours.flatten().bincount(minlength=peak + 1).cpu())
    channels, rows, columns = ((colours < low) | (colours > high)).nonzero().unbind(1)
    if not len(channels):
        return colours, None
    _, height, width = colours.shape
    around = [
        colours[
            channels, (rows + down).clamp(0, height - 1), (columns + across).clamp(0, width - 1)
        ]
        for down in (-1, 0, 1)
        for across in (-1, 0, 1)
    ]
    medians = central(torch.stack(around)).clamp(low, high)
    found = Outliers((channels * height + rows) * width + columns, colours[channels, rows, columns])
    return found._replace(values=medians).put_into(colours), found


def _usual_range(counts: Tensor) -> tuple[int, int]:
    """From the count of each level: the lowest and the highest that are no outliers."""
    levels = counts.nonzero()[:, 0]
    ranks, total = counts[levels].cumsum(0), int(counts.sum())
    most = min(max(int(MOST_SHARE * total), 1), (total - 1) // 2)
    first, last = torch.searchsorted(ranks, torch.tensor([most + 1, total - most])).tolist()
    least_gap = max(GAP_SHARE * int(levels[last] - levels[first]), LEAST_GAP)
    gaps = (levels.diff() > least_gap).nonzero()[:, 0].tolist()  # each is after such a level
    lowest = max((gap + 1 for gap in gaps if gap < first), default=0)
    highest = min((gap for gap in gaps if gap >= last), default=-1)
    return int(levels[lowest]), int(levels[highest])
