"""What a file is, and how large it claims to be, by its name and header. It needs no torch."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from PIL import Image

from vqtorch.errors import ModelError
from vqtorch.io.files import start_of
from vqtorch.limits import MAX_CHECKPOINT_BYTES

# Raster formats only: some of Pillow's other plugins run programs, or take any file for an image.
_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "GIF", "TIFF", "BMP", "PPM", "JPEG2000", "QOI", "TGA")
_IMAGE_SUFFIXES = re.compile(
    r"\.(a?png|jp[eg]|jpeg|jfif|mpo|webp|avif|gif|tiff?|bmp|p[bgpnf]m|jp2|j2k|qoi|tga)", re.I
)
_CLIP_SUFFIXES = re.compile(
    r"\.(y4m|yuv|mp4|m4v|mov|mkv|webm|avi|mpe?g|m2?ts|ts|ivf|flv|h?26[45])", re.I
)
_CLIP_STARTS = re.compile(rb"YUV4MPEG2|\x1aE\xdf\xa3|.{4}ftyp(isom|mp42|qt  )", re.S)


class _Lenience:
    """Pillow's size limit and its warnings on metadata give way to ours, while any thread reads."""

    def __init__(self) -> None:
        self._lock, self._readers, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._readers:
                self._undo.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
                self._undo.enter_context(warnings.catch_warnings())
                Image.MAX_IMAGE_PIXELS = None
                warnings.filterwarnings("ignore", module=r"PIL\.")
            self._readers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._readers -= 1
            if not self._readers:
                self._undo.close()


_lenience = _Lenience()


@contextmanager
def opened(file: IO[bytes] | Path) -> Iterator[Image.Image]:
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    with _lenience, Image.open(file, formats=formats) as image:
        yield image


def has_image_suffix(name: str) -> bool:
    return bool(_IMAGE_SUFFIXES.fullmatch(Path(name).suffix))


def has_clip_suffix(name: str) -> bool:
    return bool(_CLIP_SUFFIXES.fullmatch(Path(name).suffix))


def is_image(path: Path) -> bool:
    """Whether a file is meant as an image, by its name or else by its content."""
    return has_image_suffix(path.name) or _image_size(path) is not None


def is_clip(path: Path) -> bool:
    """Whether a file is meant as a clip, by its name or else by how it starts."""
    return has_clip_suffix(path.name) or bool(_CLIP_STARTS.match(start_of(path)))


def is_raw(path: Path, sized: bool) -> bool:
    """Whether a file is raw YUV: by its name or, if its frames were `sized`, for want of a kind."""
    return path.suffix.lower() == ".yuv" or (sized and not is_clip(path) and not is_image(path))


def claimed_size(path: Path) -> tuple[int, int] | None:
    """The width and height of an image or a Y4M clip, if its header can be read."""
    if sides := re.match(rb"YUV4MPEG2 W(\d+) H(\d+) ", start_of(path)):
        return int(sides[1]), int(sides[2])
    return _image_size(path)


def check_checkpoint(path: Path, max_bytes: float = MAX_CHECKPOINT_BYTES) -> None:
    """That the file is within the limit, and holds the header that it announces."""
    with path.open("rb") as file:
        header, size = int.from_bytes(file.read(8), "little"), file.seek(0, 2)
    if size > max_bytes:
        raise ModelError(f"{size:,} bytes is over the limit of {max_bytes:,} for a checkpoint")
    if 8 + header > size:
        raise ModelError("not a vqtorch checkpoint, or a truncated one")


def _image_size(path: Path) -> tuple[int, int] | None:
    if not start_of(path):  # a pipe can be read only once
        return None
    try:
        with opened(path) as image:
            return None if image.format == "TGA" else image.size  # TGA has no signature
    except Exception:
        return None
