"""What the two context networks are told, as rows of their embeddings, and what they answer."""

from itertools import accumulate

import numpy as np

from vqtorch.codecs.cpvq.layout import SIDES

# Four buckets to an octave: 0 to 7 are their own, 8 and 9 share the next, and so on to 4,095.
BUCKETS = np.array(
    [v if v < 8 else 4 * v.bit_length() - 12 + (v >> v.bit_length() - 3) for v in range(4096)],
    np.uint8,
)
LOUDEST = len(BUCKETS) - 1
SIZES = int(BUCKETS[-1]) + 1
NEIGHBOURS = 4  # the blocks at the left, above, and in the first two planes
OCTAVES = 8  # of the step
PRIORS, PLACES = 56, 36

# The block network: the first row of each kind of feature. Slopes and classes follow.
SETTING, ENERGIES, SLOPES = accumulate(
    [3 * len(SIDES) * OCTAVES, NEIGHBOURS * len(SIDES) * (SIZES + 1)], initial=0
)
BLOCK_FEATURES = 1 + 3 * NEIGHBOURS

# The coefficient network. Five features are the block's, four the place's, three the path's.
PLANE, AROUND, PRIOR, EARLIER, PLACE, NEAR, RECENT, LASTING, RUN, COEFFICIENT_ROWS = accumulate(
    [
        3 * OCTAVES,
        NEIGHBOURS * (SIZES + 1),
        PRIORS,
        PRIORS,
        len(SIDES) * PLACES,
        2 * SIZES,
        SIZES,
        SIZES,
        8 + PLACES,
    ],
    initial=0,
)
OF_BLOCK, OF_PLACE, COEFFICIENT_FEATURES = 5, 9, 12

# Its outputs: no more follow; an index is above 0, 1 or 2, for each quantizer; the rest is longer.
END, ABOVE, LONGER, DECISIONS = 0, 1, 7, 16
LONGEST = 12  # bits after the first, of an index less 2


def shapes(classes: int, slopes: int) -> dict[str, tuple[int, int]]:
    """Each network's rows and outputs."""
    rows = SLOPES + NEIGHBOURS * (slopes + 1 + classes + 1)
    return {
        "blocks": (rows, classes + len(SIDES) + slopes),
        "coefficients": (COEFFICIENT_ROWS, DECISIONS),
    }
