"""From images to payloads."""

import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.codecs import DEFAULT_EFFORT, TUNES, Payload
from vqtorch.codecs.cpvq.encoder import compilation, search, tunes
from vqtorch.codecs.cpvq.encoder.settings import EFFORTS, step_of
from vqtorch.codecs.cpvq.encoder.tunes import Source
from vqtorch.codecs.cpvq.format import syntax
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import reference, stage
from vqtorch.codecs.cpvq.format.post_filter.constants import FULL_STRENGTH, GAIN_BITS, MAX_STRENGTH
from vqtorch.jit.ahead import compile_loops

# Of each plane. Small images are searched as one batch, since each search has a fixed cost.
SAMPLES_SEARCHED_TOGETHER = 1 << 18


class Encoder:
    """Images of one size, uint8 [B, 1 or 3, H, W], ready to be coded at any quality."""

    def __init__(
        self, images: Tensor, model: Model, *, effort: int = DEFAULT_EFFORT, tune: str = TUNES[0]
    ) -> None:
        self.effort = effort
        checks.bounds(self, effort=(1, len(EFFORTS)))
        checks.one_of(tune, "tune", TUNES)
        compile_loops(compilation.for_encoding(model.device.type == "cpu"))
        self.model = model
        self.sources = list(map(tunes.BY_NAME[tune], images))

    def __call__(self, quality: float) -> tuple[list[Payload], Tensor]:
        """The payloads, and the images that they decode to."""
        step = step_of(quality, self.sources[0].step_factor)
        together = max(1, SAMPLES_SEARCHED_TOGETHER // self.sources[0].planes[0].numel())
        coded: list[tuple[Payload, Tensor]] = []
        for start in range(0, len(self.sources), together):
            sources = self.sources[start : start + together]
            pictures = search.search(sources, step, self.model, EFFORTS[self.effort - 1])
            coded += map(self._finish, sources, pictures)
        payloads, images = zip(*coded, strict=True)
        return list(payloads), torch.stack(images)

    def _finish(self, source: Source, picture: CodedPicture) -> tuple[Payload, Tensor]:
        """Filter a searched picture, and write it."""
        correction = stage.correction(picture, self.model.filter_layers)
        strengths = _filter_strengths(source, picture, correction)
        header = Header(picture.step, strengths, source.colour, source.scaling)
        height, width = source.size
        image = stage.to_pixels(picture, correction, header)[:, :height, :width]
        return header.payload(syntax.write(self.model.tables, picture)), image


def _filter_strengths(source: Source, picture: CodedPicture, correction: Tensor) -> list[int]:
    """By least squares, so the filter does no harm to a picture that it was not trained for.

    An error counts in its block's steps, as it does in the search.
    """
    gain = FULL_STRENGTH * picture.step / (1 << GAIN_BITS)
    sums = correction.new_zeros(2, len(correction), dtype=torch.float64)
    for where, samples, steps in reference.strips(picture, correction.device):
        change = correction[where] * gain
        error = (source.planes[where] - samples) / (steps / picture.step)
        sums += torch.stack([(error * change).sum(2), change.square().sum(2)]).double().sum(2)
    correlation, energy = sums
    strengths = source.filter_share * FULL_STRENGTH * correlation / (energy + 1)
    return strengths.round().clamp(0, MAX_STRENGTH).int().tolist()
