import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vqtorch import codecs
from vqtorch.cli import options, terminal
from vqtorch.codecs.rate import Target
from vqtorch.errors import Error, naming, notify
from vqtorch.io import files
from vqtorch.limits import MAX_FRAMES, MAX_PIXELS
from vqtorch.motion import KEY_INTERVAL


def encode(
    inputs: options.Inputs,
    output: options.Output,
    codec: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{', '.join(codecs.KINDS)}. [default: {codecs.DEFAULT}; for a clip, video]",
        ),
    ] = None,
    model: options.Model = None,
    bpp: Annotated[float | None, typer.Option(help="At most this many bits a pixel.")] = None,
    psnr: Annotated[float | None, typer.Option(help="At least this many dB.")] = None,
    size: Annotated[int | None, typer.Option(help="At most this many bytes.")] = None,
    quality: Annotated[
        float | None, typer.Option(help=f"From 0 to 100. [default: {codecs.DEFAULT_QUALITY:g}]")
    ] = None,
    effort: options.Effort = None,
    one_predictor: options.OnePredictor = False,
    no_splitting: options.NoSplitting = False,
    method: options.Method = "fast",
    block: options.Block = 8,
    radius: options.Radius = 15,
    subpel: options.Subpel = 4,
    key_interval: Annotated[
        int, typer.Option(min=1, help="The most frames from one key frame to the next.")
    ] = KEY_INTERVAL,
    frame_size: options.FrameSize = None,
    fps: Annotated[
        float | None, typer.Option(min=0.001, max=1e5, help="[default: the clip's own, or 25]")
    ] = None,
    device: options.Device = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    max_frames: options.MaxFrames = MAX_FRAMES,
    force: options.Force = False,
) -> None:
    """Compress images or clips to .vq files.

    In a folder only the images are taken. With --codec video its clips are or, if it has none, its
    images are the frames of one.
    """
    with options.usage():
        target = Target(bpp, psnr, size, quality)
        if codec is not None:
            codecs.named(codec)

    from vqtorch.codecs import api, models
    from vqtorch.io import clips, images

    options.not_an_image(output, "a .vq file")
    where, sides = options.device(device), options.frame_size(frame_size)
    if model is not None:
        codec = models.for_encoding(codec, model, where).name  # a bad model is one error
    if codec == "video":
        found = clips.find(inputs)
    else:
        found = options.sources(inputs, output, images.is_image, "images")
    are_clips = {
        item.path
        for item in found
        if codec == "video"
        or clips.is_clip(item.path)
        or (sides and not images.is_image(item.path))
    }
    switches = options.switches(effort, one_predictor, no_splitting)
    with options.usage():
        if effort and (codec or codecs.DEFAULT) != "cpvq":
            raise Error("--effort is for --codec cpvq")
        if (one_predictor or no_splitting) and codec != "eapc":
            raise Error("--one-predictor and --no-splitting are for --codec eapc")
        if are_clips:
            from vqtorch.codecs.video import api as video

            video.estimator(method, block, radius, subpel)

    def image(source: Path, destination: Path) -> str:
        loaded = models.for_encoding(codec, model, where)
        pixels, profile = images.read_picture(source, max_pixels)
        with naming(source), warnings.catch_warnings(record=True) as caught:
            data, reached = api.encode_picture(
                images.Picture(pixels.to(where), profile), loaded, target, switches
            )
        for warning in caught:
            notify(f"{source}: {warning.message}")
        files.write_atomically(destination, data)
        return f"{len(data)} bytes, {len(data) * 8 / pixels[0].numel():.3f} bpp, {reached:.2f} dB"

    def clip(source: Path, destination: Path) -> str:
        if codec not in (None, "video"):
            raise Error(f"{source}: it is a clip, and {codec} codes images")
        with terminal.counting(len(found) == 1) as count:
            done = video.encode_clip(
                source,
                destination,
                **asdict(target),
                model=model,
                method=method,
                block=block,
                radius=radius,
                subpel=subpel,
                key_interval=key_interval,
                frame_size=sides,
                fps=fps,
                device=where,
                max_pixels=max_pixels,
                max_frames=max_frames,
                callback=count,
            )
        return f"{done.frames} frames, {done.size} bytes, {done.bpp:.3f} bpp, {done.psnr:.2f} dB"

    def work(source: Path, destination: Path) -> tuple[Path, str]:
        return destination, (clip if source in are_clips else image)(source, destination)

    options.convert(options.destinations(inputs, found, output, ".vq"), force, "encoding", work)
