import io

import numpy as np
import pytest
import torch
from PIL import Image

from vqtorch import FormatError
from vqtorch.io import palettes

COLOURS = [[255, 136, 0], [10, 171, 205], [0, 0, 0]]
TEXTS = {
    "gimp": "GIMP Palette\nName: Café: 2\nColumns: 3\n# note\n"
    "255 136   0\tOrange\n 10 171 205\n0 0 0 #000000\n",
    "hex": "#ff8800\n0aabcd\n#000\n",
    "loose hex": "; note\n# note\n#f80, 0x0aabcd // note\n'#000000ff'",
}
FORMS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\t\n")).encode(),
}


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(tmp_path, text, form):
    (tmp_path / "p").write_bytes(FORMS[form](TEXTS[text]))
    assert palettes.read(tmp_path / "p").tolist() == COLOURS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#ff8800\n\n#ff880\n", "line 3: '#ff880' is not a hex colour"),
        ("#ff8800\r\n#gg0000\r\n", "line 2: "),
        ("255 136 100\n", "line 1: '255' is not a hex colour"),
        ("GIMP Palette\n#\n1 2 3\n1 2 256\n", "line 4: .* is not 3 numbers from 0 to 255"),
        ("GIMP Palette\n1 2\n", "line 2: "),
        ("GIMP Palette\n", "it has 0 colours"),
        ("#000\n" * 257, "it has 257 colours"),
    ],
    ids=range(7),
)
def test_a_malformed_file_is_refused(tmp_path, text, message):
    (tmp_path / "p.txt").write_bytes(text.encode())
    with pytest.raises(FormatError, match=f"p.txt: {message}"):
        palettes.read(tmp_path / "p.txt")


@pytest.mark.parametrize("suffix", ["gpl", "hex", "png"])
@pytest.mark.parametrize("colours", [COLOURS, [[1, 2, 3, 0], [9, 8, 7, 255], [4, 5, 6, 77]]])
def test_saved_and_read_again(tmp_path, suffix, colours):
    palettes.write(torch.tensor(colours).byte(), tmp_path / f"p.{suffix}")
    assert palettes.read(tmp_path / f"p.{suffix}").tolist() == colours


@pytest.mark.parametrize(
    ("count", "depth"), [(1, 1), (2, 1), (3, 2), (4, 2), (5, 4), (16, 4), (17, 8), (256, 8)]
)
@pytest.mark.parametrize("format", ["PNG", "GIF"])
def test_indexed_files_at_the_least_depth(count, depth, format):
    palette = torch.randint(256, (count, 4), generator=torch.Generator().manual_seed(0)).byte()
    palette[:, 3] = 255
    palette[0, 3] = 0 if format == "GIF" else 99
    index = torch.arange(17 * 19).view(17, 19) % count
    data = palettes.indexed(palette, index, format)
    image = Image.open(io.BytesIO(data))
    np.testing.assert_array_equal(image.convert("RGBA"), palette[index])
    if format == "PNG":
        assert (data[24], data[25]) == (depth, 3)
    else:
        assert 2 << (data[10] & 7) <= max(4, 2 * count - 1)
