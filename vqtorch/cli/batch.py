"""From a command's inputs to its outputs: which files, under which names, and what if one fails."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import typer

from vqtorch.cli import options, terminal
from vqtorch.errors import Error, naming
from vqtorch.io import files, kinds
from vqtorch.limits import check_pixels

Plan = dict[Path, Path]  # each input's output


def check_size(
    inputs: Sequence[files.PathLike],
    max_pixels: int,
    size_of: Callable[[Path], tuple[int, int] | None] = kinds.claimed_size,
) -> None:
    """Refuse a lone input that is too large at once, without the wait for torch.

    The readers check every file again, and so name those of a batch in their turn.
    """
    if len(inputs) == 1:
        with naming(path := Path(inputs[0])):
            if size := size_of(path):
                check_pixels(*size, max_pixels)


def not_an_image(output: str | Path, what: str) -> None:
    """A slip such as `-o photo.png` must not put something else in a picture's place."""
    with options.usage():
        if kinds.has_image_suffix(str(output)) and not Path(output).is_dir():
            raise Error(f"{output}: that is an image's name, and the output is {what}")


def sources(
    inputs: Sequence[str],
    output: str,
    wanted: Callable[[Path], bool] = kinds.is_image,
    what: str = "images",
) -> list[files.Found]:
    """The input files, without those that an earlier run put in an output folder among them."""
    folder = Path(output).resolve()
    inside = any(Path(given).resolve() in folder.parents for given in inputs)

    def taken(path: Path) -> bool:
        return not (inside and folder in path.resolve().parents) and wanted(path)

    return files.find(inputs, taken, what)


def plan(inputs: Sequence[str], found: Sequence[files.Found], output: str, suffix: str) -> Plan:
    with options.usage():
        if output == "-":
            raise Error("the output must be a file or a folder, not -")
    to_folder = Path(output).is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and found[0].path == Path(inputs[0]) and not to_folder:
        return {found[0].path: Path(output)}
    if Path(output).exists() and not Path(output).is_dir():
        raise Error(f"{output}: is a file, and these inputs need a folder")
    targets = files.name_outputs(found, Path(output), suffix)
    return {item.path: target for item, target in zip(found, targets, strict=True)}


def convert(
    plan: Plan, force: bool, doing: str, work: Callable[[Path, Path], tuple[Path, str]]
) -> None:
    """Make an output for each input. A bad one is reported, the rest are done, the exit is 1."""
    inputs = {source.resolve() for source in plan}

    def one(source: Path) -> None:
        target = plan[source]
        if target.resolve() in inputs and target.resolve() != source.resolve():
            raise Error(f"{target}: is one of the inputs")
        files.check_free(target, force, [source])
        written, outcome = work(source, target)
        terminal.result(f"{source} -> {written}: {outcome}")

    if terminal.each(list(plan), doing, one):
        raise typer.Exit(1)
