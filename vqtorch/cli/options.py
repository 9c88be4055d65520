"""The arguments that several commands share, and what they mean."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vqtorch.cli import terminal
from vqtorch.errors import Error
from vqtorch.io import files

if TYPE_CHECKING:
    import torch

Inputs = Annotated[list[str], typer.Argument(metavar="IN...", help="Files, folders or globs.")]
Output = Annotated[
    str, typer.Option("--output", "-o", metavar="OUT", help="A file for one input, or a folder.")
]
Force = Annotated[bool, typer.Option("--force", "-f", help="Replace outputs that exist.")]
Device = Annotated[
    str | None, typer.Option(help="cpu, cuda or cuda:N. [default: the best one present]")
]
Model = Annotated[Path | None, typer.Option(metavar="FILE", help="A checkpoint of your own.")]
MaxPixels = Annotated[int, typer.Option(min=1, help="Refuse larger images.")]
Logdir = Annotated[Path | None, typer.Option(metavar="DIR", help="Write TensorBoard logs here.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]

OnePredictor = Annotated[
    bool, typer.Option("--one-predictor", help="eapc: use the flat predictor at edges too.")
]
NoSplitting = Annotated[bool, typer.Option("--no-splitting", help="eapc: never split a block.")]


def switches(one_predictor: bool, no_splitting: bool) -> dict[str, bool]:
    """The encoder's options that these flags turn off."""
    given = {"predictor_choice": one_predictor, "splitting": no_splitting}
    return {name: False for name, off in given.items() if off}


@contextmanager
def usage() -> Iterator[None]:
    """An `Error` inside is about the arguments, and so exits with 2."""
    try:
        yield
    except Error as error:
        terminal.say(f"error: {error}")
        raise typer.Exit(2) from error


def device(name: str | None) -> torch.device:
    import torch

    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    with usage():
        if name != "cpu" and not (kind == "cuda" and (name == kind or index.isdecimal())):
            raise Error(f"--device must be cpu, cuda or cuda:N, not {name!r}")
        if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
            raise Error(f"--device {name}: there is no such device here")
    return torch.device(name)


def convert(
    inputs: Sequence[str],
    found: Sequence[files.Found],
    output: str,
    suffix: str,
    force: bool,
    doing: str,
    work: Callable[[Path, Path], tuple[Path, str]],
) -> None:
    """Make an output for each input. A bad one is reported, the rest are done, the exit is 1."""
    to_folder = Path(output).is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and found[0].path == Path(inputs[0]) and not to_folder:
        targets = [Path(output)]
    elif Path(output).exists() and not Path(output).is_dir():
        raise Error(f"{output}: is a file, and these inputs need a folder")
    else:
        targets = files.name_outputs(found, Path(output), suffix)
    sources = {item.path.resolve() for item in found}

    def one(pair: tuple[files.Found, Path]) -> None:
        (source, _), target = pair
        if target.resolve() in sources and target.resolve() != source.resolve():
            raise Error(f"{target}: is one of the inputs")
        files.check_free(target, force, [source])
        written, outcome = work(source, target)
        terminal.result(f"{source} -> {written}: {outcome}")

    if terminal.each(list(zip(found, targets, strict=True)), doing, one):
        raise typer.Exit(1)
