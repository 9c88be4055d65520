"""Code pictures of one or three channels, each in the layers that suit it."""

from collections.abc import Callable
from functools import cache

from torch import Tensor

from vqtorch.codecs import Estimate
from vqtorch.codecs.cpvq.encoder.screens import detection
from vqtorch.codecs.cpvq.encoder.screens.choice import Chooser, Outcome
from vqtorch.codecs.cpvq.encoder.transformed import Options, TransformEncoder
from vqtorch.codecs.cpvq.format.exact.layers import write_predicted
from vqtorch.codecs.cpvq.format.layers import Base, Layers
from vqtorch.transforms.depth import peak_of

EXACT_BPP = 1.5  # a grey photograph that takes fewer bits a pixel is not worth trying without loss


def lossless(images: Tensor, options: Options) -> list[Outcome]:
    drawn = detection.look_drawn(images, peak_of(options.bits))
    return [
        Chooser(image, options).lossless if is_drawn else _predicted(image, options.bits)
        for image, is_drawn in zip(images, drawn, strict=True)
    ]


def _predicted(image: Tensor, bits: int) -> Outcome:
    data, _ = write_predicted(image.cpu().numpy(), peak_of(bits))
    return Outcome(Layers(Base.PREDICTED, data), image)


class LossyEncoder:
    """Images of one size, [B, 1 or 3, H, W], ready to be coded at any quality."""

    def __init__(self, images: Tensor, options: Options) -> None:
        self._images = images
        self._transformed = TransformEncoder(images, options)
        self._drawn = detection.look_drawn(images, peak_of(options.bits))
        self._chooser = cache(lambda n: Chooser(images[n], options))
        self._predicted = cache(lambda n: _predicted(images[n], options.bits))

    @property
    def estimators(self) -> list[Callable[[float], Estimate]]:
        """They know nothing of screen layers."""
        return [] if any(self._drawn) else self._transformed.estimators

    def __call__(self, quality: float) -> list[Outcome]:
        outcomes = []
        for n, coded in enumerate(self._transformed(quality)):
            outcome = Outcome(Layers.transformed(coded.payload), coded.decoded)
            channels, height, width = coded.decoded.shape
            if self._drawn[n]:
                outcome = self._chooser(n).lossy(coded, quality, self._transformed.step(n, quality))
            elif channels == 1 and 8 * outcome.size > EXACT_BPP * height * width:
                outcome = min(self._predicted(n), outcome, key=lambda one: one.size)
            outcomes.append(outcome)
        return outcomes
