"""`metrics.ssimulacra2` beside the scores of libjxl's tool, and its time beside the package's."""

import json
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path

import torch
from common import DATA, folder, publish, timed
from PIL import Image
from ssimulacra2 import compute_ssimulacra2

import vqtorch

QUALITIES = (10, 30, 50, 70, 85, 95)  # each image has one, in turn


def gap_to_the_tool(anchor):
    """On the middle of a Kodak image, with its levels or its resolution cut."""
    height, width = anchor["height"], anchor["width"]
    top, left = (512 - height) // 2, (768 - width) // 2
    image = vqtorch.read_image(folder("kodak") / f"{anchor['image']}.png")
    image = image[:, top : top + height, left : left + width]
    cells = image[:, torch.arange(height) // 2 * 2][..., torch.arange(width) // 2 * 2]
    damaged = {"levels": image // 16 * 16 + 8, "cells": cells}[anchor["damage"]]
    return abs(float(vqtorch.metrics.ssimulacra2(image, damaged)) - anchor["score"])


def compare(original, quality, copy):
    Image.open(original).save(copy, quality=quality)
    measures = vqtorch.metrics.ssimulacra2, compute_ssimulacra2
    return [timed(partial(measure, original, copy))[1] for measure in measures]


def main():
    paths = sorted(folder("kodak").glob("*.png"))
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "copy.jpg")
        compare(paths[0], 50, copy)  # a warm-up
        runs = [compare(path, quality, copy) for path, quality in zip(paths, cycle(QUALITIES))]
    ours, theirs = zip(*runs, strict=True)
    anchors = json.loads((DATA.parent / "anchors" / "ssimulacra2.json").read_text())["scores"]
    row = {"pairs": len(anchors), "largest difference": max(map(gap_to_the_tool, anchors))}
    row |= {"ms": 1000 * sum(ours) / len(runs), "the package's ms": 1000 * sum(theirs) / len(runs)}
    publish("perceptual", {"ssimulacra2": [row]}, ["ssimulacra2"])


if __name__ == "__main__":
    main()
