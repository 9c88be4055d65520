"""The codecs that `eval codec` runs: ours, and the standard ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.bitstream.container import Container
from vqtorch.codecs import api, models
from vqtorch.errors import Error
from vqtorch.evaluation.peers import FAULTS, PEERS, available
from vqtorch.io.images import Picture

QUALITIES = (26, 33, 40, 47, 54, 61, 68, 75)


@dataclass(frozen=True)
class Contender:
    name: str
    description: str
    settings: Sequence[float]  # a higher one gives a larger file
    span: tuple[float, float]  # of all the settings that it has
    encode: Callable[[Tensor, float], bytes]
    decode: Callable[[bytes, int], Tensor]  # given the number of channels
    statistics: Callable[[bytes], dict[str, float]] = lambda _: {}
    modes: Callable[[bytes], tuple[str, Tensor]] | None = None

    def encode_within(self, image: Tensor, bpp: float) -> bytes:
        """The largest file within a rate that bisection finds, or else the smallest there is."""
        (low, high), best = self.span, None
        for _ in range(8):
            data = self.encode(image, (low + high) / 2)
            if 0.98 <= len(data) * 8 / (bpp * image[0].numel()) <= 1:
                return data
            if len(data) * 8 <= bpp * image[0].numel():
                low, best = (low + high) / 2, data
            else:
                high = (low + high) / 2
        return best or self.encode(image, low)


def ours(
    codec: str | None,
    model: Path | None,
    device: torch.device,
    qualities: Sequence[float] = QUALITIES,
    switches: Mapping[str, int | str] | None = None,
) -> Contender:
    """Of the encoder's `switches`, those that the codec has are used."""
    loaded = models.for_encoding(codec, model, device)
    loaded.check(())
    options: dict[str, Any] = {k: v for k, v in (switches or {}).items() if k in loaded.options}

    def encode(image: Tensor, quality: float) -> bytes:
        return api.encode(Picture(image.to(device)), codec, quality=quality, model=model, **options)

    return Contender(
        loaded.name if model is None else f"{loaded.name}-{model.stem}",
        f"vqtorch {loaded.name}, model {loaded.fingerprint}"
        + "".join(f", {k} {v}" if v else f", no {k}" for k, v in options.items()),
        sorted(qualities),
        (0, 100),
        encode,
        lambda data, _: api.decode(data, model=model, device=device).cpu(),
        lambda data: api.statistics(Container.unpack(data), model),
        lambda data: api.modes(Container.unpack(data), model),
    )


def peer(name: str) -> Contender:
    checks.one_of(name, "peer", PEERS)
    standard = PEERS[name]
    if not available(name):
        raise Error(f"this build of {standard.library} has no {name}")

    def encode(image: Tensor, setting: float) -> bytes:
        try:
            return standard.encode(image, setting)
        except FAULTS as error:
            raise Error(f"{name} cannot code it: {error}") from error

    return Contender(
        name, standard.description, standard.settings, standard.span, encode, standard.decode
    )
