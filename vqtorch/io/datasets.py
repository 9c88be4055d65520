"""Stream training images from folders, tar shards and torch data sets, read ahead by workers."""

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

from vqtorch import checks
from vqtorch.errors import Error, FormatError, collecting_notices, naming, notify
from vqtorch.io import files, images, kinds
from vqtorch.io.samples import Reading
from vqtorch.training import Team

Source = files.PathLike | Sequence[Any] | Dataset[Any]
AHEAD = 4  # images that each worker may have ready
_SHARD_SUFFIXES = (".tar", ".tar.gz", ".tgz")
_SHARD_FAULTS = (tarfile.TarError, EOFError, OSError, zlib.error)


class _Member(NamedTuple):
    shard: Path
    name: str
    offset: int
    size: int


class _Loaded(NamedTuple):
    pixels: Tensor | None
    remarks: list[str]  # why it was skipped, or its notices


def _load(read: Callable[[], Tensor]) -> _Loaded:
    with collecting_notices() as notices:
        try:
            return _Loaded(read(), notices)
        except Error as error:
            return _Loaded(None, [str(error)])


class _Files:
    """Images in files and shards, read on threads: the decoders release the GIL.

    Where processes are spawned, each would run the user's script again, unless that has a guard.
    """

    def __init__(
        self, items: Sequence[Path | _Member], reading: Reading, workers: int, pinned: bool
    ) -> None:
        self.items, self.reading, self.workers, self.pinned = items, reading, workers, pinned

    def __iter__(self) -> Iterator[_Loaded]:
        if not self.workers:
            yield from map(_load, self._reads())
            return
        waiting: deque[Future[_Loaded]] = deque()
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="vqtorch-reader")
        try:
            for read in self._reads():
                waiting.append(pool.submit(_load, read))
                if len(waiting) > AHEAD * self.workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _reads(self) -> Iterator[Callable[[], Tensor]]:
        """A shard's members are taken out here, in order, which a compressed one needs."""
        for shard, items in groupby(self.items, lambda item: getattr(item, "shard", None)):
            if shard is None:
                yield from (partial(self._decode, path) for path in items)
            else:
                yield from (partial(self._decode, *pair) for pair in _contents(shard, items))

    def _decode(self, item: Path | _Member, data: bytes | None = None) -> Tensor:
        if isinstance(item, Path):
            pixels = images.read_picture(item, self.reading).pixels
        elif data is None:
            raise FormatError(f"{item.shard}/{item.name}: the shard is truncated or damaged")
        else:
            name = f"{item.shard}/{item.name}"
            pixels = images.parse_picture(io.BytesIO(data), name, self.reading).pixels
        return pixels.pin_memory() if self.pinned else pixels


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


class _Items(Dataset[_Loaded]):
    """The user's own data set, for a `DataLoader`: its code may not be fit for threads."""

    def __init__(self, items: Any, places: range, reading: Reading) -> None:
        self.items, self.places, self.reading = items, places, reading

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, place: int) -> _Loaded:
        return _load(partial(self._read, self.places[place]))

    def _read(self, index: int) -> Tensor:
        with naming(f"item {index}"):
            item = self.items[index]
            image = item[0] if isinstance(item, tuple | list) else item  # as in (image, label)
            if isinstance(image, Tensor) and image.is_floating_point():
                if not ((image >= 0) & (image <= 1)).all():
                    raise Error("a float image must run from 0 to 1: leave out any normalization")
                image = (image * 255).round().byte()
            return images.as_picture(image, reading=self.reading).pixels


def _forks() -> bool:
    chosen = multiprocessing.get_start_method(allow_none=True)
    return (chosen or multiprocessing.get_all_start_methods()[0]) == "fork"


def _is_shard(path: Path) -> bool:
    return path.name.lower().endswith(_SHARD_SUFFIXES)


def _holds_images(path: Path) -> bool:
    return _is_shard(path) or kinds.is_image(path)


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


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


def _as_it_is(item: Any) -> Any:
    return item


class ImageStream:
    """This process's share of a set of images, as uint8 [C, H, W] on `device`, in a fixed order.

    Each pass reads the files again, so memory does not grow with the set. An image that cannot be
    read is skipped, with a notice the first time.
    """

    def __init__(
        self,
        source: Any,
        device: torch.device | str = "cpu",
        workers: int | None = None,
        team: Team | None = None,
        reading: Reading = images.USUAL,
    ) -> None:
        self.device, self.team = torch.device(device), team or Team()
        self.read = self.skipped = self.pixels = 0  # in the last whole pass
        self._said: set[str] = set()
        self._faults: list[str] = []
        if workers is not None:
            checks.whole_number(workers, "workers", 0)
        source = [source] if isinstance(source, str | os.PathLike) else source
        if not hasattr(source, "__getitem__") or not hasattr(source, "__len__"):
            raise Error(f"images are paths or an indexed data set, not {type(source).__name__}")

        pinned = self.device.type == "cuda"
        self._files: list[Path | _Member] = []
        self._loader: Iterable[_Loaded]
        if isinstance(source, list | tuple) and all(map(_is_path, source)):
            self._files = self._share_of_files(source)
            self._count = len(self._files)
            workers = self._usual_workers() if workers is None else workers
            self._loader = _Files(self._files, reading, workers, pinned)
        else:
            places = range(self.team.rank, len(source), self.team.size)
            self._count = len(places)
            if workers is None:
                workers = self._usual_workers() if _forks() else 0
            self._loader = DataLoader(
                _Items(source, places, reading),
                batch_size=None,
                collate_fn=_as_it_is,
                num_workers=workers,
                pin_memory=pinned,
                prefetch_factor=AHEAD if workers else None,
                persistent_workers=workers > 0,
                generator=torch.Generator(),  # or each pass would draw from the user's global one
            )
        if not self._count:
            cause = "no images" if self.team.size == 1 else "fewer images than processes"
            raise Error(self._faults[0] if self._faults else f"there are {cause} to train on")

    def _share_of_files(self, patterns: Sequence[files.PathLike]) -> list[Path | _Member]:
        paths = [item.path for item in files.find(patterns, _holds_images, "images")]
        mine = slice(self.team.rank, None, self.team.size)
        whole_shards = len(paths) >= self.team.size  # then no process lists another's
        items: list[Path | _Member] = []
        for path in paths[mine] if whole_shards else paths:
            items.extend(_members(path, self._faults) if _is_shard(path) else [path])
        return items if whole_shards else items[mine]

    def _usual_workers(self) -> int:
        cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        return max(0, min(8, cores - 1, self._count // 32))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Tensor]:
        read = pixels = 0
        self._say(f"{fault}; the rest of it is skipped" for fault in self._faults)
        for image, remarks in self._loader:
            self._say(remarks if image is not None else [f"{remarks[0]}; skipped"])
            if image is not None:
                read, pixels = read + 1, pixels + image[0].numel()
                yield image.to(self.device, non_blocking=True)
        if read == 0:
            whose = f"of process {self.team.rank}" if self.team.size > 1 else "to train on"
            raise Error(f"none of the {len(self)} images {whose} could be read")
        self.read, self.skipped, self.pixels = read, len(self) - read, pixels

    def _say(self, remarks: Iterable[str]) -> None:
        for remark in remarks:
            if remark not in self._said:
                self._said.add(remark)
                notify(remark)

    def signature(self) -> str:
        """Tells sets of files apart, by their names and sizes. A call for the whole team."""
        digest = 0
        for item in self._files:
            size = item.size if isinstance(item, _Member) else _size(item)
            digest = zlib.crc32(os.fsencode(f"{item.name} {size}"), digest)
        own = torch.tensor([len(self), digest], device=self.device)
        count, digest = self.team.sum(own).tolist()
        return f"{count} ({digest:08x})"

    def census(self) -> dict[str, int]:
        """What the whole team read in its last pass. A call for the whole team."""
        if self.read == 0:  # a training that was resumed after its last pass
            deque(self, maxlen=0)
        counts = torch.tensor([self.read, self.skipped, self.pixels], device=self.device)
        read, skipped, pixels = self.team.sum(counts).tolist()
        return {"images": read, "skipped": skipped, "pixels": pixels}
