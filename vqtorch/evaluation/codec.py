"""Rate against distortion, from real files, for several codecs on the same images."""

import time
from collections.abc import Sequence
from statistics import fmean
from typing import ClassVar

import torch
from torch import Tensor

from vqtorch.evaluation import metrics
from vqtorch.evaluation.comparison import Comparison, Point
from vqtorch.evaluation.contenders import PEERS, Contender
from vqtorch.evaluation.document import Document, Strip, Table, busiest, cell, compared, plot

RATES = (0.25, 0.5, 1.0)  # at which the summary gives the PSNR
BATCH_PIXELS = 1 << 20  # decoded pixels that are measured at once


def _run(contender: Contender, image: Tensor, setting: float) -> tuple[Point, Tensor]:
    start = time.perf_counter()
    data = contender.encode(image, setting)
    middle = time.perf_counter()
    decoded = contender.decode(data, len(image))
    times = {"encoding_time": middle - start, "decoding_time": time.perf_counter() - middle}
    return {"bpp": len(data) * 8 / image[0].numel(), **times, **contender.statistics(data)}, decoded


class CodecComparison(Comparison[Contender]):
    """Crops are taken at a rate, in bits a pixel."""

    json_names: ClassVar = {"psnr": "psnr-rgb", "ssim": "ssim-rgb", "ms-ssim": "ms-ssim-rgb"}

    def measure(
        self, contender: Contender, image: Tensor, settings: Sequence[float]
    ) -> list[Point]:
        points, pixels = [], image[0].numel()
        batch = max(1, BATCH_PIXELS // pixels)
        for first in range(0, len(settings), batch):
            runs = [_run(contender, image, s) for s in settings[first : first + batch]]
            original = image.to(self.device)
            decoded = torch.stack([run[1] for run in runs]).to(self.device)
            similarity = metrics.ssim(original.expand_as(decoded), decoded)
            scores = torch.stack([metrics.psnr(original, decoded), *similarity], 1).tolist()
            for (point, _), values in zip(runs, scores, strict=True):
                points.append(dict(zip(self.json_names, values, strict=True)) | point)
        return points

    def side_by_side(self, name: str, image: Tensor, at: float) -> list[Strip]:
        files = [(c, c.encode_within(image, at)) for c in self.contenders]
        results = (
            (f"{c.name}: {len(data) * 8 / image[0].numel():.2f} bpp", c.decode(data, len(image)))
            for c, data in files
        )
        strip, window = compared(name, image, results), busiest(image)
        modes, legends = strip.crops[:1], {}
        for contender, data in files:
            if contender.modes:
                legend, picture = contender.modes(data)
                modes.append((contender.name, picture[window].clone()))
                legends[legend] = f"{contender.name}. {legend}"
        chosen = Strip(f"modes in {name}", modes, " ".join(legends.values()))
        return [strip, chosen] if legends else [strip]

    def curves(self, measure: str) -> dict[str, metrics.Curve]:
        means = {c.name: self.means(c.name) for c in self.contenders}
        return {name: (mean["bpp"], mean[measure]) for name, mean in means.items()}

    def mean_curves(self, contender: Contender) -> dict[str, list[tuple[float, int]]]:
        means = self.means(contender.name)
        steps = [round(1000 * rate) for rate in means["bpp"]]
        return {
            f"by_millibpp/{key}": list(zip(means[key], steps, strict=True))
            for key in self.json_names
        }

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
            f"{self.images}. Rates count whole files. Each measure is taken on the "
            "decoded 8-bit image, over all its channels, and then averaged over the images.",
            self.summary(),
            {
                key: plot(self.curves(key), "bits per pixel", label, bold)
                for key, label in labels.items()
            },
            self.strips,
            self.details(),
        )
