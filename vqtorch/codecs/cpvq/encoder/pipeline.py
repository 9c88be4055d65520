"""From images to payloads."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.codecs import DEFAULT_EFFORT, TUNES, Estimate, Payload
from vqtorch.codecs.cpvq.encoder import compilation, filtering, streams, tunes
from vqtorch.codecs.cpvq.encoder.settings import EFFORTS
from vqtorch.codecs.cpvq.encoder.trials import Trials
from vqtorch.codecs.cpvq.encoder.tunes import Source
from vqtorch.codecs.cpvq.format.geometry import UNIT
from vqtorch.codecs.cpvq.format.header import Header
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.post_filter import stage
from vqtorch.codecs.cpvq.format.post_filter.reference import Tile, spread
from vqtorch.jit.ahead import compile_loops

# Of each plane. Small images are coded as one batch, since each batch has a fixed cost.
SAMPLES_CODED_TOGETHER = 1 << 18


class Encoder:
    """Images of one size, uint8 [B, 1 or 3, H, W], ready to be coded at any quality."""

    def __init__(
        self,
        images: Tensor,
        model: Model,
        *,
        effort: int = DEFAULT_EFFORT,
        tune: str = TUNES[0],
        fast_decode: bool = False,
    ) -> None:
        self.effort = effort
        checks.bounds(self, effort=(1, len(EFFORTS)))
        checks.one_of(tune, "tune", TUNES)
        compile_loops(compilation.for_encoding(model.device.type == "cpu"))
        self.model = model
        self.fast_decode = fast_decode

        ctu = model.ctu_side(*images.shape[2:])
        sources = [tunes.BY_NAME[tune](image, ctu) for image in images]
        together = max(1, SAMPLES_CODED_TOGETHER // sources[0].planes[0].numel())
        self._batches = [sources[n : n + together] for n in range(0, len(sources), together)]
        self._first = Trials(self._batches[0], model, EFFORTS[effort - 1])

    @property
    def estimators(self) -> list[Callable[[float], Estimate]]:
        """For rate control, which has one image."""
        return [self._first.from_spectrum, self._first.from_quick_search]

    def __call__(self, quality: float) -> tuple[list[Payload], Tensor]:
        """The payloads, and the images that they decode to."""
        payloads, images = [], []
        for sources in self._batches:
            is_first = sources is self._batches[0]  # only that one keeps what it has found
            trials = self._first if is_first else Trials(sources, self.model, self._first.effort)
            more_payloads, more_images = self._finish(sources, trials.search(quality))
            payloads += more_payloads
            images.append(more_images)
        return payloads, images[0] if len(images) == 1 else torch.cat(images)

    def _finish(
        self, sources: Sequence[Source], pictures: Sequence[CodedPicture]
    ) -> tuple[list[Payload], Tensor]:
        """Filter searched pictures, and write them."""
        # For a version-1 model, the files stay in version 1 unless the tune needs more.
        version = self.model.version
        whole = Tile.of(pictures)
        if self.fast_decode:
            correction = torch.zeros_like(whole.samples, device=self.model.device).contiguous()
            choices = [filtering.Choice([0] * len(source.planes)) for source in sources]
        else:
            correction = stage.correction(whole, self.model.filter_layers)
            choices = filtering.choose(sources, whole, correction)
        headers = [
            Header(
                picture.step,
                strengths,
                source.colour,
                source.scaling,
                cells if version >= 2 else None,
            )
            for source, picture, (strengths, cells) in zip(sources, pictures, choices, strict=True)
        ]
        if not self.fast_decode and (filtered := stage.filtered_units(whole, headers)) is not None:
            correction *= spread(filtered.to(correction.device), UNIT)[:, None]
        height, width = sources[0].size
        images = stage.to_pixels(whole, correction, headers)[..., :height, :width]

        counts = [streams.worthwhile(picture) if version >= 2 else 1 for picture in pictures]
        written = streams.write(self.model.tables, pictures, counts)
        return [
            header.payload(own, version) for header, own in zip(headers, written, strict=True)
        ], images
