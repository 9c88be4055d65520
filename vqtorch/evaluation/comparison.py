"""What every evaluation keeps: figures by image, contender and setting, and how to show them."""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor

from vqtorch.evaluation import board, journal
from vqtorch.evaluation.document import Document, Strip, Table
from vqtorch.evaluation.events import Log

STRIPS = 6  # images that are shown side by side
CHARTS = 24  # images that get charts of their own in TensorBoard

Point = dict[str, float]
Findings = dict[str, Any]  # what a comparison has gathered, by attribute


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
    gathered: ClassVar[tuple[str, ...]] = ("points", "strips")  # the attributes that `add` fills

    def __init__(
        self, contenders: Sequence[Kind], device: torch.device, crops_at: float | None
    ) -> None:
        self.contenders, self.device, self.crops_at = contenders, device, crops_at
        self.points: dict[str, dict[str, list[Point]]] = {}  # by image, then by contender
        self.strips: list[Strip] = []
        self.pictures = bool(crops_at)
        self.journal: journal.Journal | None = None
        self._warm: set[str] = set()
        self._warming = threading.Lock()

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
        pixels = journal.digest(image) if self.journal else ""
        self.points[name] = {c.name: self._points(c, image, pixels) for c in self.contenders}
        if self.pictures and self.crops_at and len(self.points) <= STRIPS:
            self.strips += self.side_by_side(name, image, self.crops_at)

    def _points(self, contender: Kind, image: Tensor, pixels: str) -> list[Point]:
        facts = contender.name, contender.description, list(contender.settings)
        key = journal.key(type(self).__name__, facts, pixels)
        if self.journal and (points := self.journal.recall(key)):
            return points
        with self._warming:
            if contender.name not in self._warm:  # so that no time includes loading or compiling
                self.measure(contender, image[:, :256, :256], contender.settings[-1:])
                self._warm.add(contender.name)
        points = self.measure(contender, image, contender.settings)
        if self.journal:
            self.journal.keep(key, points)
        return points

    def part(self, place: int) -> Self:
        """An empty twin for one file, the `place`-th, which any thread or process may fill."""
        twin = copy.copy(self)
        vars(twin).update({name: type(value)() for name, value in self.findings().items()})
        twin.pictures &= place < STRIPS
        return twin

    def findings(self) -> Findings:
        return {name: getattr(self, name) for name in self.gathered}

    def absorb(self, findings: Findings) -> None:
        for name, own in self.findings().items():
            (own.extend if isinstance(own, list) else own.update)(findings[name])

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
        """One document for each contender, in the layout of CompressAI's results.

        Beyond that layout, `images` has each image's own results.
        """
        return [
            {
                "name": contender.name,
                "description": f"{contender.description}; {self.images}",
                "settings": list(contender.settings),
                "results": {
                    self.json_names.get(key, key): [round(value, 6) for value in values]
                    for key, values in self.means(contender.name).items()
                },
                "images": {
                    name: {
                        self.json_names.get(key, key): [round(point[key], 6) for point in points]
                        for key in _untimed(points[0])
                    }
                    for name, points in self._by_image(contender)
                },
            }
            for contender in self.contenders
        ]

    def _by_image(self, contender: Kind) -> list[tuple[str, list[Point]]]:
        return [(name, image[contender.name]) for name, image in self.points.items()]

    def rows(self, contender: Kind) -> list[tuple[str, float, Point]]:
        """Each image's name, with each setting and its figures."""
        return [
            (name, setting, _untimed(point))
            for name, points in self._by_image(contender)
            for setting, point in zip(contender.settings, points, strict=True)
        ]

    def details(self) -> list[Table]:
        tables = []
        for contender in self.contenders:
            rows = self.rows(contender)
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
        """A run for each contender, in place of an earlier evaluation's."""
        for contender in self.contenders:
            self.log_figures(contender, Log(logdir / board.tag(contender.name), board.EVALUATION))
        board.log_document(self.document(), logdir)

    def log_figures(self, contender: Kind, log: Log) -> None:
        """The step is the setting. The first images get charts; many also get histograms."""
        for tag, curve in self.mean_curves(contender).items():
            for value, step in sorted(curve, key=lambda point: point[1]):
                log.scalar(tag, value, step)
        rows, settings = self.rows(contender), contender.settings
        for name, setting, point in rows[: CHARTS * len(settings)]:
            for key, value in point.items():
                log.scalar(f"{key}/{board.tag(name)}", value, round(setting))
        for place, setting in enumerate(settings if len(self.points) > CHARTS else ()):
            for key in rows[0][2]:
                values = [point[key] for _, _, point in rows[place :: len(settings)]]
                log.histogram(f"over_images/{key}", torch.tensor(values), round(setting))


def _untimed(point: Point) -> Point:
    return {key: value for key, value in point.items() if not key.endswith("_time")}
