"""Stream training images from folders, tar shards and torch data sets, through worker processes."""

import io
import os
import tarfile
import warnings
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vqtorch import checks
from vqtorch.errors import Error, FormatError, Notice, naming, notify
from vqtorch.io import files, images, kinds
from vqtorch.limits import MAX_PIXELS
from vqtorch.training import Team

Source = files.PathLike | Sequence[Any] | Dataset[Any]
_SHARD_SUFFIXES = (".tar", ".tar.gz", ".tgz")


class _Member(NamedTuple):
    shard: Path
    name: str
    offset: int
    size: int


class _Loaded(NamedTuple):
    pixels: Tensor | None
    remarks: list[str]  # why it was skipped, or its notices


class _Reader(Dataset[_Loaded]):
    """Runs in the workers. An item is a path, a member of a shard, or a data set's own item."""

    def __init__(self, items: Any, places: range, max_pixels: int) -> None:
        self.items, self.places, self.max_pixels = items, places, max_pixels
        self._open: tuple[tuple[int, Path], tarfile.TarFile] | None = None

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, place: int) -> _Loaded:
        with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
            try:
                with naming(f"item {self.places[place]}") if self._foreign else nullcontext():
                    pixels = self._read(self.items[self.places[place]])
            except Error as error:
                return _Loaded(None, [str(error)])
        return _Loaded(pixels, [str(w.message) for w in caught or () if w.category is Notice])

    @property
    def _foreign(self) -> bool:
        return not isinstance(self.items, _Files)

    def _read(self, item: Any) -> Tensor:
        if isinstance(item, _Member):
            name = f"{item.shard}/{item.name}"
            with naming(name):
                return images.parse_picture(self._extract(item), name, self.max_pixels).pixels
        if isinstance(item, Path):
            return images.read_picture(item, self.max_pixels).pixels
        image = item[0] if isinstance(item, tuple | list) else item  # torchvision's (image, label)
        if isinstance(image, Tensor) and image.is_floating_point():
            if not ((image >= 0) & (image <= 1)).all():
                raise Error("a float image must run from 0 to 1: leave out any normalization")
            image = (image * 255).round().byte()
        return images.as_picture(image).pixels

    def _extract(self, member: _Member) -> io.BytesIO:
        """Members come in order, so one open shard for each process serves compressed ones too."""
        key = (os.getpid(), member.shard)
        try:
            if self._open is None or self._open[0] != key:
                if self._open:
                    self._open[1].close()
                self._open = key, tarfile.open(member.shard)  # noqa: SIM115
            stream: Any = self._open[1].fileobj
            stream.seek(member.offset)
            return io.BytesIO(stream.read(member.size))
        except (tarfile.TarError, EOFError, zlib.error) as error:
            raise FormatError("the shard is truncated or damaged") from error


class _Files(list[Path | _Member]):
    """Items that name themselves in errors."""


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
                hidden = Path(member.name).name.startswith(".")
                if member.isfile() and not hidden and kinds.has_image_suffix(member.name):
                    yield _Member(shard, member.name, member.offset_data, member.size)
    except (tarfile.TarError, EOFError, OSError, zlib.error):
        faults.append(f"{shard}: the shard is truncated or damaged")


def _as_it_is(item: Any) -> Any:
    return item


class ImageStream:
    """This process's share of a set of images, as uint8 [C, H, W] on `device`, in a fixed order.

    Each pass reads the files again, so memory does not grow with the set. An image that cannot be
    read is skipped, with a notice the first time.
    """

    def __init__(
        self,
        source: Source,
        device: torch.device | str = "cpu",
        workers: int | None = None,
        team: Team | None = None,
        max_pixels: int = MAX_PIXELS,
    ) -> None:
        self.device, self.team = torch.device(device), team or Team()
        self.read = self.skipped = self.pixels = 0  # in the last whole pass
        self._said: set[str] = set()
        self._faults: list[str] = []
        items, places = self._share(source)
        self._reader = _Reader(items, places, max_pixels)
        checks.number(max_pixels, "max_pixels")
        if workers is not None:
            checks.whole_number(workers, "workers", 0)
        else:  # starting a worker costs about as much as reading a few dozen images
            cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
            workers = max(0, min(8, cores - 1, len(places) // 32))
        self._loader = DataLoader(
            self._reader,
            batch_size=None,
            collate_fn=_as_it_is,
            num_workers=workers,
            pin_memory=self.device.type == "cuda",
            prefetch_factor=4 if workers else None,
            persistent_workers=workers > 0,
            generator=torch.Generator(),  # or each pass would draw from the user's global one
        )

    def _share(self, source: Any) -> tuple[Any, range]:
        rank, size = self.team.rank, self.team.size
        source = [source] if _is_path(source) else source
        if not hasattr(source, "__getitem__") or not hasattr(source, "__len__"):
            raise Error(f"images are paths or an indexed data set, not {type(source).__name__}")
        if isinstance(source, list | tuple) and all(map(_is_path, source)):
            paths = [item.path for item in files.find(source, _holds_images, "images")]
            if len(paths) >= size:  # whole shards each, so that no process lists another's
                paths, rank, size = paths[rank::size], 0, 1
            source = _Files()
            for path in paths:
                source.extend(_members(path, self._faults) if _is_shard(path) else [path])
        if len(source) <= rank:
            cause = "no images" if self.team.size == 1 else "fewer images than processes"
            raise Error(self._faults[0] if self._faults else f"there are {cause} to train on")
        return source, range(rank, len(source), size)

    def __len__(self) -> int:
        return len(self._reader)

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
        for place in self._reader.places:
            item = self._reader.items[place]
            size = item.size if isinstance(item, _Member) else item.stat().st_size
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
