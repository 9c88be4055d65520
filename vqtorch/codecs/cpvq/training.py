"""The schedule: rounds of coding tiles and fitting the model to them, and then the filter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.codebooks.sampling import Reservoir
from vqtorch.codecs.cpvq import design, network, odds, syntax
from vqtorch.codecs.cpvq.layout import FRACTION, SIDES
from vqtorch.codecs.cpvq.model import MOST_CLASSES, Model
from vqtorch.codecs.cpvq.survey import Tile, survey
from vqtorch.deblocking import muon
from vqtorch.errors import Error, ModelError, naming
from vqtorch.io import checkpoints
from vqtorch.io.datasets import ImageStream, Portion
from vqtorch.training import DrawingFrom, Run
from vqtorch.transforms.distortion import decibels

SIZES = {"classes": 64, "filter_width": 32, "filter_depth": 1}  # of a new model, by default
TILE = 512
SHARES, LINES = (0.5, 1, 0.625, 0.25), (3, 3, 2, 2)  # for each size: of the classes; of the border
HEAD, HIDDEN = 64, 32
SLOPES = (0, 1, -1, 2, -2, 3, -3, 5, -5, 8, -8, 12, -12, 18, -18, 27, -27)
TRANSITIONS = ((0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5))  # of the trellis
PACES = (11, 7)
LOGGED = {"blocks": (2_000_000, 4), "coefficients": (6_000_000, 1)}  # entries kept, and epochs
FILTER_PATCHES, FILTER_BATCH = 8000, 8


@dataclass(frozen=True)
class Settings:
    classes: int | None = None  # of 8×8 blocks; the other sizes have fewer
    tiles: int = 64  # of 512×512, that are coded in a round, over all processes
    sample: int = 2000  # blocks for each class that a round keeps
    rounds: int = 2
    steps: int = 2  # of Lloyd's, in a round
    filter_width: int | None = None  # a multiple of 16; there are twice as many features
    filter_depth: int | None = None  # residual blocks
    filter_rounds: int = 1
    filter_steps: int = 500  # in a round
    init: str | None = None  # a checkpoint to adapt, which has its own sizes

    def __post_init__(self) -> None:
        checks.bounds(self, tiles=(1, 10**7), sample=(1, 10**6), rounds=(0, 1000), steps=(1, 1000))
        checks.bounds(self, filter_rounds=(1, 1000), filter_steps=(0, 10**6))
        given = [name for name in SIZES if getattr(self, name) is not None]
        if self.init is not None:
            if given:
                raise Error(f"{given[0]} cannot be set with init, whose model has its own")
            object.__setattr__(self, "init", str(checks.path(self.init, "init")))
            return
        for name in SIZES.keys() - given:
            object.__setattr__(self, name, SIZES[name])
        checks.bounds(self, classes=(1, MOST_CLASSES), filter_width=(16, 256), filter_depth=(0, 30))
        if self.filter_width and self.filter_width % 16:
            raise Error(f"filter_width must be a multiple of 16, not {self.filter_width}")


def train(images: ImageStream | None, settings: Settings, run: Run) -> dict[str, Tensor]:
    if images is None:
        raise Error("cpvq needs images to train on")
    if not run.kept("model"):
        start = _untrained(settings, run) if settings.init is None else _stored(settings.init)
        run.keep("model", Model(start).to(run.device).tensors)
    for lap in run.steps("start", 2 if settings.init is None else 0):
        _round(images, settings, run, ("start", lap), TILE // 4 << lap)
    for lap in run.steps("classes", settings.rounds):
        _round(images, settings, run, ("classes", lap), TILE)
    for lap in run.steps("filter", settings.filter_rounds):
        _filter_round(images, settings, run, lap)
    return run.kept("model")


def _untrained(settings: Settings, run: Run) -> dict[str, Tensor]:
    most, width, depth = (getattr(settings, name) for name in SIZES)
    counts = [math.ceil(share * most) for share in SHARES]
    with DrawingFrom(run.random("filter")):
        tensors = network.Network(2 * width, width, depth).tensors()
    for side, count, lines in zip(SIDES, counts, LINES, strict=True):
        classes = design.plain(side, count, lines, min(side**2, HEAD))
        tensors |= {f"{side}/{name}": tensor for name, tensor in classes._asdict().items()}
    tensors |= odds.untrained(sum(counts), len(SLOPES), HIDDEN, run.random("odds"))
    return tensors | {
        "slopes": torch.tensor(SLOPES, dtype=torch.int16),
        "transitions": torch.tensor(TRANSITIONS, dtype=torch.uint8),
        "paces": torch.tensor(PACES, dtype=torch.uint8),
    }


def _stored(name: str) -> dict[str, Tensor]:
    path = checkpoints.named(name)[0]
    checkpoint = checkpoints.load(path)
    with naming(path):
        if checkpoint.kind != "cpvq":
            raise ModelError(f"it is a model for {checkpoint.kind}, not for cpvq")
        return Model.load(checkpoint).tensors


class _Pass:
    """Codes this process's tiles, and keeps what the context networks learn from."""

    def __init__(
        self, images: ImageStream, settings: Settings, run: Run, purpose: tuple[str, int], side: int
    ) -> None:
        self.run, self.model = run, Model(run.kept("model"))
        self.random = run.random(purpose, run.team.rank)
        share = -(-settings.tiles // run.team.size)
        # The rounds so far, of any stage.
        turn = sum(int(done) for name, done in run.state.items() if name.startswith("done/"))
        self._images = Portion(images, settings.tiles, turn, run)
        self._tiles = survey(self._images, self.model, share, side, self.random)
        self._logs = {name: self.reservoir(size) for name, (size, _) in LOGGED.items()}
        self._totals = torch.zeros(3, dtype=torch.float64, device=run.device)

    def reservoir(self, size: int) -> Reservoir:
        return Reservoir(-(-size // self.run.team.size), self.random)

    def __iter__(self) -> Iterator[Tile]:
        for tile in self._tiles:
            log = syntax.Log.of(tile.source.numel() // 10, tile.source.numel())
            size = len(syntax.write(self.model.tables, tile.canvas, log))
            for name, entries, length in zip(LOGGED, log, log.lengths, strict=False):
                self._logs[name].add(torch.from_numpy(entries[:length]).to(self.run.device))
            error = (tile.source.cpu() - torch.from_numpy(tile.canvas.planes)) / FRACTION
            psnr = decibels(float(error.square().sum()) / (3 * error[0].numel()) + 1 / 12)
            self._totals += self._totals.new_tensor([8 * size / error[0].numel(), psnr, 1])
            yield tile
        self._images.count_in()

    def fit_odds(self, *names: str) -> dict[str, float]:
        """Also gives the figures of the pass."""
        bpp, psnr, count = self.run.team.sum(self._totals).tolist()
        scalars = {"bpp": bpp / count, "psnr": psnr / count}
        for name in names:
            (log,), epochs = self._logs[name].columns, LOGGED[name][1]
            tensors, scalars[f"bits_of_{name}"] = odds.fit(
                self.model, name, log, epochs, self.random, self.run.team
            )
            self.run.keep("model", tensors)
        return scalars


def _round(
    images: ImageStream, settings: Settings, run: Run, turn: tuple[str, int], side: int
) -> None:
    """The start has two rounds: one class for each size, and then classes by direction."""
    coded = _Pass(images, settings, run, turn, side)
    model, stage = coded.model, turn[0]
    reservoirs = [
        coded.reservoir(settings.sample * len(classes.orders)) for classes in model.classes
    ]
    for tile in coded:
        step = torch.tensor(float(tile.canvas.step), device=run.device)
        for symmetry in range(8):
            for reservoir, leaves in zip(reservoirs, tile.leaves(model, symmetry), strict=True):
                reservoir.add(leaves, step.expand(len(leaves)))
    scalars = coded.fit_odds("coefficients", *["blocks"] * (stage != "start"))

    usages, pictures = [], {}
    for side, classes in zip(SIDES, model.classes, strict=True):
        patches, steps = reservoirs.pop(0).columns
        pool, count = design.Pool(patches, steps, side, run.team), len(classes.orders)
        if turn == ("start", 0):
            one, usage = pool.fit(classes, torch.zeros_like(pool.steps, dtype=torch.int64))
            classes = one.take(torch.zeros(count, dtype=torch.int64))
        else:
            if stage == "start":
                classes, usage = pool.fit(classes, pool.by_direction(count))
            for _ in range(settings.steps * (1 + (stage == "start"))):
                index, scalars[f"cost_{side}x{side}"] = pool.assign(classes)
                classes, usage = pool.fit(classes, index)
        run.keep(f"model/{side}", classes._asdict())
        usages.append(usage / usage.float().mean().clamp_min(1))
        pictures[f"axes_{side}x{side}"] = design.pictures(classes)
    run.report(scalars, torch.cat(usages), pictures)


def _filter_round(images: ImageStream, settings: Settings, run: Run, lap: int) -> None:
    """The classes are final by now, so the context networks can settle on them too."""
    coded = _Pass(images, settings, run, ("filter", lap), TILE)
    reservoir = coded.reservoir(FILTER_PATCHES)
    for tile in coded:
        reservoir.add(*network.examples(tile))
    scalars, (patches, weights) = coded.fit_odds(*LOGGED), reservoir.columns

    trained, batch = network.Network.of(coded.model.layers), -(-FILTER_BATCH // run.team.size)
    trained.load_state_dict(run.kept("filter") or trained.state_dict())
    moments = {name: tensor.clone() for name, tensor in run.kept("moments").items()}
    errors, last = weights.new_zeros(2), settings.filter_rounds * settings.filter_steps
    for count in range(lap * settings.filter_steps, (lap + 1) * settings.filter_steps):
        rows = torch.randint(len(patches), (batch,), generator=coded.random).to(run.device)
        after, before = network.errors(trained, patches[rows], coded.random)
        trained.zero_grad()
        (after @ weights[rows]).backward()
        run.team.sum_gradients(trained.parameters())
        pace = min((count + 1) / 100, 1) * (1 - count / last) * (0.4 if settings.init else 1.0)
        muon.step(trained, moments, count + 1, pace)
        errors += torch.stack([after.detach(), before]) @ weights[rows]

    run.keep("filter", trained.state_dict())
    run.keep("moments", moments)
    run.keep("model", trained.tensors())
    after, before = (run.team.sum(errors) + 1e-9).tolist()
    run.report({"gain_db": 10 * math.log10(before / after)} | scalars)
