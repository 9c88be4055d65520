"""The one clip reader, and its writer. Frames stream through, as planes of 8-bit YUV 4:2:0."""

from vqtorch.io.clips.format import Display, Format, Frame
from vqtorch.io.clips.reading import Clip, find
from vqtorch.io.clips.writing import to_image, write, write_images

__all__ = ["Clip", "Display", "Format", "Frame", "find", "to_image", "write", "write_images"]
