"""Rate against distortion, from real files, for several codecs on the same images."""

import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from vqtorch.evaluation import board, metrics
from vqtorch.evaluation.contenders import PEERS, Contender
from vqtorch.evaluation.document import Document, Strip, Table, busiest, cell, plot

RATES = (0.25, 0.5, 1.0)  # at which the summary gives the PSNR
STRIPS = 6  # images that are shown side by side
BATCH_PIXELS = 1 << 20  # decoded pixels that are measured at once

Point = dict[str, float]
_COMPRESSAI_NAMES = {"psnr": "psnr-rgb", "ssim": "ssim-rgb", "ms-ssim": "ms-ssim-rgb"}


def measure(contender: Contender, image: Tensor, device: torch.device) -> list[Point]:
    """Code an image [1 or 3, H, W] at each of the contender's settings."""
    points, pixels = [], image[0].numel()
    batch = max(1, BATCH_PIXELS // pixels)
    for first in range(0, len(contender.settings), batch):
        runs = [_run(contender, image, s) for s in contender.settings[first : first + batch]]
        original, decoded = image.to(device), torch.stack([run[1] for run in runs]).to(device)
        scores = (
            metrics.psnr(original, decoded),
            *metrics.ssim(original.expand_as(decoded), decoded),
        )
        for (point, _), *values in zip(runs, *(score.tolist() for score in scores), strict=True):
            points.append(dict(zip(("psnr", "ssim", "ms-ssim"), values, strict=True)) | point)
    return points


def _run(contender: Contender, image: Tensor, setting: float) -> tuple[Point, Tensor]:
    start = time.perf_counter()
    data = contender.encode(image, setting)
    middle = time.perf_counter()
    decoded = contender.decode(data, len(image))
    times = {"encoding_time": middle - start, "decoding_time": time.perf_counter() - middle}
    return {"bpp": len(data) * 8 / image[0].numel(), **times, **contender.statistics(data)}, decoded


class Comparison:
    """The measurements so far. With `crop_bpp`, the first images are also shown at that rate."""

    def __init__(
        self, contenders: Sequence[Contender], device: torch.device, crop_bpp: float | None = None
    ) -> None:
        self.contenders, self.device, self.crop_bpp = contenders, device, crop_bpp
        self.points: dict[str, dict[str, list[Point]]] = {}  # by image, then by codec
        self.strips: list[Strip] = []

    def add(self, name: str, image: Tensor) -> None:
        if not self.points:
            for contender in self.contenders:  # so that no time includes loading or compiling
                _run(contender, image[:, :256, :256], contender.settings[-1])
        self.points[name] = {c.name: measure(c, image, self.device) for c in self.contenders}
        if self.crop_bpp and len(self.points) <= STRIPS:
            self.strips += self._strips(name, image, self.crop_bpp)

    def _strips(self, name: str, image: Tensor, bpp: float) -> list[Strip]:
        window = busiest(image)
        crops = [("original", image[window].clone())]
        modes, legends = list(crops), {}
        for contender in self.contenders:
            data = contender.encode_within(image, bpp)
            decoded = contender.decode(data, len(image))
            figures = (
                f"{len(data) * 8 / image[0].numel():.2f} bpp, {metrics.psnr(image, decoded):.1f} dB"
            )
            crops.append((f"{contender.name}: {figures}", decoded[window].clone()))
            if contender.modes:
                legend, picture = contender.modes(data)
                modes.append((contender.name, picture[window].clone()))
                legends[legend] = f"{contender.name}. {legend}"
        chosen = Strip(f"modes in {name}", modes, " ".join(legends.values()))
        return [Strip(name, crops), chosen] if legends else [Strip(name, crops)]

    def means(self, codec: str) -> dict[str, list[float]]:
        """For each measure, its mean over the images at each setting."""
        by_setting = list(zip(*(image[codec] for image in self.points.values()), strict=True))
        return {
            key: [fmean(p[key] for p in points) for points in by_setting]
            for key in by_setting[0][0]
        }

    def curves(self, measure: str) -> dict[str, metrics.Curve]:
        means = {c.name: self.means(c.name) for c in self.contenders}
        return {name: (mean["bpp"], mean[measure]) for name, mean in means.items()}

    def results(self) -> list[dict[str, Any]]:
        """One document for each codec, in the layout of CompressAI's results."""
        return [
            {
                "name": contender.name,
                "description": f"{contender.description}; {len(self.points)} images",
                "settings": list(contender.settings),
                "results": {
                    _COMPRESSAI_NAMES.get(key, key): [round(value, 6) for value in values]
                    for key, values in self.means(contender.name).items()
                },
            }
            for contender in self.contenders
        ]

    def summary(self) -> Table:
        curves = self.curves("psnr")
        anchors = [name for name in ("jpeg", "avif") if name in curves] or list(curves)[-1:]
        rows = []
        for name, curve in curves.items():
            means = self.means(name)
            savings = [0.0 if name == a else metrics.bd_rate(curves[a], curve) for a in anchors]
            rows.append(
                [
                    name,
                    *(cell(saving and saving / 100, "+.1%") for saving in savings),
                    *(cell(metrics.quality_at(curve, rate), ".2f") for rate in RATES),
                    *(
                        f"{1000 * fmean(means[key]):.0f}"
                        for key in ("encoding_time", "decoding_time")
                    ),
                ]
            )
        return Table(
            "Rate and distortion",
            [
                "codec",
                *(f"BD-rate vs {a}" for a in anchors),
                *(f"dB at {r:g} bpp" for r in RATES),
                "encode ms",
                "decode ms",
            ],
            rows,
            "BD-rate: bits beyond the anchor's at equal PSNR, where the mean curves overlap.",
        )

    def document(self) -> Document:
        bold = sum(contender.name not in PEERS for contender in self.contenders)
        labels = {"psnr": "PSNR (dB)", "ssim": "SSIM", "ms-ssim": "MS-SSIM"}
        return Document(
            "vqtorch: codecs compared",
            f"{len(self.points)} images. Rates count whole files. Each measure is taken on the "
            "decoded 8-bit image, over all its channels, and then averaged over the images.",
            self.summary(),
            {
                key: plot(self.curves(key), "bits per pixel", label, bold)
                for key, label in labels.items()
            },
            self.strips,
            [self._details(contender) for contender in self.contenders],
        )

    def _details(self, contender: Contender) -> Table:
        means = {k: v for k, v in self.means(contender.name).items() if not k.endswith("_time")}
        rows = [
            [name, f"{setting:g}", *(f"{point[key]:.4f}" for key in means)]
            for name, image in self.points.items()
            for setting, point in zip(contender.settings, image[contender.name], strict=True)
        ]
        return Table(contender.name, ["image", "setting", *means], rows, contender.description)

    def log(self, logdir: Path) -> None:
        """A run for each codec. An image's step is the setting; a mean's, thousandths of a bpp."""
        for contender in self.contenders:
            with board.writer(logdir / board.tag(contender.name)) as log:
                means = self.means(contender.name)
                for key in _COMPRESSAI_NAMES:
                    for rate, value in sorted(zip(means["bpp"], means[key], strict=True)):
                        log.add_scalar(f"by_millibpp/{key}", value, round(1000 * rate))
                for name, image in self.points.items():
                    for setting, point in zip(
                        contender.settings, image[contender.name], strict=True
                    ):
                        for key in point.keys() - {"encoding_time", "decoding_time"}:
                            log.add_scalar(f"{key}/{board.tag(name)}", point[key], round(setting))
