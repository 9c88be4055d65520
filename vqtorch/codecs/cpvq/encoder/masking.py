"""The perceptual tune's step map: the steps are coarse where texture masks the error.

The step that a place tolerates grows with the luma's local variance v, as (1 + v / FLOOR²)^POWER.
A power of a half would make the error a fixed share of the local contrast, as SSIM counts it.
"""

import numpy as np
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.encoder.colour import LUMA_GAIN
from vqtorch.codecs.cpvq.encoder.grades import round_to_grades
from vqtorch.codecs.cpvq.format.constants import SAMPLE_SCALE
from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.quantization import EIGHTHS, GRADES, MAP_CELL

WINDOW = 8  # the side of a square whose variance is taken. One is centred on each unit.
FLOOR = 8.0  # grey levels: less contrast than this masks little
POWER = 1 / 3
SPACING = 2  # between two grades, in eighths of an octave


def step_map(luma: Tensor) -> np.ndarray:
    """From plane 0, int16 [H, W] in whole CTUs, to its grades, uint8 [H/16, W/16]."""
    levels = luma[None].float() / (SAMPLE_SCALE * LUMA_GAIN)
    levels = functional.pad(levels, [(WINDOW - UNIT) // 2] * 4, mode="replicate")
    means = functional.avg_pool2d(levels, WINDOW, UNIT)
    variances = functional.avg_pool2d(levels.square_(), WINDOW, UNIT) - means.square()
    octaves = POWER * (1 + variances.clamp_min(0) / FLOOR**2).log2()
    # The mean of the logarithms stays low in a smooth area that one edge runs through.
    of_cells = functional.avg_pool2d(octaves, MAP_CELL // UNIT)[0]
    wanted = (of_cells * (EIGHTHS / SPACING)).clamp_max(GRADES - 1).cpu().numpy()
    grades = np.zeros(wanted.shape, np.uint8)
    round_to_grades(wanted, grades)
    return grades
