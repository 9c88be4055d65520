"""Pictures and vectors of our own making, and the way to the public data."""

import io
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[1]
GOLDEN = ROOT / "tests" / "golden"
DATA = Path(os.environ.get("VQTORCH_DATA", ROOT.parent / "shared" / "data"))

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="needs the public images: set VQTORCH_DATA to their folder"
)


def scene(channels=3, height=96, width=128, seed=0):
    """A photograph's statistics, more or less: 1/f texture, and discs with hard edges."""
    random = np.random.default_rng(seed)
    side = max(height, width, 16)
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side))) + 1 / side
    noise = np.fft.ifft2(
        np.fft.fft2(random.normal(size=(channels + 1, side, side))) / frequency**1.3
    )
    noise = noise.real / noise.real.std()
    image = 128 + 28 * noise[0] + 8 * noise[1:]
    y, x = np.mgrid[:side, :side]
    for _ in range(8):
        cy, cx, radius = random.uniform(0, side, 3)
        image += random.normal(0, 25, (channels, 1, 1)) * (np.hypot(y - cy, x - cx) < radius / 3)
    return torch.from_numpy(image[:, :height, :width].clip(0, 255).round().astype(np.uint8, "C"))


def jpeg(image, quality=15, **options):
    if isinstance(image, torch.Tensor):
        image = Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy())
    image.save(file := io.BytesIO(), "JPEG", quality=quality, **options)
    return file.getvalue()


def arithmetic_jpeg(image, *flags):
    jpeglib = pytest.importorskip("jpeglib", reason="nothing else here writes arithmetic coding")
    with tempfile.TemporaryDirectory() as folder, jpeglib.version("turbo210"):
        picture = jpeglib.from_spatial(image.permute(1, 2, 0).contiguous().numpy())
        picture.write_spatial(f"{folder}/a.jpg", qt=95, flags=["+ARITH_CODE", *flags])
        data = Path(folder, "a.jpg").read_bytes()
    assert (b"\xff\xca" if flags else b"\xff\xc9") in data
    return data


def tiff(samples, **options):
    tifffile.imwrite(file := io.BytesIO(), samples, **options)
    return file.getvalue()


def panning(frames=4, height=40, width=56, colour=True, seed=0):
    """A clip's frames, as `io.clips` has them, moving by (2, 1) luma pixels each."""
    world = scene(3, height + frames + 2, width + 2 * frames + 2, seed)
    views = (world[:, n : n + height, 2 * n : 2 * n + width] for n in range(frames))
    return [[view[:1].clone(), view[1:, ::2, ::2].clone()][: 1 + colour] for view in views]


def same_frames(a, b):
    a, b = list(a), list(b)
    pairs = (pair for x, y in zip(a, b, strict=True) for pair in zip(x, y, strict=True))
    return len(a) == len(b) and all(x.equal(y) for x, y in pairs)


def clusters(count=2000, dims=5, centres=12, seed=0):
    random = torch.Generator().manual_seed(seed)
    means = 10 * torch.randn(centres, dims, generator=random)
    chosen = torch.randint(centres, (count,), generator=random)
    return means[chosen] + torch.randn(count, dims, generator=random)


def squared_distances(x, codebook):
    """Brute force in float64: [N, K]."""
    x, codebook = (np.asarray(t, np.float64) for t in (x, codebook))
    return ((x[:, None] - codebook) ** 2).sum(2)


def distortion(x, codebook):
    return squared_distances(x, codebook).min(1).mean() / x.shape[1]


def psnr(a, b):
    error = np.mean((np.asarray(a, np.float64) - np.asarray(b, np.float64)) ** 2)
    return 10 * np.log10(255**2 / error)


def events(folder):
    everything = {"scalars": 0, "images": 0, "histograms": 0, "tensors": 0}
    return EventAccumulator(str(folder), size_guidance=everything).Reload()


def untimed(text):
    """What `eval --json` printed, without the times."""
    documents = json.loads(text)
    for document in documents:
        document["results"] = {k: v for k, v in document["results"].items() if "time" not in k}
    return documents


def page(height=96, width=128, seed=0):
    """Antialiased text on a tinted ground, as uint8 [3, H, W]."""
    image, dice = Image.new("RGB", (width, height), (250, 246, 236)), np.random.default_rng(seed)
    for top in range(2, height, 14):
        words = "".join(dice.choice(list("etaoinshr  "), width // 5))
        ImageDraw.Draw(image).text((3, top), words, fill=(20, 30, 90))
    return torch.from_numpy(np.array(image)).permute(2, 0, 1).contiguous()


def deep_scene(channels=3, height=40, width=56, bits=16):
    """uint16, with every bit in use."""
    noise = torch.rand(channels, height, width, generator=torch.Generator().manual_seed(0))
    levels = (scene(channels, height, width) + noise) * (2**bits / 256)
    return levels.int().clamp_max(2**bits - 1).to(torch.uint16)


def with_hot_pixels():
    """uint16 from 1,000 to 2,023, but for a hot pixel and a dead one."""
    image = (1000 + deep_scene(1, 24, 32, bits=10).int()).to(torch.uint16)
    image[0, 3, 5], image[0, 20, 31] = 65535, 0
    return image


def label_map():
    """An indexed PIL image, two of whose four classes have one colour."""
    image = Image.fromarray((scene(1, 24, 32)[0] // 16 % 4).numpy())
    image.putpalette([0, 0, 0, 200, 30, 40, 0, 0, 0, 20, 180, 60])
    return image
