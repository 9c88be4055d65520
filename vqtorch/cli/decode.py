from pathlib import Path
from typing import Annotated

import typer

from vqtorch import checks
from vqtorch.bitstream import container
from vqtorch.cli import batch, options, terminal, warm_up
from vqtorch.codecs import DEFAULT, KINDS, SCALES, codec_at
from vqtorch.errors import Error
from vqtorch.io import files
from vqtorch.limits import MAX_FRAMES, MAX_PIXELS


def decode(
    inputs: options.Inputs,
    output: options.Output,
    model: options.Model = None,
    deblock: Annotated[
        bool, typer.Option("--deblock", help="Then run the learned deblocker.")
    ] = False,
    scale: Annotated[int, typer.Option(help="2 or 4 gives a clip at half or quarter size.")] = 1,
    as_frames: Annotated[
        bool, typer.Option("--as-frames", help="Write a clip as a new folder of PNGs.")
    ] = False,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    max_frames: options.MaxFrames = MAX_FRAMES,
    force: options.Force = False,
    metadata: Annotated[bool, typer.Option(help="Write the EXIF and XMP that a file has.")] = True,
) -> None:
    """Decode .vq files.

    An image becomes PNG, or the lossless format that OUT names. A clip becomes Y4M, or raw
    I420 if OUT ends in .yuv.
    """
    with options.usage():
        checks.one_of(scale, "scale", SCALES)
    batch.check_size(inputs, max_pixels, _claimed_size)
    found = batch.sources(inputs, output, is_vq, ".vq files")
    clips = {item.path for item in found if is_clip(item.path)}
    with options.usage():
        if (scale != 1 or as_frames) and not clips:
            raise Error(f"--{'as-frames' if as_frames else 'scale'} is for clips")
        if as_frames and files.is_standard_output(output):
            raise Error("--as-frames needs a folder, not standard output")
        if deblock and all(item.path in clips for item in found):
            raise Error("--deblock is for images")
    if any(codec_at(files.start_of(item.path)) == "cpvq" for item in found):
        warm_up.start_compiling_cpvq(encoding=False)

    from vqtorch.codecs import api, models
    from vqtorch.io import images

    places = {name: options.device(device, name) for name in KINDS}
    if model is not None:
        models.load(model)  # a bad model is one error, not one for each file

    def image(source: Path, destination: Path) -> str:
        where = places[codec_at(files.start_of(source)) or DEFAULT]
        picture = api.decode_picture(source, model, where, max_pixels, deblock)
        known = picture.metadata if metadata else picture.metadata.without_records()
        images.write_picture(picture._replace(metadata=known), destination)
        return f"{picture.pixels.shape[2]}×{picture.pixels.shape[1]}"

    def clip(source: Path, destination: Path) -> str:
        from vqtorch.codecs.video.api import decode_clip

        with terminal.counting(len(found) == 1) as count:
            frames = decode_clip(
                source,
                destination,
                scale=scale,
                as_frames=as_frames,
                model=model,
                device=places["video"],
                max_pixels=max_pixels,
                max_frames=max_frames,
                callback=count,
            )
        return f"{frames} frames"

    def work(source: Path, destination: Path) -> tuple[Path, str]:
        return destination, (clip if source in clips else image)(source, destination)

    plan = batch.plan(inputs, found, output, ".png")
    for source, target in plan.items():
        if as_frames and source in clips:
            plan[source] = Path(output) if len(plan) == 1 else target.with_suffix("")
        elif target != Path(output) and source in clips:
            plan[source] = target.with_suffix(".y4m")
    batch.convert(plan, force, "decoding", work, as_frames, None if clips else _claimed_size)


def _claimed_size(path: Path) -> tuple[int, int] | None:
    if not files.start_of(path).startswith(container.MAGIC):
        return None
    with path.open("rb") as stream:
        file = container.Container.read(stream)
    return file.width, file.height


def is_vq(path: Path) -> bool:
    return path.suffix.lower() == ".vq" or files.start_of(path).startswith(container.MAGIC)


def is_clip(path: Path) -> bool:
    return container.holds_clip(files.start_of(path))
