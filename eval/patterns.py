"""Made-up pictures that are nothing like photographs, for `deblock.py` to do no harm to.

Each kind is a function of a random generator and the coordinates y and x, both [H, W]. It gives
shades [H, W] from 0 to 1, which are then painted between two colours, or colours [H, W, 3].
"""

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

SIDES = ((56, 97), (56, 97), (128, 257))  # by seed: a picture's height and width lie between these
PERIODS = (1, 2, 3, 4, 5, 7, 8, 12, 16)
BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])


def _cells(random, y, x, sides=PERIODS):
    """The row and the column of each pixel's square. Half of the time they start at the corner."""
    side = random.choice(sides)
    top, left = random.integers(side, size=2) * random.integers(2)
    return (y + top) // side, (x + left) // side


def _along(random, y, x):
    """The distance along an axis, a diagonal or any other direction."""
    angle = random.choice([0, np.pi / 2, np.pi / 4, random.uniform(0, np.pi)])
    return x * np.cos(angle) + y * np.sin(angle) + 1e-6


def checkerboard(random, y, x):
    return sum(_cells(random, y, x)) % 2


def stripes(random, y, x):
    return _along(random, y, x) // random.choice(PERIODS) % 2


def rules(random, y, x):
    period = random.choice(PERIODS[2:])
    return (y % period == 0) | (x % period == random.integers(period))


def grating(random, y, x):
    period = random.choice([4, 8, 16, random.uniform(2, 40), random.uniform(2, 8)])
    return 0.5 + 0.5 * np.sin(2 * np.pi * _along(random, y, x) / period + random.uniform(0, 7))


def zone_plate(random, y, x):
    return 0.5 + 0.5 * np.cos((x**2 + y**2) * random.uniform(0.002, 0.02))


def gradient(random, y, x):
    distance = _along(random, y, x)
    return (distance - distance.min()) / np.ptp(distance)


def ordered_dither(random, y, x):
    shades = gradient(random, y, x) if random.integers(2) else random.random()
    return 16 * shades > BAYER[y % 4, x % 4]


def diffused_dither(random, y, x):
    return np.array(Image.fromarray(np.uint8(255 * gradient(random, y, x))).convert("1"))


def noise(random, y, x):
    shape = (*y.shape, 3) if random.integers(2) else y.shape
    spread = random.choice([0.004, 0.02, 0.1, 0.4])
    return random.normal(0.5, spread, shape).clip(0, 1)


def specks(random, y, x):
    return random.random(y.shape) < random.choice([0.002, 0.02, 0.2])


def flat(random, y, x):
    return np.zeros(y.shape)


def code(random, y, x):
    return random.integers(2, size=y.shape)[_cells(random, y, x, (1, 2, 3, 4, 6, 8))]


def pixel_art(random, y, x):
    palette = random.random((random.integers(3, 9), 3))
    return palette[random.integers(len(palette), size=y.shape)[_cells(random, y, x, (2, 3, 4, 8))]]


def mosaic(random, y, x):
    return random.random((*y.shape, 3))[_cells(random, y, x, (8, 8, 16))]


def heat_map(random, y, x):
    """A smooth field, in flat squares."""
    rows, columns = _cells(random, y, x, (4, 8, 8, 16))
    down, across = random.uniform(0.1, 0.8, 2)
    return 0.5 + 0.5 * np.sin(down * rows + 1) * np.cos(across * columns)


def bars(random, y, x):
    """Of saturated colours."""
    return random.integers(2, size=(x.shape[1], 3))[x // random.choice([8, 11, 16, 21])]


def text(random, y, x):
    draw = ImageDraw.Draw(page := Image.new("L", y.shape[::-1]))
    draw.fontmode = random.choice(["1", "L"])
    font = ImageFont.load_default(size := int(random.integers(9, 24)))
    for top in range(0, len(y), size + 3):
        draw.text((2, top), "".join(map(chr, random.integers(48, 123, 20))), 255, font)
    return np.array(page) / 255


def shapes(random, y, x):
    draw = ImageDraw.Draw(page := Image.new("RGB", y.shape[::-1], "white"))
    for _ in range(random.integers(1, 8)):
        corners = np.sort(random.integers(len(y), size=(2, 2)), 0).flatten().tolist()
        shape = random.choice([draw.rectangle, draw.ellipse, draw.line])
        shape(corners, tuple(random.integers(256, size=3).tolist()))
    return np.array(page) / 255


def tiny(random, y, x):
    height, width = random.integers(1, 18, 2)
    return random.choice([checkerboard, noise, gradient, text])(random, y, x)[:height, :width]


def collage(random, y, x):
    """One kind, with a window on another."""
    kinds = random.choice([kind for kind in KINDS if kind not in (tiny, collage)], 2)
    page, window = (_painted(kind, random, y, x) for kind in kinds)
    top, left = random.integers(len(y) * 3 // 4), random.integers(y.shape[1] * 3 // 4)
    return np.where(((y >= top) & (x >= left))[..., None], window, page) / 255


KINDS = (
    checkerboard, stripes, rules, grating, zone_plate, gradient, ordered_dither, diffused_dither,
    noise, specks, flat, code, pixel_art, mosaic, heat_map, bars, text, shapes, tiny, collage,
)  # fmt: skip


def _painted(kind, random, y, x):
    """[H, W, 3] from 0 to 255: in black and white, in two colours, or in two that are close."""
    shades = kind(random, y, x).astype(float)
    if shades.ndim == 3:
        return 255 * shades
    one, other = random.integers(256, size=(2, 3))
    pairs = (np.full(3, 255), np.zeros(3)), (one, other), (one, one + (other - one) / 8)
    paper, ink = pairs[random.integers(len(pairs))]
    return paper + shades[..., None] * (ink - paper)


def pattern(kind, seed):
    """A picture of some kind, as uint8 [3, H, W]."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    y, x = np.indices(random.integers(*SIDES[seed % len(SIDES)], 2))
    colours = _painted(kind, random, y, x).round().astype(np.uint8)
    return torch.from_numpy(colours).permute(2, 0, 1).contiguous()
