"""What every evaluation keeps: figures by image, contender and setting, and how to show them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from vqtorch.evaluation import board
from vqtorch.evaluation.document import Document, Strip, Table
from vqtorch.evaluation.events import Log

STRIPS = 6  # images that are shown side by side

Point = dict[str, float]


class Entrant(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def description(self) -> str: ...
    @property
    def settings(self) -> Sequence[float]: ...


Kind = TypeVar("Kind", bound=Entrant)


class Comparison(ABC, Generic[Kind]):
    """The measurements so far. Given `crops_at`, the first images are also shown side by side."""

    json_names: ClassVar[dict[str, str]] = {}

    def __init__(
        self, contenders: Sequence[Kind], device: torch.device, crops_at: float | None
    ) -> None:
        self.contenders, self.device, self.crops_at = contenders, device, crops_at
        self.points: dict[str, dict[str, list[Point]]] = {}  # by image, then by contender
        self.strips: list[Strip] = []

    @abstractmethod
    def measure(self, contender: Kind, image: Tensor, settings: Sequence[float]) -> list[Point]:
        """A point for each setting. Keys that end in "_time" are seconds."""

    @abstractmethod
    def side_by_side(self, name: str, image: Tensor, at: float) -> list[Strip]: ...

    @abstractmethod
    def summary(self) -> Table: ...

    @abstractmethod
    def document(self) -> Document: ...

    def add(self, name: str, image: Tensor) -> None:
        if not self.points:
            for contender in self.contenders:  # so that no time includes loading or compiling
                self.measure(contender, image[:, :256, :256], contender.settings[-1:])
        self.points[name] = {c.name: self.measure(c, image, c.settings) for c in self.contenders}
        if self.crops_at and len(self.points) <= STRIPS:
            self.strips += self.side_by_side(name, image, self.crops_at)

    @property
    def images(self) -> str:
        """How many there are, in words."""
        return f"{len(self.points)} image{'s' * (len(self.points) > 1)}"

    def means(self, contender: str) -> dict[str, list[float]]:
        """For each measure, its mean over the images at each setting."""
        by_setting = list(zip(*(image[contender] for image in self.points.values()), strict=True))
        return {
            key: [fmean(p[key] for p in points) for points in by_setting]
            for key in by_setting[0][0]
        }

    def results(self) -> list[dict[str, Any]]:
        """One document for each contender, in the layout of CompressAI's results."""
        return [
            {
                "name": contender.name,
                "description": f"{contender.description}; {self.images}",
                "settings": list(contender.settings),
                "results": {
                    self.json_names.get(key, key): [round(value, 6) for value in values]
                    for key, values in self.means(contender.name).items()
                },
            }
            for contender in self.contenders
        ]

    def _rows(self, contender: Kind) -> list[tuple[str, float, Point]]:
        return [
            (
                name,
                setting,
                {key: value for key, value in point.items() if not key.endswith("_time")},
            )
            for name, image in self.points.items()
            for setting, point in zip(contender.settings, image[contender.name], strict=True)
        ]

    def details(self) -> list[Table]:
        tables = []
        for contender in self.contenders:
            rows = self._rows(contender)
            cells = [
                [name, f"{setting:g}", *(f"{v:.4f}" for v in point.values())]
                for name, setting, point in rows
            ]
            tables.append(
                Table(
                    contender.name, ["image", "setting", *rows[0][2]], cells, contender.description
                )
            )
        return tables

    def table_of_means(self, title: str, setting: str, columns: dict[str, str], note: str) -> Table:
        """A row for each setting and contender, where all have the same settings and one time."""
        rows = []
        for place, value in enumerate(self.contenders[0].settings):
            for contender in self.contenders:
                mean = {key: values[place] for key, values in self.means(contender.name).items()}
                figures = [f"{mean[key]:.{4 if key == 'ssim' else 2}f}" for key in columns]
                (seconds,) = (mean[key] for key in mean if key.endswith("_time"))
                rows.append([contender.name, f"{value:g}", *figures, f"{1000 * seconds:.0f}"])
        return Table(title, ["method", setting, *columns.values(), "ms"], rows, note)

    def mean_curves(self, contender: Kind) -> dict[str, list[tuple[float, int]]]:
        """For TensorBoard: by tag, values and their steps."""
        steps, means = list(map(round, contender.settings)), self.means(contender.name)
        return {
            f"mean/{key}": list(zip(values, steps, strict=True)) for key, values in means.items()
        }

    def log(self, logdir: Path) -> None:
        """A run for each contender, with a chart for each image whose step is the setting."""
        for contender in self.contenders:
            log = Log(logdir / board.tag(contender.name))
            for tag, curve in self.mean_curves(contender).items():
                for value, step in sorted(curve, key=lambda point: point[1]):
                    log.scalar(tag, value, step)
            for name, setting, point in self._rows(contender):
                for key, value in point.items():
                    log.scalar(f"{key}/{board.tag(name)}", value, round(setting))
        board.log_document(self.document(), logdir)
