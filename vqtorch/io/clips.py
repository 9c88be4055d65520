"""The one clip reader, and its writer. Frames stream through, as planes of 8-bit YUV 4:2:0."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from vqtorch import checks
from vqtorch.errors import Error, FormatError, naming, notify
from vqtorch.io import files, images, kinds
from vqtorch.limits import MAX_FRAMES, MAX_PIXELS, check_frames, check_pixels

Frame = list[Tensor]  # uint8 luma [1, H, W] and, in colour, chroma [2, ⌈H/2⌉, ⌈W/2⌉]

DEFAULT_RATE = Fraction(25)
UNSPECIFIED, BT601 = 2, 6  # colour matrices, as ITU-T H.273 numbers them
_MATRICES = {1: "ITU709", 4: "FCC", 7: "SMPTE240M", 9: "BT2020"}
# Formats that hold their own data. A playlist could make FFmpeg open any file or address.
_DEMUXERS = "yuv4mpegpipe,mov,matroska,avi,mpeg,mpegts,mpegvideo,ivf,flv,h264,hevc,gif,apng"


@dataclass(frozen=True)
class Format:
    width: int
    height: int
    colour: bool = True
    rate: Fraction = DEFAULT_RATE  # frames a second; the mean, if it varies
    aspect: Fraction = Fraction(1)  # of a pixel
    full_range: bool = False
    matrix: int = UNSPECIFIED

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        chroma = 2, -(-self.height // 2), -(-self.width // 2)
        return [(1, self.height, self.width), chroma][: 1 + self.colour]

    def reduced(self, scale: int) -> "Format":
        return replace(self, width=-(-self.width // scale), height=-(-self.height // scale))


def find(patterns: Sequence[files.PathLike]) -> list[files.Found]:
    """As `files.find`. A folder that holds no clip is itself one, of the images in it."""
    stills = [
        path
        for path in map(Path, patterns)
        if path.is_dir() and not any(map(kinds.is_clip, path.rglob("[!.]*")))
    ]
    others = [pattern for pattern in patterns if Path(pattern) not in stills]
    found = [files.Found(path, Path(path.resolve().name)) for path in stills]
    return found + files.find(others, kinds.is_clip, "clips")


class Clip:
    """A video file, raw I420 of a given `size`, or a folder of images. Each pass reads it again.

    One that is cut short gives its whole frames, and a notice. `rate` overrides its own.
    """

    def __init__(
        self,
        path: files.PathLike,
        size: tuple[int, int] | None = None,
        rate: float | Fraction | None = None,
        max_pixels: int = MAX_PIXELS,
        max_frames: int = MAX_FRAMES,
    ) -> None:
        if size is not None:
            if not isinstance(size, tuple | list) or len(size) != 2:
                raise Error("a frame size is a width and a height")
            width, height = (checks.whole_number(side, "a side of the frame") for side in size)
            size = width, height
        if rate is not None:
            rate = checks.number(rate, "fps", 0.001, 100_000)
        self.path, self.size = checks.path(path, "clip"), size
        self.rate = None if rate is None else Fraction(rate).limit_denominator(1001)
        checks.number(max_pixels, "max_pixels")
        self.max_pixels, self.max_frames = max_pixels, max_frames
        self._said: set[str] = set()
        with naming(path):
            first = next(self._read(), None)
            if first is None:
                raise FormatError("it holds no whole frame")
        self.format = first[0]

    def __iter__(self) -> Iterator[Frame]:
        with naming(self.path):
            for count, (_, frame) in enumerate(self._read()):
                check_frames(count + 1, self.max_frames)
                yield frame

    def _read(self) -> Iterator[tuple[Format, Frame]]:
        if self.path.is_dir():
            return self._from_images()
        if kinds.is_raw(self.path, self.size is not None):
            return self._from_raw()
        return self._from_video()

    def _say(self, remark: str) -> None:
        if remark not in self._said:
            self._said.add(remark)
            notify(f"{self.path}: {remark}")

    def _cut_short(self, count: int) -> None:
        if count:
            self._say(f"cut short or damaged; it gives {count} whole frame{'s' * (count > 1)}")

    def _from_raw(self) -> Iterator[tuple[Format, Frame]]:
        if self.size is None:
            raise Error("raw YUV needs its size: give --frame-size or frame_size=")
        check_pixels(*self.size, self.max_pixels)
        form, count = Format(*self.size, rate=self.rate or DEFAULT_RATE), 0
        lengths = [int(np.prod(shape)) for shape in form.shapes]
        check_frames(self.path.stat().st_size // sum(lengths), self.max_frames)
        with self.path.open("rb") as file:
            while len(data := file.read(sum(lengths))) == sum(lengths):
                planes = torch.frombuffer(bytearray(data), dtype=torch.uint8).split(lengths)
                yield form, [p.view(shape) for p, shape in zip(planes, form.shapes, strict=True)]
                count += 1
        if data:
            self._cut_short(count)

    def _from_images(self) -> Iterator[tuple[Format, Frame]]:
        import av

        def numbered(path: Path) -> list[Any]:  # 9.png comes before 10.png
            parts = re.split("([0-9]+)", str(path))
            return [int(part) if place % 2 else part for place, part in enumerate(parts)]

        form = None
        found = files.find([self.path], kinds.is_image, "images")
        check_frames(len(found), self.max_frames)
        for path in sorted((item.path for item in found), key=numbered):
            pixels = images.read_image(path, max_pixels=self.max_pixels)
            channels, height, width = pixels.shape
            form = form or Format(
                width, height, channels > 2, self.rate or DEFAULT_RATE, Fraction(1), True, BT601
            )
            if (width, height) != (form.width, form.height):
                raise Error(f"{path.name} is {width}×{height}, not {form.width}×{form.height}")
            if channels % 2 == 0:
                self._say("a clip has no alpha, so that of its frames is left out")
            if channels > 2 and not form.colour:
                self._say("its first frame is grey, so all are read as grey")
            rgb = np.asarray(images.to_pillow(pixels).convert("RGB"))
            yield form, _planes(av.VideoFrame.from_ndarray(rgb, "rgb24"), form, 0)

    def _from_video(self) -> Iterator[tuple[Format, Frame]]:
        import av

        with self.path.open("rb") as file, self._opened(file) as container:
            stream, form = container.streams.video[0], None
            count = packets = end = 0
            damaged, seconds = False, 0.0
            try:
                for packet in container.demux(stream):
                    if packet.size:
                        packets, end = packets + 1, (packet.pos or 0) + packet.size
                    try:
                        pictures = [] if packet.is_corrupt else packet.decode()
                    except av.FFmpegError:
                        pictures, damaged = [], True
                    damaged |= packet.is_corrupt
                    for picture in pictures:
                        turns = round(picture.rotation / 90) % 4
                        form = form or self._format(stream, picture, turns)
                        yield form, _planes(picture, form, turns)
                        count, seconds = count + 1, picture.time or 0
            except av.FFmpegError:
                damaged = True
            if container.format.name == "yuv4mpegpipe":
                damaged |= end < self.path.stat().st_size
            duration = stream.metadata.get("DURATION", "")
            if declared := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", duration):
                hours, minutes, rest = map(float, declared.groups())
                slack = 3 * seconds / max(count - 1, 1) + 0.1
                damaged |= count > 1 and seconds + slack < 3600 * hours + 60 * minutes + rest
            if damaged or packets < stream.frames:
                self._cut_short(count)

    @contextmanager
    def _opened(self, file: IO[bytes]) -> Iterator[Any]:
        import av

        if not self.path.stat().st_size:
            raise FormatError("the file is empty")
        padded = 2 * self.max_pixels + (1 << 16)
        limit = {"max_pixels": str(int(min(padded, 2**31 - 1)))}
        allowed = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
        try:
            container = av.open(
                file, "r", options=limit, container_options=allowed, metadata_errors="replace"
            )
        except (av.FFmpegError, OSError) as error:
            raise FormatError("not a clip, or one whose header is damaged") from error
        with container:
            if not container.streams.video or not container.streams.video[0].codec_context:
                raise FormatError("it holds no video that can be decoded")
            decoder = container.streams.video[0].codec_context
            check_pixels(decoder.width, decoder.height, self.max_pixels)
            check_frames(container.streams.video[0].frames, self.max_frames)
            decoder.options = limit
            yield container

    def _format(self, stream: Any, picture: Any, turns: int) -> Format:
        kind = picture.format
        rgb = kind.is_rgb or kind.has_palette
        colour = rgb or len(kind.components) > 2
        if kind.name not in ("yuv420p", "yuvj420p", "nv12", "gray"):
            self._say(f"its {kind.name} frames are read as 8-bit {'4:2:0' if colour else 'grey'}")
        full = rgb or picture.color_range == 2 or (not colour and picture.color_range != 1)
        sides, aspect = (picture.width, picture.height), stream.sample_aspect_ratio or Fraction(1)
        check_pixels(*sides, self.max_pixels)
        return Format(
            sides[turns % 2],
            sides[1 - turns % 2],
            colour,
            self.rate or stream.average_rate or stream.guessed_rate or DEFAULT_RATE,
            1 / aspect if turns % 2 else aspect,
            full,
            BT601 if rgb else int(picture.colorspace),
        )


def _planes(picture: Any, form: Format, turns: int) -> Frame:
    """An FFmpeg frame in the clip's format, turned anticlockwise."""
    width, height = (form.height, form.width) if turns % 2 else (form.width, form.height)
    kept = (picture.width, picture.height) == (width, height) and picture.format.name in (
        ("yuv420p", "yuvj420p") if form.colour else ("gray",)
    )
    if not kept:
        levels, rgb = "JPEG" if form.full_range else "MPEG", picture.format.is_rgb
        picture = picture.reformat(
            width,
            height,
            "yuv420p" if form.colour else "gray",
            dst_colorspace="ITU601" if rgb else None,
            src_color_range=levels,
            dst_color_range=levels,
            interpolation="BICUBIC",
        )
    arrays = [np.rot90(_samples(plane), turns) for plane in picture.planes[: 1 + 2 * form.colour]]
    return [torch.from_numpy(np.stack(group).copy()) for group in (arrays[:1], arrays[1:]) if group]


def _samples(plane: Any) -> np.ndarray:
    rows = np.frombuffer(plane, np.uint8, plane.height * plane.line_size)
    return rows.reshape(plane.height, -1)[:, : plane.width]


def to_image(frame: Frame, form: Format) -> Tensor:
    """uint8 [1 or 3, H, W], in full range."""
    import av

    picture = av.VideoFrame(form.width, form.height, "yuv420p" if form.colour else "gray")
    for plane, samples in zip(picture.planes, (p for group in frame for p in group), strict=False):
        _samples(plane)[:] = samples.cpu().numpy()
    rgb = picture.reformat(
        format="rgb24",
        src_colorspace=_MATRICES.get(form.matrix, "ITU601"),
        src_color_range="JPEG" if form.full_range else "MPEG",
        dst_color_range="JPEG",
        interpolation="BICUBIC",
    )
    return images.as_picture(rgb.to_ndarray()).pixels[: 3 if form.colour else 1]


def write_images(frames: Iterable[Frame], form: Format, path: Path) -> int:
    """Write a new folder of PNGs. Gives the count."""
    count = 0
    with files.new_folder(path) as folder:
        for count, frame in enumerate(frames, 1):
            images.write_picture(images.Picture(to_image(frame, form)), folder / f"{count:06}.png")
    return count


def write(frames: Iterable[Frame], form: Format, path: Path) -> int:
    """Write Y4M or, to a name in `.yuv`, raw I420. Gives the count."""
    suffix, count = path.suffix.lower(), 0
    if suffix not in ("", ".y4m", ".yuv"):
        raise Error(f"{path}: a clip is written as .y4m or .yuv, or as a folder of frames")

    with files.replacing(path) as put:
        if suffix != ".yuv":
            rate, aspect = (f"{x.numerator}:{x.denominator}" for x in (form.rate, form.aspect))
            put(
                f"YUV4MPEG2 W{form.width} H{form.height} F{rate} Ip A{aspect} "
                f"C{'420jpeg' if form.colour else 'mono'} "
                f"XCOLORRANGE={'FULL' if form.full_range else 'LIMITED'}\n".encode()
            )
        for frame in frames:
            count += 1
            put(b"" if suffix == ".yuv" else b"FRAME\n")
            for planes in frame:
                put(planes.cpu().numpy().tobytes())
            if suffix == ".yuv" and not form.colour:
                put(b"\x80" * (2 * -(-form.height // 2) * -(-form.width // 2)))
    return count
