from pathlib import Path
from typing import Annotated

import typer

from vqtorch.bitstream import container
from vqtorch.cli import options
from vqtorch.limits import MAX_PIXELS


def decode(
    inputs: options.Inputs,
    output: options.Output,
    model: options.Model = None,
    deblock: Annotated[
        bool, typer.Option("--deblock", help="Then run the learned deblocker.")
    ] = False,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    force: options.Force = False,
) -> None:
    """Decode .vq files to PNG, or to the lossless format that OUT names."""
    found = options.sources(inputs, output, is_vq, ".vq files")

    from vqtorch.codecs import api, models
    from vqtorch.io import images

    where = options.device(device)
    if model is not None:
        models.load(model, where)  # a bad model is one error, not one for each file

    def work(source: Path, destination: Path) -> tuple[Path, str]:
        picture = api.decode_picture(source, model, where, max_pixels, deblock)
        images.write_picture(picture, destination)
        return destination, f"{picture.pixels.shape[2]}×{picture.pixels.shape[1]}"

    options.convert(options.destinations(inputs, found, output, ".png"), force, "decoding", work)


def is_vq(path: Path) -> bool:
    if path.suffix.lower() == ".vq":
        return True
    try:
        with path.open("rb") as file:
            return file.read(len(container.MAGIC)) == container.MAGIC
    except OSError:
        return False
