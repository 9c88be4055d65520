"""Pillow's plugin for `.vq` images, which `import vqtorch` registers. torch loads only on use."""

from dataclasses import replace
from typing import IO, Any

from PIL import Image, ImageFile

from vqtorch.bitstream import container
from vqtorch.errors import Error
from vqtorch.limits import MAX_PIXELS

_MODES = ("L", "LA", "RGB", "RGBA")
_OPTIONS = ("codec", "bpp", "psnr", "size", "quality", "model")
_OPTIONS_OF_CODECS = (
    "effort",
    "tune",
    "fast_decode",
    "lossless",
    "alpha",
    "predictor_choice",
    "splitting",
)


class _File(ImageFile.ImageFile):
    format, format_description = "VQ", "vqtorch"
    model = None  # set it before the pixels are used, for a file of your own model

    def _open(self) -> None:
        assert self.fp is not None
        try:
            file = container.Container.unpack(data := self.fp.read())
            bits = 8
            if file.chunks:
                from vqtorch.bitstream import chunks

                bits = chunks.bits(file)
                self.info.update(_info(file))
        except Error as error:
            raise OSError(str(error)) from error
        self._data = data
        self._size = (file.width, file.height)
        # Pillow has a deep mode only for grey.
        self._mode = "I;16" if bits > 8 and file.channels == 1 else _MODES[file.channels - 1]
        self._bits = bits
        self.tile = [ImageFile._Tile("VQ", (0, 0, *self.size), 0, None)]

    def load_prepare(self) -> None:
        self.tile = [tile._replace(args=(self._data, self.model, self._bits)) for tile in self.tile]
        super().load_prepare()


def _info(file: container.Container) -> dict[Any, Any]:
    """The file's metadata, under Pillow's names."""
    from vqtorch.bitstream import chunks
    from vqtorch.io import exif, metadata

    known = chunks.metadata(file)
    info = {
        "icc_profile": known.profile,
        "dpi": known.dpi,
        "exif": known.exif and exif.PREFIX + known.exif,
        "xmp": known.xmp,
        metadata.INFO_KEY: known.tags,
    }
    return {key: value for key, value in info.items() if value}


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        from vqtorch.codecs.api import decode
        from vqtorch.depth import rescaled

        limit = max(MAX_PIXELS, self.state.xsize * self.state.ysize)  # Pillow has applied its own
        try:
            image = decode(self.args[0], model=self.args[1], max_pixels=limit)
        except Error as error:
            raise OSError(str(error)) from error
        image = rescaled(image, self.args[2], 16 if self.mode == "I;16" else 8)
        self.set_as_raw(image.permute(1, 2, 0).numpy().tobytes())
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
    from vqtorch.codecs.api import encode
    from vqtorch.io.images import as_picture
    from vqtorch.io.samples import Reading

    given = image.encoderinfo
    bits = given.get("bits", None if given.get("lossless") else 8)
    reading = Reading(range=given.get("range"), metadata=given.get("metadata", False), bits=bits)
    picture = as_picture(image, reading=reading)
    picture = picture._replace(metadata=_as_told(picture.metadata, given))
    options = {k: v for k, v in given.items() if k in (*_OPTIONS, *_OPTIONS_OF_CODECS)}
    file.write(encode(picture, **options))


def _as_told(known: Any, given: dict[str, Any]) -> Any:
    """The metadata, with what `save` was given under the keywords of Pillow's own formats."""
    from vqtorch.io import exif, metadata

    if dpi := given.get("dpi"):
        tags = known.tags | metadata.resolution(dpi[0], dpi[1], metadata.INCH)
        known = replace(known, tags=tags)
    told = {key: exif.as_bytes(given[key]) for key in ("exif", "xmp") if key in given}
    return replace(known, profile=given.get("icc_profile", known.profile), **told).upright(1)


def register() -> None:
    Image.register_open("VQ", _File, lambda start: start.startswith(container.MAGIC))
    Image.register_decoder("VQ", _Decoder)
    Image.register_save("VQ", _save)
    Image.register_extension("VQ", ".vq")
