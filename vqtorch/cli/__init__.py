"""The `vqtorch` command. Each file parses, calls and prints; none imports torch until it runs."""

import os
import sys
import warnings
from typing import Annotated

import typer

import vqtorch
from vqtorch.cli import (
    deblock,
    decode,
    demo,
    encode,
    evaluate,
    info,
    motion,
    palette,
    terminal,
    train,
)


def _group(text: str) -> typer.Typer:
    return typer.Typer(
        help=text,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


app = _group("Vector quantization for images: train, compress and evaluate.")
for command in (
    encode.encode,
    decode.decode,
    info.info,
    palette.palette,
    deblock.deblock,
    motion.motion,
    demo.demo,
):
    app.command()(command)

app.add_typer(
    trainers := _group("Train a codebook, a codec or a deblocker on your images."), name="train"
)
trainers.command()(train.codebook)
trainers.command()(train.sofm)
trainers.command()(train.eapc)
trainers.command()(train.video)
trainers.command()(train.deblock)

app.add_typer(evaluations := _group("Measure vqtorch beside the standard tools."), name="eval")
evaluations.command()(evaluate.codec)
evaluations.command()(evaluate.palette)
evaluations.command()(evaluate.deblock)
evaluations.command()(evaluate.motion)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"vqtorch {vqtorch.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0, with 1 for bad input, or with 2 for bad usage."""
    # Between its own loops torch's OpenMP threads spin, on the cores that our kernels then need.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    with warnings.catch_warnings(action="always", category=vqtorch.Notice):
        warnings.showwarning = terminal.show_warning
        try:
            app(arguments, prog_name="vqtorch")
        except vqtorch.Error as error:
            terminal.say(f"error: {error}")
        except MemoryError:
            terminal.say("error: out of memory")
    sys.exit(1)
