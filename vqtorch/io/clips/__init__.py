"""The one clip reader, and its writer. Frames stream through, as planes of 8-bit YUV 4:2:0.

- `reading.py` and `writing.py` are the two ends, and `format.py` says what passes between them.
- `video.py` decodes a video file, which `containers.py` opens.
- `timing.py`, `signalling.py` and `truncation.py` find its rate, how it is shown, and any cut.
- `colours.py` converts samples.
"""

from vqtorch.io.clips.format import Display, Format, Frame
from vqtorch.io.clips.reading import Clip, find
from vqtorch.io.clips.writing import to_image, write, write_images

__all__ = ["Clip", "Display", "Format", "Frame", "find", "to_image", "write", "write_images"]
