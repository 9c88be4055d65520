"""From a command's inputs to its outputs: which files, under which names, and what if one fails."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import typer

from vqtorch.cli import options, parallel, terminal
from vqtorch.errors import Error, naming
from vqtorch.io import files, kinds
from vqtorch.limits import check_pixels

Plan = dict[Path, Path]  # each input's output
SizeOf = Callable[[Path], tuple[int, int] | None]  # as a file's header claims it, if it does

PIXELS_AT_ONCE = 1 << 24  # of the files that are worked on side by side


def check_size(
    inputs: Sequence[files.PathLike], max_pixels: int, size_of: SizeOf = kinds.claimed_size
) -> None:
    """Refuse a lone input that is too large at once, without the wait for torch.

    The readers check every file again, and so name those of a batch in their turn.
    """
    if len(inputs) == 1:
        with naming(path := Path(inputs[0])):
            if size := size_of(path):
                check_pixels(*size, max_pixels)


def not_media(output: str | Path, what: str) -> None:
    """A slip such as `-o photo.png` must not put something else in a picture's place."""
    named = kinds.has_image_suffix(str(output)) or kinds.has_clip_suffix(str(output))
    with options.usage():
        if named and not Path(output).is_dir():
            raise Error(f"{output}: that is an image's or a clip's name, and the output is {what}")


def sources(
    inputs: Sequence[str],
    output: str,
    wanted: Callable[[Path], bool] = kinds.is_image,
    what: str = "images",
) -> list[files.Found]:
    """The input files, without those that an earlier run put in an output folder among them."""
    folder = files.real(output)
    inside = any(files.real(given) in folder.parents for given in inputs)

    def taken(path: Path) -> bool:
        return not (inside and folder in files.real(path).parents) and wanted(path)

    return files.find(inputs, taken, what)


def plan(inputs: Sequence[str], found: Sequence[files.Found], output: str, suffix: str) -> Plan:
    with options.usage():
        if not output:
            raise Error("the output must be a file or a folder, not ''")
    to_folder = Path(output).is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and found[0].path == Path(inputs[0]) and not to_folder:
        return {found[0].path: Path(output)}
    if files.is_standard_output(output):
        with options.usage():
            if len(found) > 1:
                raise Error(f"standard output takes one file, and there are {len(found)} inputs")
        return {found[0].path: Path(output)}
    if Path(output).exists() and not Path(output).is_dir():
        raise Error(f"{output}: is a file, and these inputs need a folder")
    with options.usage():
        if output.lower().endswith(suffix) and not to_folder:
            raise Error(f"{output}: that is a file's name, and these inputs need a folder")
    targets = files.name_outputs(found, Path(output), suffix)
    return {item.path: target for item, target in zip(found, targets, strict=True)}


def convert(
    plan: Plan,
    force: bool,
    doing: str,
    work: Callable[[Path, Path], tuple[Path, str]],
    folders: bool = False,
    size_of: SizeOf | None = None,
) -> None:
    """Make an output for each input. A bad one is reported, the rest are done, the exit is 1.

    With `folders`, an output that is one is left for `work` to judge. With `size_of`, several files
    are done at once if they are all small.
    """
    import torch

    inputs = {files.real(source) for source in plan}

    def one(source: Path) -> str:
        target = plan[source]
        if files.real(target) in inputs and files.real(target) != files.real(source):
            raise Error(f"{target}: is one of the inputs")
        if not (folders and target.is_dir()):
            files.check_free(target, force, [source])
        written, outcome = work(source, target)
        return f"{source} -> {written}: {outcome}"

    cores = torch.get_num_threads()
    workers = min(cores, len(plan)) if size_of else 1
    if size_of and workers > 1:
        largest = max(_pixels(source, size_of) for source in plan)
        workers = max(min(workers, PIXELS_AT_ONCE // largest), 1)
    with parallel.working_ahead(one, list(plan), workers, cores) as outcome_of:
        if terminal.each(list(plan), doing, lambda source: terminal.result(outcome_of(source))):
            raise typer.Exit(1)


def _pixels(path: Path, size_of: SizeOf) -> int:
    """A file that does not say may be large. One that cannot be read will soon be reported."""
    try:
        size = size_of(path)
    except (Error, OSError):
        return 1
    return max(size[0] * size[1], 1) if size else PIXELS_AT_ONCE
