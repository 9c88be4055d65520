from pathlib import Path
from typing import Annotated

import typer

from vqtorch.cli import options
from vqtorch.deblocking import EDGE_THRESHOLD, INTERIORS, METHODS
from vqtorch.limits import MAX_PIXELS


def deblock(
    inputs: options.Inputs,
    output: options.Output,
    method: Annotated[str, typer.Option(metavar="NAME", help=f"{', '.join(METHODS)}.")] = METHODS[
        0
    ],
    strength: Annotated[
        float | None,
        typer.Option(
            help="1 suits JPEG quality 50, and 5 quality 10. [default: the picture's own]"
        ),
    ] = None,
    model: options.Model = None,
    bases: Annotated[
        int | None, typer.Option(help="boundary: 0 to 28. [default: by the strength]")
    ] = None,
    interior: Annotated[str, typer.Option(help=f"boundary: {', '.join(INTERIORS)}.")] = INTERIORS[
        0
    ],
    threshold: Annotated[
        float, typer.Option(help="boundary: a greater discontinuity is a real edge.")
    ] = EDGE_THRESHOLD,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    force: options.Force = False,
) -> None:
    """Restore JPEGs, or pictures that were JPEGs, to PNG or the lossless format that OUT names."""
    from vqtorch.deblocking.api import Deblocker
    from vqtorch.io import images

    with options.usage():
        deblocker = Deblocker(method, strength, model, bases, interior, threshold)
    found = options.sources(inputs, output, images.is_image, "images")
    where = options.device(device)
    if model is not None:
        deblocker.network(where)  # a bad model is one error, not one for each file

    def work(source: Path, destination: Path) -> tuple[Path, str]:
        picture = deblocker.file(source, where, max_pixels)
        images.write_picture(picture, destination)
        return destination, f"{picture.pixels.shape[2]}×{picture.pixels.shape[1]}"

    options.convert(options.destinations(inputs, found, output, ".png"), force, "deblocking", work)
