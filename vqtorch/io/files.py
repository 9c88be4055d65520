"""Find inputs, name outputs, and write them so that a failure loses nothing."""

import glob
import io
import os
import secrets
import shutil
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from vqtorch import interrupts
from vqtorch.errors import Error, naming

PathLike = str | os.PathLike[str]

START_BYTES = 132  # enough of a file to tell its kind
STANDARD_OUTPUT = "/dev/stdout"  # a name for it on any system


class Found(NamedTuple):
    path: Path
    name: Path  # relative to the folder or the glob that it was found in


def find(patterns: Sequence[PathLike], wanted: Callable[[Path], bool], what: str) -> list[Found]:
    """The files that `patterns` name: files, folders (with their subfolders) or globs.

    A file that is named outright is always taken. In a folder or a glob, hidden files and those
    that are not `wanted` are passed over.
    """
    found: dict[str, Found] = {}
    for pattern in patterns:
        path = Path(pattern)
        with naming(pattern):
            if path.is_dir():
                root = Path(path.resolve().name) if len(patterns) > 1 else Path()
                matches = [Found(p, root / p.relative_to(path)) for p in _walk(path) if wanted(p)]
            elif path.exists():
                matches = [Found(path, Path(path.name))]
            elif expanded := list(_expand(path)):
                matches = [match for match in expanded if wanted(match.path)]
            else:
                raise Error("no such file or folder")
            if not matches:
                raise Error(f"no {what} found")
        for match in matches:
            found.setdefault(str(match.path.absolute()), match)
    return _told_apart(list(found.values()))


def _told_apart(found: list[Found]) -> list[Found]:
    """Files of one name from different folders are named from the folder that those share."""
    places = defaultdict(list)
    for path, name in found:
        places[name].append(_whole(path))
    shared = {name: os.path.commonpath(paths) for name, paths in places.items() if len(paths) > 1}
    return [
        Found(path, _whole(path).relative_to(shared[name]) if name in shared else name)
        for path, name in found
    ]


def real(path: PathLike) -> Path:
    """As `Path.resolve`, which before Python 3.13 takes a loop of links for a `RuntimeError`."""
    return Path(os.path.realpath(path))


def _whole(path: Path) -> Path:
    """Absolute, but under its own name even if it is a link."""
    return path.parent.resolve() / path.name


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if (place := real(folder)) in above:  # a link back up the tree
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            yield from _walk(path, above | {place})
        elif path.is_file() or not path.exists():  # a broken link is to be named too
            yield path


def _expand(pattern: Path) -> Iterator[Found]:
    root = next(parent for parent in pattern.parents if parent.is_dir() or parent == parent.parent)
    rest = str(pattern.relative_to(root))
    for name in sorted(glob.glob(rest, root_dir=root, recursive=True)):  # noqa: PTH207
        for path in _walk(root / name) if (root / name).is_dir() else [root / name]:
            yield Found(path, path.relative_to(root))


def start_of(path: Path) -> bytes:
    """A file's first bytes; nothing for what is not a readable file."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(START_BYTES)
    except OSError:
        pass
    return b""


def name_outputs(found: Sequence[Found], folder: Path, suffix: str) -> list[Path]:
    """A path under `folder` for each input, with `suffix`, the tree kept and no two alike.

    `a.png` becomes `a.vq`, unless there is an `a.jpg` too: then they are `a.png.vq` and `a.jpg.vq`.
    """

    def short(name: Path) -> Path:
        return name.with_name(name.stem.removesuffix(suffix) + suffix)

    claims = Counter(str(short(item.name)).casefold() for item in found)
    outputs, taken = [], set()
    for _, name in found:
        alone = claims[str(short(name)).casefold()] == 1
        output = first = short(name) if alone else name.with_name(name.name + suffix)
        copy = 1
        while str(output).casefold() in taken:
            copy += 1
            output = first.with_name(f"{first.stem}-{copy}{suffix}")
        taken.add(str(output).casefold())
        outputs.append(folder / output)
    return outputs


def check_free(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before the work is done, an output that would replace a file or cannot be made."""
    if is_standard_output(path):
        return
    with naming(path):
        if path.is_dir():
            raise Error("is a folder")
        if path.is_file() and not force:
            what = "is the input" if any(path.samefile(other) for other in inputs) else "exists"
            raise Error(f"{what}; pass --force to replace it")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not path.is_char_device() and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise Error(f"cannot write in {folder}")


def write_atomically(path: PathLike, data: bytes) -> None:
    """Leave either the whole of `data` at `path`, or what was there before."""
    with replacing(path) as put:
        put(data)


@contextmanager
def replacing(path: PathLike) -> Iterator[Callable[[bytes], None]]:
    """A function that appends to a new file, which takes the place of `path` if all goes well.

    Standard output, a pipe or a device is written as the data comes.
    """
    with ExitStack() as stack:
        with naming(path):
            file: BinaryIO
            temporary = None if is_stream(path) else _beside(path)
            if temporary:  # the stack closes it first, as Windows requires
                stack.enter_context(
                    interrupts.finally_call(lambda: temporary.unlink(missing_ok=True))
                )
            if is_standard_output(path):
                file = sys.stdout.buffer
            else:
                mode = "xb" if temporary else "wb"
                file = stack.enter_context(io.FileIO(temporary or path, mode))
                stack.enter_context(interrupts.on_ctrl_c(file.close))

        def put(data: bytes) -> None:
            with naming(path):
                rest = memoryview(data)
                while rest:
                    rest = rest[file.write(rest) :]
                file.flush()

        yield put
        if temporary:
            with naming(path):
                os.fsync(file.fileno())
                file.close()
                temporary.replace(real(path))


def is_standard_output(path: PathLike) -> bool:
    """By its name, since it may lead to a plain file, which must not be replaced."""
    return Path(path).as_posix() in (STANDARD_OUTPUT, "/dev/fd/1", "/proc/self/fd/1")


def is_stream(path: PathLike) -> bool:
    return is_standard_output(path) or Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, which appears at `path` if all goes well."""
    with naming(path):
        if is_stream(path) or (path.exists() and (not path.is_dir() or any(path.iterdir()))):
            raise Error("exists; the frames need a new or empty folder")
        (temporary := _beside(path)).mkdir()
    with interrupts.finally_call(partial(shutil.rmtree, temporary, ignore_errors=True)):
        yield temporary
        with naming(path):
            if path.is_dir():
                real(path).rmdir()
            temporary.rename(real(path))


def _beside(path: PathLike) -> Path:
    """A hidden, unused name on the same file system."""
    (folder := real(path).parent).mkdir(parents=True, exist_ok=True)
    return folder / f".{secrets.token_hex(8)}.part"
