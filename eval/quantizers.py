"""`ProductQuantizer` and `ResidualQuantizer` beside faiss's PQ, OPQ and RQ, with their defaults.

Name a part for only that: `blocks` or `patches`. With `--method`, the others keep their results.
"""

import argparse
import json

import torch
from best_faiss import faiss
from common import HERE, folder, publish, race, timed

import vqtorch

CODEWORDS, BEAM, BYTES = 256, 5, (4, 8)
METHODS = ("PQ", "OPQ", "RQ")
UNSEEN_IMAGES = 30
# The options of `ImageBlocks`, and the numbers of vectors to train and to test on.
CASES = {
    "blocks": ({"block": 8, "remove_mean": True}, 262_144, 65_536),
    "patches": ({"block": 16, "rgb": True}, 32_768, 16_384),
}


def vectors(name):
    """To train on, and from other images to test on."""
    options, *counts = CASES[name]
    paths, random = sorted(folder("train").iterdir()), torch.Generator().manual_seed(0)
    unseen = paths[:: len(paths) // UNSEEN_IMAGES][:UNSEEN_IMAGES]
    for images, count in zip(([p for p in paths if p not in unseen], unseen), counts, strict=True):
        x = torch.cat(list(vqtorch.ImageBlocks(images, **options)))
        yield x[torch.randperm(len(x), generator=random)[:count]]


def ours(method, size):
    if method == "RQ":
        return vqtorch.ResidualQuantizer(CODEWORDS, size, beam=BEAM)
    return vqtorch.ProductQuantizer(CODEWORDS, size, rotate=method == "OPQ")


def theirs(method, size, dims):
    if method == "RQ":
        index = faiss.IndexResidualQuantizer(dims, size, 8)
        index.rq.max_beam_size = BEAM
        return index
    # With "np" it leaves out the polysemous training, which does not lower the distortion.
    return faiss.index_factory(dims, f"OPQ{size}," * (method == "OPQ") + f"PQ{size}np")


def compare(method, size, x, unseen):
    quantizer, index = ours(method, size), theirs(method, size, x.shape[1])
    ours(method, size).fit(x[:4096]).predict(unseen)  # a warm-up
    _, our_training = timed(lambda: quantizer.fit(x))
    _, their_training = timed(lambda: index.train(x.numpy()))
    encoders = {
        "ours": lambda: quantizer.predict(unseen),
        "faiss": lambda: index.sa_encode(unseen.numpy()),
    }
    seconds, codes = race(encoders, rounds=2)
    rebuilt = quantizer.decode(codes["ours"]), torch.from_numpy(index.sa_decode(codes["faiss"]))
    our_error, their_error = (float((unseen - y).double().square().mean()) for y in rebuilt)
    return {
        "method": method,
        "bytes": size,
        "MSE": our_error,
        "faiss's MSE": their_error,
        "training s": our_training,
        "faiss's training s": their_training,
        "encoding ms": 1000 * seconds["ours"],
        "faiss's encoding ms": 1000 * seconds["faiss"],
    }


def measure(name, methods):
    data, path = list(vectors(name)), HERE / "results" / f"quantizers-{name}.json"
    rows = []
    for method in METHODS:
        if method in methods:
            rows += [compare(method, size, *data) for size in BYTES]
        else:
            rows += [r for r in json.loads(path.read_text())["quantizers"] if r["method"] == method]
    publish(path.stem, {"quantizers": rows}, ["faiss-cpu"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(CASES))
    parser.add_argument("--method", action="append", choices=METHODS)
    given = parser.parse_args()
    for part in given.parts:
        measure(part, given.method or METHODS)
