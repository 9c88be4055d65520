"""Where training images come from: files and tar shards, or the user's own data set."""

import io
import multiprocessing
import os
import tarfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vqtorch.depth import peak_of, stored_type, working_type
from vqtorch.distributed import ProcessGroup
from vqtorch.errors import Error, FormatError, collecting_notices, naming
from vqtorch.io import files, images, kinds
from vqtorch.io.samples import Reading

Prepare = Callable[[Tensor], Any]

AHEAD = 2  # images that each worker may have ready
MOST_THREADS = 32  # beyond this they would queue for the GIL
MOST_PROCESSES = 8
_SHARD_SUFFIXES = (".tar", ".tar.gz", ".tgz")
_SHARD_FAULTS = (tarfile.TarError, EOFError, OSError, zlib.error)


class Loaded(NamedTuple):
    image: Any  # as it was prepared; None if it could not be read
    pixels: int
    remarks: list[str]  # why it could not, or its notices


def as_it_is(item: Any) -> Any:
    return item


def _load(read: Callable[[], Tensor], prepare: Prepare = as_it_is) -> Loaded:
    with collecting_notices() as notices:
        try:
            image = read()
        except Error as error:
            return Loaded(None, 0, [str(error)])
    return Loaded(prepare(image), image.shape[1] * image.shape[2], notices)


def cores() -> int:
    """This process's share."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (usable or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


class _Member(NamedTuple):
    shard: Path
    name: str
    offset: int
    size: int


class Files:
    """One process's share of files and shards, read on threads: the decoders release the GIL.

    Where processes are spawned, each would run the user's script again, unless that has a guard.
    """

    def __init__(
        self,
        patterns: Sequence[files.PathLike],
        group: ProcessGroup,
        reading: Reading,
        workers: int | None,
    ) -> None:
        self.reading, self.faults = reading, list[str]()
        self.workers = min(cores(), MOST_THREADS) if workers is None else workers
        paths = [item.path for item in files.find(patterns, _holds_images, "images")]
        mine = slice(group.rank, None, group.size)
        whole_shards = len(paths) >= group.size  # then no process lists another's
        items: list[Path | _Member] = []
        for path in paths[mine] if whole_shards else paths:
            items.extend(_members(path, self.faults) if _is_shard(path) else [path])
        self.items = items if whole_shards else items[mine]

    def __len__(self) -> int:
        return len(self.items)

    def digest(self) -> int:
        """Of their names and sizes."""
        digest = 0
        for item in self.items:
            size = item.size if isinstance(item, _Member) else _size(item)
            digest = zlib.crc32(os.fsencode(f"{item.name} {size}"), digest)
        return digest

    def load(self, places: Iterable[int], prepare: Prepare) -> Iterator[Loaded]:
        reads = self._reads(self.items[place] for place in places)
        if not self.workers:
            yield from (_load(read, prepare) for read in reads)
            return
        waiting: deque[Future[Loaded]] = deque()
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="vqtorch-reader")
        try:
            for read in reads:
                waiting.append(pool.submit(_load, read, prepare))
                if len(waiting) > AHEAD * self.workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _reads(self, items: Iterable[Path | _Member]) -> Iterator[Callable[[], Tensor]]:
        """A shard's members are taken out here, in order, which a compressed one needs."""
        for shard, alike in groupby(items, lambda item: getattr(item, "shard", None)):
            if shard is None:
                yield from (partial(self._decode, path) for path in alike)
            else:
                yield from (partial(self._decode, *pair) for pair in _contents(shard, alike))

    def _decode(self, item: Path | _Member, data: bytes | None = None) -> Tensor:
        if isinstance(item, Path):
            return images.read_picture(item, self.reading).pixels
        name = f"{item.shard}/{item.name}"
        if data is None:
            raise FormatError(f"{name}: the shard is truncated or damaged")
        return images.parse_picture(io.BytesIO(data), name, self.reading).pixels


def _contents(shard: Path, members: Iterable[Any]) -> Iterator[tuple[_Member, bytes | None]]:
    """Each member with its bytes, or with None if they cannot be read."""
    stream: Any = None
    with ExitStack() as stack:
        for member in members:
            try:
                stream = stream or stack.enter_context(tarfile.open(shard)).fileobj
                stream.seek(member.offset)
                data = stream.read(member.size)
            except _SHARD_FAULTS:
                data = None
            yield member, data


def _is_shard(path: Path) -> bool:
    return path.name.lower().endswith(_SHARD_SUFFIXES)


def _holds_images(path: Path) -> bool:
    return _is_shard(path) or kinds.is_image(path)


def _members(shard: Path, faults: list[str]) -> Iterator[_Member]:
    try:
        with tarfile.open(shard) as archive:
            for member in archive:
                if member.isfile() and _is_image(archive, member):
                    yield _Member(shard, member.name, member.offset_data, member.size)
    except _SHARD_FAULTS:
        faults.append(f"{shard}: the shard is truncated or damaged")


def _is_image(archive: Any, member: tarfile.TarInfo) -> bool:
    if Path(member.name).name.startswith("."):
        return False
    if kinds.has_image_suffix(member.name):
        return True
    start = archive.fileobj.read(min(member.size, files.START_BYTES))  # just after its header
    return kinds.looks_like_image(member.name, start)


def _size(path: Path) -> int:
    """A file that cannot be reached is named when its turn comes."""
    return path.stat().st_size if path.exists() else 0


class Indexed:
    """One process's share of the user's data set, through a `DataLoader`.

    Its code may not be fit for threads. Workers start unasked only where they can be forked.
    """

    faults: Sequence[str] = ()

    def __init__(
        self, items: Any, group: ProcessGroup, reading: Reading, workers: int | None
    ) -> None:
        self._indices, self._order = range(group.rank, len(items), group.size), list[int]()
        if workers is None:  # starting one costs about as much as reading a few dozen images
            workers = min(cores(), MOST_PROCESSES, len(self) // 32) if _forks() else 0
        self._loader = DataLoader(
            _Items(items, reading),
            batch_size=None,
            sampler=self._order,
            collate_fn=as_it_is,
            num_workers=workers,
            prefetch_factor=AHEAD if workers else None,
            persistent_workers=workers > 0,
            generator=torch.Generator(),  # or each pass would draw from the user's global one
        )

    def __len__(self) -> int:
        return len(self._indices)

    def digest(self) -> int:
        return 0

    def load(self, places: Iterable[int], prepare: Prepare) -> Iterator[Loaded]:
        self._order[:] = (self._indices[place] for place in places)
        for loaded in self._loader:
            yield loaded if loaded.image is None else loaded._replace(image=prepare(loaded.image))


class _Items(Dataset[Loaded]):
    def __init__(self, items: Any, reading: Reading) -> None:
        self.items, self.reading = items, reading

    def __getitem__(self, index: int) -> Loaded:
        return _load(partial(self._read, index))

    def _read(self, index: int) -> Tensor:
        with naming(f"item {index}"):
            item = self.items[index]
            image = item[0] if isinstance(item, tuple | list) else item  # as in (image, label)
            if isinstance(image, Tensor) and image.is_floating_point():
                if not ((image >= 0) & (image <= 1)).all():
                    raise Error("a float image must run from 0 to 1: leave out any normalization")
                bits = self.reading.bits or 8
                image = (image * peak_of(bits)).round().to(working_type(bits)).to(stored_type(bits))
            return images.as_picture(image, reading=self.reading).pixels


def _forks() -> bool:
    chosen = multiprocessing.get_start_method(allow_none=True)
    return (chosen or multiprocessing.get_all_start_methods()[0]) == "fork"
