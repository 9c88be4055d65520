"""The searches of one batch at several qualities, each of which reuses what it can of the last.

Rate control closes in on its target with ever dearer trials:

1. `from_spectrum` guesses the size and the PSNR from DCT coefficients, in next to no time.
2. `from_quick_search` codes with the preselection's first choices, which errs by a few percent.
3. `search` does the full search, on the same preselection.
4. `search` again, at a quality very near that, keeps the step and most of the picture. It searches
   only the last rows again, with another λ.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from vqtorch.codecs import Estimate
from vqtorch.codecs.cpvq.encoder.search import Preselected
from vqtorch.codecs.cpvq.encoder.settings import LAMBDA, Effort, step_of
from vqtorch.codecs.cpvq.encoder.spectrum import Spectrum
from vqtorch.codecs.cpvq.encoder.tunes import Source
from vqtorch.codecs.cpvq.format import colour, syntax
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.transforms.distortion import decibels

# In points of quality.
PRESELECTION_REACH = 5.0  # a preselection serves searches so near to it
TRIM_REACH = 0.8  # and a search can be trimmed by so much

LEAST_TRIMMED = 0.1  # the share of the levels that is searched again; or else one for each point
LAMBDA_FOR_A_POINT = 0.3  # a λ that is e^0.3 times as large acts like a point less

QUICK = Effort(stride=1, shortlist=1, finalists=1, beam=3, split_margin=0.0, min_split_bits=0)
# What the full search and the post-filter then gain, on average.
QUICK_SIZE_FACTOR = 0.96
QUICK_DECIBELS = 0.4
ROUNDING_ERROR = 1 / 12  # the MSE that whole grey levels add


class Trials:
    def __init__(self, sources: Sequence[Source], model: Model, effort: Effort) -> None:
        self.effort = effort
        self._sources = sources
        self._model = model
        self._preselected: tuple[float, Preselected] | None = None  # with its quality
        self._searched: tuple[float, list[CodedPicture]] | None = None
        self._trimmed_from: int | None = None  # the first row that is no longer the full search's

    def from_spectrum(self, quality: float) -> Estimate:
        return self._spectrum.estimate(self._step(quality))

    def from_quick_search(self, quality: float) -> Estimate:
        (picture,) = self._preselected_near(quality).search(self._step(quality), QUICK)
        size = len(syntax.write(self._model.tables, picture))
        psnr = decibels(_mean_squared_error(self._sources[0], picture) + ROUNDING_ERROR)
        return Estimate(QUICK_SIZE_FACTOR * size, psnr + QUICK_DECIBELS)

    def search(self, quality: float) -> list[CodedPicture]:
        """The next call may change the pictures."""
        if self._searched is not None and abs(quality - self._searched[0]) <= TRIM_REACH:
            self._trim(*self._searched, quality)
        else:
            self._searched = self._trimmed_from = None  # to free its memory first
            preselected = self._preselected_near(quality)
            self._searched = quality, preselected.search(self._step(quality), self.effort)
        return self._searched[1]

    def _trim(self, searched_at: float, pictures: list[CodedPicture], quality: float) -> None:
        points = quality - searched_at
        planes, rows, _ = pictures[0].ctus
        counts = 1 + np.count_nonzero(pictures[0].levels.reshape(planes, rows, -1), (0, 2))
        shares = counts[::-1].cumsum()[::-1] / counts.sum()  # of each row, with those below it
        row = int(np.flatnonzero(shares >= max(abs(points), LEAST_TRIMMED))[-1])
        self._trimmed_from = row = (
            row if self._trimmed_from is None else min(row, self._trimmed_from)
        )
        lagrangian = LAMBDA * math.exp(-LAMBDA_FOR_A_POINT * points / shares[row])
        self._preselected_near(searched_at).search_rows(pictures, row, self.effort, lagrangian)

    def _preselected_near(self, quality: float) -> Preselected:
        if self._preselected is None or abs(quality - self._preselected[0]) > PRESELECTION_REACH:
            found = Preselected(self._sources, self._step(quality), self._model, self.effort)
            self._preselected = quality, found
        return self._preselected[1]

    def _step(self, quality: float) -> int:
        return step_of(quality, self._sources[0].step_factor)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._sources[0])


def _mean_squared_error(source: Source, picture: CodedPicture) -> float:
    """Of the image's channels, before the post-filter."""
    height, width = source.size
    _, (matrix,) = colour.as_tensors([source.colour], source.planes.device)
    error = source.planes - torch.from_numpy(picture.samples).to(source.planes.device)
    strips = error[:, :height, :width].split(picture.ctu, 1)
    total = sum((matrix.float() @ strip.flatten(1).float()).square().sum() for strip in strips)
    return float(total) / (len(error) * height * width)
