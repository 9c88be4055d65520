import json
from pathlib import Path
from typing import Annotated

import typer

from vqtorch import codecs
from vqtorch.cli import options, terminal
from vqtorch.errors import Error, naming, notify
from vqtorch.io import files
from vqtorch.limits import MAX_PIXELS

Data = Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders or globs.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report here.")]


def codec(
    data: Data,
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
    one_predictor: options.OnePredictor = False,
    no_splitting: options.NoSplitting = False,
    logdir: options.Logdir = None,
    report: Report = None,
    as_json: options.Json = False,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    force: options.Force = False,
) -> None:
    """Compare codecs with JPEG, WebP, JPEG 2000 and AVIF.

    With --logdir, each codec's results are also written there as JSON, in CompressAI's layout.
    """
    from vqtorch.evaluation import board, contenders
    from vqtorch.evaluation import report as html
    from vqtorch.evaluation.codec import Comparison
    from vqtorch.io import images
    from vqtorch.transforms.colour import split_alpha, to_grey

    where, qualities = options.device(device), sorted(set(quality or contenders.QUALITIES))
    switches = options.switches(one_predictor, no_splitting)
    with options.usage():
        if peers is None:
            names = [name for name in contenders.PEERS if contenders.available(name)]
            for missing in contenders.PEERS.keys() - names:
                notify(f"this build of Pillow has no {missing}, which is left out")
        else:
            names = [] if peers == "none" else [name.strip() for name in peers.split(",")]
        rivals = [contenders.peer(name) for name in dict.fromkeys(names)]
        shipped = dict.fromkeys(codec or ([] if model else codecs.NUMBERS))
        field = [contenders.ours(name, None, where, qualities, switches) for name in shipped]
    field += [
        contenders.ours(None, path, where, qualities, switches) for path in model or []
    ] + rivals
    if len({contender.name for contender in field}) < len(field):
        raise Error("two models have the same file name; rename one")

    found = files.find(data, images.is_image, "images")
    results = [logdir / f"{board.tag(c.name)}.json" for c in field] if logdir else []
    for path in [*results, *([report] if report else [])]:
        files.check_free(path, force)
    comparison = Comparison(field, where, crop_bpp if report or logdir else None)

    def work(item: files.Found) -> None:
        image = split_alpha(images.read_image(item.path, max_pixels=max_pixels))[0]
        name = item.path if str(item.name) in comparison.points else item.name
        with naming(item.path):
            comparison.add(str(name), to_grey(image) if grey else image)

    failures = terminal.each(found, "evaluating", work)
    if comparison.points:
        if as_json:
            print(json.dumps(comparison.results(), indent=2))
        else:
            terminal.show_table(comparison.summary())
        if report:
            files.write_atomically(report, html.render(comparison.document()))
        if logdir:
            comparison.log(logdir)
            board.log_document(comparison.document(), logdir)
            for path, result in zip(results, comparison.results(), strict=True):
                files.write_atomically(path, json.dumps(result, indent=2).encode())
    if failures:
        raise typer.Exit(1)
