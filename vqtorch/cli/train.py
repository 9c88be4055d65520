import re
from dataclasses import asdict
from importlib import import_module
from typing import Annotated, Any

import typer

from vqtorch.cli import batch, options
from vqtorch.errors import Error

_TRAINERS = {"codebook": "vqtorch.codebooks.training", "deblock": "vqtorch.deblocking.training"}

Data = Annotated[list[str], options.source("DATA", "Images, folders, globs or tar shards.")]


def codebook(
    data: Data,
    request: options.Training,
    size: Annotated[
        str, typer.Option(help="Codewords. For sofm: ROWSxCOLUMNS, or the nodes of a ring.")
    ] = "256",
    method: Annotated[str, typer.Option(help="lbg, sofm, product or residual.")] = "lbg",
    block: Annotated[int, typer.Option(min=1, max=64, help="The side of a block.")] = 4,
    rgb: Annotated[bool, typer.Option("--rgb", help="RGB blocks, not grey.")] = False,
    remove_mean: Annotated[
        bool, typer.Option("--remove-mean", help="Take each block's mean out.")
    ] = False,
    effort: Annotated[int, typer.Option(min=1, max=5, help="More is slower and closer.")] = 2,
    topology: Annotated[
        str | None, typer.Option(help="sofm: rectangular or hexagonal. [default: rectangular]")
    ] = None,
    parts: Annotated[
        int | None, typer.Option(help="product: the parts of a block. [default: 4]")
    ] = None,
    rotate: Annotated[
        bool, typer.Option("--rotate", help="product: learn a rotation of the blocks.")
    ] = False,
    stages: Annotated[int | None, typer.Option(help="residual: its stages. [default: 4]")] = None,
    beam: Annotated[
        int | None, typer.Option(help="residual: the sums that its search keeps. [default: 5]")
    ] = None,
) -> None:
    """Train a quantizer of image blocks."""
    with options.usage():
        if not re.fullmatch(r"[0-9]{1,9}([xX×][0-9]{1,9})?", size):
            raise Error(f"--size must be a number, or ROWSxCOLUMNS, not {size!r}")
    shape = list(map(int, re.findall("[0-9]+", size)))
    of_method = {"topology": topology, "parts": parts, "stages": stages, "beam": beam}
    given: dict[str, Any] = {name: value for name, value in of_method.items() if value is not None}
    given |= {"rotate": True} if rotate else {}
    _train("codebook", data, request, method, shape, block, rgb, remove_mean, effort, given)


def cpvq(
    data: Data,
    request: options.Training,
    init: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="Adapt this checkpoint, or 'cpvq' for the shipped one."),
    ] = None,
    classes: Annotated[
        int | None, typer.Option(help="Of 8×8 blocks; other sizes have fewer. [default: 64]")
    ] = None,
    tiles: Annotated[int, typer.Option(help="512×512 parts that are coded in a round.")] = 64,
    sample: Annotated[int, typer.Option(help="Blocks for each class that a round keeps.")] = 2000,
    rounds: Annotated[int, typer.Option(help="Of coding tiles and refining the classes.")] = 2,
    steps: Annotated[int, typer.Option(help="Lloyd steps in a round.")] = 2,
    filter_width: Annotated[
        int | None, typer.Option(help="The filter's channels, in sixteens up to 256. [default: 32]")
    ] = None,
    filter_depth: Annotated[
        int | None, typer.Option(help="Its residual blocks. [default: 1]")
    ] = None,
    filter_rounds: Annotated[int, typer.Option(help="Of coding tiles for the filter.")] = 1,
    filter_steps: Annotated[int, typer.Option(help="Its updates in a round.")] = 500,
) -> None:
    """Train the default codec, or adapt it with --init. One model serves every rate."""
    of_filter = filter_width, filter_depth, filter_rounds, filter_steps
    _train("cpvq", data, request, classes, tiles, sample, rounds, steps, *of_filter, init)


def sofm(
    data: Data,
    request: options.Training,
    classes: Annotated[int, typer.Option(help="Nodes of the classifier's ring.")] = 64,
    subvectors: Annotated[int, typer.Option(help="Parts of a block's 63 AC coefficients.")] = 7,
    codebook_bits: Annotated[int, typer.Option(help="The most bits for one codebook.")] = 9,
    design_bpp: Annotated[
        float, typer.Option(help="The fixed-length rate that BFOS shares.")
    ] = 1.05,
    codebooks: Annotated[str, typer.Option(help="How to design them: sofm or lbg.")] = "sofm",
    sample: Annotated[int, typer.Option(help="Blocks that the design starts from.")] = 400_000,
    passes: Annotated[int, typer.Option(help="Refinement passes over all the images.")] = 8,
    views: Annotated[int, typer.Option(help="Flips and shifts of each image in a pass.")] = 1,
) -> None:
    """Train the two-stage SOFM codec. One model serves every rate, grey and colour."""
    of_design = classes, subvectors, codebook_bits, design_bpp, codebooks, sample
    _train("sofm", data, request, *of_design, passes, views)


def eapc(
    request: options.Training,
    data: Annotated[
        list[str] | None, options.source("DATA", "Images, folders, globs or tar shards, if any.")
    ] = None,
    sample: Annotated[int, typer.Option(help="Training vectors for each shape.")] = 40_000,
    rounds: Annotated[int, typer.Option(help="Of coding the images and designing anew.")] = 2,
) -> None:
    """Train the edge-adaptive predictive codec.

    With no DATA it trains on a Laplacian model, as published; given images, on their residuals.
    """
    _train("eapc", data or [], request, sample, rounds)


def video(
    data: Data,
    request: options.Training,
    codebook_bits: Annotated[int, typer.Option(help="Of each context's codebook.")] = 9,
    sample: Annotated[int, typer.Option(help="Training vectors in a round.")] = 2_000_000,
    rounds: Annotated[int, typer.Option(help="Of coding the clips and designing anew.")] = 2,
) -> None:
    """Train the video coder's codebooks.

    It makes short clips by moving your images.
    """
    _train("video", data, request, codebook_bits, sample, rounds)


def deblock(
    data: Data,
    request: options.Training,
    width: Annotated[int, typer.Option(help="The network's channels at half resolution.")] = 48,
    depth: Annotated[int, typer.Option(help="Its residual blocks at quarter resolution.")] = 2,
    rounds: Annotated[int, typer.Option(help="Each draws new patches from the images.")] = 20,
    steps: Annotated[int, typer.Option(help="Updates in a round.")] = 500,
    batch: Annotated[int, typer.Option(help="64×64 patches in an update.")] = 8,
) -> None:
    """Train the learned deblocker on clean images. One model serves every JPEG quality."""
    _train("deblock", data, request, width, depth, rounds, steps, batch)


def _train(kind: str, data: list[str], request: options.Training, *values: object) -> None:
    """`values` are the fields of the trainer's `Settings`, in order."""
    batch.not_media(request.output, "a checkpoint")
    batch.check_size(data, request.max_pixels)

    from vqtorch.cli import job

    trainer = import_module(_TRAINERS.get(kind, f"vqtorch.codecs.{kind}"))
    with options.usage():
        settings = trainer.Settings(*values)
    stored = settings.stored() if kind == "codebook" else asdict(settings)
    with job.training(kind, stored, data, request) as started:
        started.tensors.update(trainer.train(started.images, settings, started.run))
