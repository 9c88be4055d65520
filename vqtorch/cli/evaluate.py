import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vqtorch import codecs, deblocking
from vqtorch.cli import options, terminal
from vqtorch.errors import Error, naming, notify
from vqtorch.io import files
from vqtorch.limits import MAX_FRAMES
from vqtorch.palette import METHODS

if TYPE_CHECKING:
    from vqtorch.evaluation.comparison import Comparison

Data = Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders or globs.")]


def codec(
    data: Data,
    request: options.Measuring,
    codec: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A shipped codec; repeatable. [default: all of them]"),
    ] = None,
    model: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A checkpoint of your own; repeatable."),
    ] = None,
    peers: Annotated[
        str | None, typer.Option(help="Some of jpeg,webp,jpeg2000,avif, or none. [default: all]")
    ] = None,
    quality: Annotated[
        list[int] | None,
        typer.Option(min=0, max=100, help="A point on our curves; repeatable. [default: eight]"),
    ] = None,
    grey: Annotated[bool, typer.Option("--grey", help="Convert the images to grey.")] = False,
    crop_bpp: Annotated[
        float, typer.Option(min=0, help="The rate of the crops; 0 for none.")
    ] = 0.5,
    effort: options.Effort = None,
    one_predictor: options.OnePredictor = False,
    no_splitting: options.NoSplitting = False,
) -> None:
    """Compare codecs with JPEG, WebP, JPEG 2000 and AVIF.

    With --logdir, each codec's results are also written there as JSON, in CompressAI's layout.
    """
    from vqtorch.evaluation import contenders
    from vqtorch.evaluation.codec import CodecComparison

    where, qualities = options.device(request.device), sorted(set(quality or contenders.QUALITIES))
    switches = options.switches(effort, one_predictor, no_splitting)
    with options.usage():
        rivals = [
            contenders.peer(name) for name in _peers(peers, contenders.PEERS, contenders.available)
        ]
        shipped = dict.fromkeys(codec or ([] if model else codecs.NUMBERS))
        field = [contenders.ours(name, None, where, qualities, switches) for name in shipped]
    field += [
        contenders.ours(None, path, where, qualities, switches) for path in model or []
    ] + rivals
    if len({contender.name for contender in field}) < len(field):
        raise Error("two models have the same file name; rename one")

    comparison = CodecComparison(field, where, crop_bpp if request.pictures else None)
    _run(comparison, data, grey, request)


def palette(
    data: Data,
    request: options.Measuring,
    colors: Annotated[
        list[int] | None, typer.Option(min=2, max=256, help="Repeatable. [default: 16, 64 and 256]")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. [default: all of them]")
    ] = None,
    masking: Annotated[bool, typer.Option("--masking", help="For refined.")] = False,
    dither: Annotated[float, typer.Option(min=0, max=1, help="For all that can.")] = 0.0,
    peers: Annotated[
        str | None, typer.Option(help="Some of libimagequant,pillow, or none. [default: all]")
    ] = None,
) -> None:
    """Compare colour quantizers with libimagequant and Pillow."""
    from vqtorch.evaluation import palette

    where, counts = options.device(request.device), sorted(set(colors or (16, 64, 256)))
    with options.usage():
        field = [
            palette.ours(name, masking and name == "refined", dither, counts, where)
            for name in dict.fromkeys(method or METHODS)
        ]
        field += [
            palette.peer(name, dither, counts)
            for name in _peers(peers, palette.PEERS, palette.available)
        ]
    comparison = palette.PaletteComparison(field, where, counts[0] if request.pictures else None)
    _run(comparison, data, False, request)


def deblock(
    data: Data,
    request: options.Measuring,
    quality: Annotated[
        list[int] | None,
        typer.Option(min=1, max=100, help="Of the JPEGs; repeatable. [default: 10, 20, 30 and 40]"),
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. [default: all of them]")
    ] = None,
    model: options.Model = None,
    peers: Annotated[
        str | None, typer.Option(help="Some of jpeg,spp, or none. [default: all]")
    ] = None,
    grey: Annotated[bool, typer.Option("--grey", help="Convert the images to grey.")] = False,
) -> None:
    """Compress clean images, and compare deblockers with plain JPEG and ffmpeg's spp."""
    from vqtorch.evaluation import deblock

    where, qualities = options.device(request.device), sorted(set(quality or (10, 20, 30, 40)))
    field = [deblock.ours("learned", model, qualities, where)] if model else []
    with options.usage():
        field += [
            deblock.ours(name, None, qualities, where)
            for name in dict.fromkeys(method or deblocking.METHODS)
        ]
        field += [
            deblock.peer(name, qualities)
            for name in _peers(peers, deblock.PEERS, deblock.available)
        ]
    comparison = deblock.DeblockComparison(field, where, qualities[0] if request.pictures else None)
    _run(comparison, data, grey, request)


def motion(
    data: Annotated[
        list[str],
        typer.Argument(metavar="DATA...", help="Clips, or folders of clips or of frames."),
    ],
    request: options.Measuring,
    method: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. [default: all of them]")
    ] = None,
    subpel: Annotated[
        list[int] | None, typer.Option(help="Steps to a pixel; repeatable. [default: 1]")
    ] = None,
    block: options.Block = 8,
    radius: options.Radius = 15,
    overlap: options.Overlap = False,
    frame_size: options.FrameSize = None,
    max_frames: options.MaxFrames = MAX_FRAMES,
) -> None:
    """Compare motion estimators with each other, and with the plain frame difference."""
    from vqtorch.evaluation.motion import MotionComparison, Searcher
    from vqtorch.io import clips
    from vqtorch.motion import METHODS

    size, steps = options.frame_size(frame_size), sorted(set(subpel or [1]))
    with options.usage():
        names = dict.fromkeys([*(method or METHODS), "difference"])
        field = [Searcher(name, steps, block, radius, overlap) for name in names]
    comparison = MotionComparison(field, options.device(request.device), request.pictures)

    def work(item: files.Found) -> None:
        name = item.path if str(item.name) in comparison.clips else item.name
        with naming(item.path):
            frames = clips.Clip(item.path, size, None, request.max_pixels, max_frames)
            comparison.add_clip(str(name), frames, lambda *_: None)

    found = clips.find(data)
    with reported(comparison, request):
        failures = terminal.each(found, "evaluating", work)
    if failures:
        raise typer.Exit(1)


def _peers(asked: str | None, known: Iterable[str], available: Callable[[str], bool]) -> list[str]:
    if asked is not None:
        return [] if asked == "none" else list(dict.fromkeys(asked.replace(" ", "").split(",")))
    for name in known:
        if not available(name):
            notify(f"{name} is not installed, and is left out")
    return list(filter(available, known))


def _run(
    comparison: "Comparison[Any]", data: list[str], grey: bool, request: options.Measuring
) -> None:
    from vqtorch.io import images
    from vqtorch.transforms.colour import split_alpha, to_grey

    def work(item: files.Found) -> None:
        image = split_alpha(images.read_image(item.path, max_pixels=request.max_pixels))[0]
        name = item.path if str(item.name) in comparison.points else item.name
        with naming(item.path):
            comparison.add(str(name), to_grey(image) if grey else image)

    found = files.find(data, images.is_image, "images")
    with reported(comparison, request):
        failures = terminal.each(found, "evaluating", work)
    if failures:
        raise typer.Exit(1)


@contextmanager
def reported(comparison: "Comparison[Any]", request: options.Measuring) -> Iterator[None]:
    """Check the outputs, let the body measure, then show and write what it found."""
    from vqtorch.evaluation import board
    from vqtorch.evaluation.report import render

    logdir, report = request.logdir, request.report
    results = (
        [logdir / f"{board.tag(c.name)}.json" for c in comparison.contenders] if logdir else []
    )
    for path in [*results, *([report] if report else [])]:
        files.check_free(path, request.force)
    yield
    if not comparison.points:
        return
    if request.as_json:
        print(json.dumps(comparison.results(), indent=2))
    else:
        terminal.show_table(comparison.summary())
    if report:
        files.write_atomically(report, render(comparison.document()))
    if logdir:
        comparison.log(logdir)
        for path, result in zip(results, comparison.results(), strict=True):
            files.write_atomically(path, json.dumps(result, indent=2).encode())
