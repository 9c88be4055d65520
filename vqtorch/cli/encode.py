import warnings
from pathlib import Path
from typing import Annotated

import typer

from vqtorch import codecs
from vqtorch.cli import options
from vqtorch.codecs.rate import Target
from vqtorch.errors import Error, naming, notify
from vqtorch.io import files
from vqtorch.limits import MAX_PIXELS


def encode(
    inputs: options.Inputs,
    output: options.Output,
    codec: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help=f"{', '.join(codecs.NUMBERS)}. [default: {codecs.DEFAULT}]"
        ),
    ] = None,
    model: options.Model = None,
    bpp: Annotated[float | None, typer.Option(help="At most this many bits a pixel.")] = None,
    psnr: Annotated[float | None, typer.Option(help="At least this many dB.")] = None,
    size: Annotated[int | None, typer.Option(help="At most this many bytes.")] = None,
    quality: Annotated[
        float | None, typer.Option(help=f"From 0 to 100. [default: {codecs.DEFAULT_QUALITY:g}]")
    ] = None,
    one_predictor: options.OnePredictor = False,
    no_splitting: options.NoSplitting = False,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    force: options.Force = False,
) -> None:
    """Compress images to .vq files."""
    with options.usage():
        target = Target(bpp, psnr, size, quality)
        if codec is not None:
            codecs.named(codec)

    from vqtorch.codecs import api, models
    from vqtorch.io import images

    options.not_an_image(output, "a .vq file")
    found, where = (
        options.sources(inputs, output, images.is_image, "images"),
        options.device(device),
    )
    loaded = models.for_encoding(codec, model, where)
    switches = options.switches(one_predictor, no_splitting)
    with options.usage():
        if switches.keys() - set(loaded.options):
            raise Error("--one-predictor and --no-splitting are for --codec eapc")

    def work(source: Path, destination: Path) -> tuple[Path, str]:
        pixels, profile = images.read_picture(source, max_pixels)
        with naming(source), warnings.catch_warnings(record=True) as caught:
            data, reached = api.encode_picture(
                images.Picture(pixels.to(where), profile), loaded, target, switches
            )
        for warning in caught:
            notify(f"{source}: {warning.message}")
        files.write_atomically(destination, data)
        rate = len(data) * 8 / pixels[0].numel()
        return destination, f"{len(data)} bytes, {rate:.3f} bpp, {reached:.2f} dB"

    options.convert(options.destinations(inputs, found, output, ".vq"), force, "encoding", work)
