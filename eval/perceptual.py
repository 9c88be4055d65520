"""`metrics.ssimulacra2` beside the `ssimulacra2` package, on Kodak JPEGs. Both read the files."""

import tempfile
from itertools import cycle
from pathlib import Path

from common import folder, publish, timed
from PIL import Image
from ssimulacra2 import compute_ssimulacra2

import vqtorch

QUALITIES = (10, 30, 50, 70, 85, 95)  # each image has one, in turn


def compare(original, quality, copy):
    Image.open(original).save(copy, quality=quality)
    ours, our_seconds = timed(lambda: float(vqtorch.metrics.ssimulacra2(original, copy)))
    theirs, their_seconds = timed(lambda: compute_ssimulacra2(original, copy))
    return abs(ours - theirs), our_seconds, their_seconds


def main():
    paths = sorted(folder("kodak").glob("*.png"))
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "copy.jpg")
        compare(paths[0], 50, copy)  # a warm-up
        runs = [compare(path, quality, copy) for path, quality in zip(paths, cycle(QUALITIES))]
    gaps, ours, theirs = zip(*runs, strict=True)
    row = {"JPEGs": len(runs), "largest difference": max(gaps)}
    row |= {"ms": 1000 * sum(ours) / len(runs), "the package's ms": 1000 * sum(theirs) / len(runs)}
    publish("perceptual", {"ssimulacra2": [row]}, ["ssimulacra2"])


if __name__ == "__main__":
    main()
