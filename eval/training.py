"""`LBG` beside faiss, scikit-learn and SuperKMeans, and `SOFM` beside MiniSom.

Name a part for only that: `folder`, `blocks`, `thorough`, `wide`, `maps` or `clusters`.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import faiss_script
import numpy as np
import torch
from best_faiss import KERNEL, environment, faiss
from common import (
    SEARCH_CASES,
    WIDE_CASES,
    WIDE_CODEWORDS,
    image_vectors,
    publish,
    race,
    timed,
    wide_vectors,
)
from common import folder as data_folder
from minisom import MiniSom
from safetensors.torch import load_file
from sklearn.cluster import KMeans
from superkmeans import SuperKMeans

import vqtorch
from vqtorch.codebooks.lattice import Lattice

HIGHER_EFFORT = 4
FEW_IMAGES = 20


def errors(x, codebook):
    """Each vector's squared error, and how many codewords none of them chose."""
    codebook = torch.as_tensor(codebook).cpu()
    index = vqtorch.nearest(x, codebook)
    return (x - codebook[index]).double().square().sum(1), len(codebook) - len(index.unique())


def with_faiss(x, size):
    trainer = faiss.Kmeans(x.shape[1], size, niter=25, max_points_per_centroid=len(x), seed=0)
    trainer.train(x.numpy())
    return trainer.centroids


def codebooks(x, size, calls, rounds):
    """A row for each of two trainers, of which the second is the peer."""
    if rounds:
        seconds, found = race(calls, rounds)
    else:
        runs = {name: timed(call) for name, call in calls.items()}
        found, seconds = ({name: run[n] for name, run in runs.items()} for n in (0, 1))
    _, peer = calls
    for name in calls:
        error, dead = errors(x, found[name])
        yield {
            "dimensions": x.shape[1],
            "codewords": size,
            "trainer": name,
            "MSE": float(error.mean()) / x.shape[1],
            "dead": dead,
            "seconds": seconds[name],
            "share of the peer's time": seconds[name] / seconds[peer],
        }


def with_lbg(x, size, device, effort=2):
    return vqtorch.LBG(size, effort=effort).fit(x.to(device)).codebook


def with_scikit_learn(x, size):
    return KMeans(size, max_iter=25, n_init=1, random_state=0).fit(x.numpy()).cluster_centers_


def with_minisom(x, sigma, side=16):
    som = MiniSom(side, side, x.shape[1], sigma=sigma, random_seed=0)
    som.random_weights_init(x.numpy())
    som.train(x.numpy(), len(x), random_order=True)  # each vector once
    return torch.from_numpy(som.get_weights()).flatten(0, 1)


def maps_of(x, device, smooth):
    """Both with their defaults and, if `smooth`, both with a wider neighbourhood too."""
    there = x.to(device)
    calls = {
        "SOFM": lambda: vqtorch.SOFM((16, 16)).fit(there).codebook,
        "MiniSom": lambda: with_minisom(x, 1),
    }
    if smooth:
        calls["SOFM, final_radius 1"] = lambda: (
            vqtorch.SOFM((16, 16), final_radius=1).fit(there).codebook
        )
        calls["MiniSom, sigma 3"] = lambda: with_minisom(x, 3)
    calls["SOFM"]()
    for name, call in calls.items():
        nodes, seconds = timed(call)
        yield {
            "dimensions": x.shape[1],
            "trainer": name,
            "quantization error": float(errors(x, nodes)[0].sqrt().mean()),
            "topographic error": Lattice(16, 16).topographic_error(x, nodes.cpu()),
            "seconds": seconds,
        }


def on_blocks(trainers, rounds):
    rows = []
    for dims, size in SEARCH_CASES:
        x = image_vectors(dims)
        for train in trainers.values():
            train(x[:9999], 64)  # a warm-up
        calls = {name: partial(train, x, size) for name, train in trainers.items()}
        rows += codebooks(x, size, calls, rounds)
    return {"codebooks": rows}


def blocks(device):
    trainers = {"LBG": partial(with_lbg, device=device), "faiss": with_faiss}
    publish("training", on_blocks(trainers, rounds=1), ["faiss-cpu"], device)


def thorough(device):
    ours = partial(with_lbg, device=device, effort=HIGHER_EFFORT)
    trainers = {f"LBG, effort {HIGHER_EFFORT}": ours, "scikit-learn": with_scikit_learn}
    publish("training-thorough", on_blocks(trainers, rounds=0), ["scikit-learn"], device)


def maps(device):
    each = (maps_of(image_vectors(dims), device, smooth=dims == 16) for dims in dict(SEARCH_CASES))
    publish(
        "training-maps", {"16×16 maps": [r for rows in each for r in rows]}, ["minisom"], device
    )


def wide(device):
    """One run of each, after a small one that warms it up."""
    trainers = {
        "LBG": partial(with_lbg, device=device),
        "faiss": with_faiss,
        "LBG, effort 1": partial(with_lbg, device=device, effort=1),
        "SuperKMeans": lambda x, size: SuperKMeans(size, x.shape[1]).train(x.numpy()),
    }
    rows = []
    for kind, dims in WIDE_CASES:
        x, found = wide_vectors(kind, dims), {}
        for name, train in trainers.items():
            train(x[:9999], 64)
            codebook, seconds = timed(partial(train, x, WIDE_CODEWORDS))
            error, dead = errors(x, codebook)
            found[name] = float(error.mean()), seconds, dead
        for name, (error, seconds, dead) in found.items():
            row = {"vectors": kind, "dimensions": dims, "trainer": name, "dead": dead}
            row |= {"share of faiss's distortion": error / found["faiss"][0], "seconds": seconds}
            rows.append(row | {"share of faiss's time": seconds / found["faiss"][1]})
    publish("training-wide", {"codebooks": rows}, ["faiss-cpu", "superkmeans"], device)


def clusters(device):
    """An 8×8 map of 64 clusters in 768 dimensions. Their own centres give an MSE of 0.25."""
    random = torch.Generator().manual_seed(2)
    centres = torch.randn(64, 768, generator=random)
    x = centres[torch.randint(64, (16_384,), generator=random)]
    x += 0.5 * torch.randn(x.shape, generator=random)
    calls = {
        "SOFM": lambda: vqtorch.SOFM((8, 8)).fit(x.to(device)).codebook.cpu(),
        "MiniSom": lambda: with_minisom(x, 1, side=8),
    }
    calls["SOFM"]()
    rows = []
    for name, call in calls.items():
        nodes, seconds = timed(call)
        row = {"trainer": name, "MSE": float(errors(x, nodes)[0].mean()) / 768}
        row |= {"topographic error": Lattice(8, 8).topographic_error(x, nodes)}
        rows.append(row | {"seconds": seconds})
    publish("training-clusters", {"8×8 maps": rows}, ["minisom"], device)


def from_folder(images, remove_mean, device):
    """From the files to 1,024 codewords of 4×4: in this process, and as whole programs."""
    flags = ["--remove-mean"] * remove_mean

    def library():
        blocks = vqtorch.ImageBlocks(images, 4, remove_mean=remove_mean, device=device)
        return vqtorch.LBG(1024).fit(blocks).codebook

    with tempfile.TemporaryDirectory() as scratch:
        model, array = Path(scratch, "model"), Path(scratch, "codebook.npy")
        ours = "train", "codebook", images, "-o", model, "-f", "--size", "1024", "--device", device

        def program(*words, env=None):
            subprocess.run(
                [sys.executable, *words, *flags], check=True, capture_output=True, env=env
            )

        calls = {
            "library": library,
            "faiss": lambda: faiss_script.train(images, remove_mean),
            "command": lambda: program("-m", "vqtorch", *ours),
            "script": lambda: program(
                faiss_script.__file__, images, array, env=environment(KERNEL)
            ),
        }
        seconds, _ = race(calls, rounds=2 if remove_mean else 1)
        found = load_file(model)["codebook"], np.load(array)
    x = torch.cat(list(vqtorch.ImageBlocks(images, 4, remove_mean=remove_mean)))
    ours, theirs = (float(errors(x, codebook)[0].mean()) / 16 for codebook in found)
    row = {"images": len(list(images.iterdir())), "means": "removed" if remove_mean else "kept"}
    row |= {"MSE": ours, "faiss's MSE": theirs}
    return row | {f"{name} s": value for name, value in seconds.items()}


def folder(device):
    images = data_folder("train")
    rows = [from_folder(images, remove_mean, device) for remove_mean in (True, False)]
    with tempfile.TemporaryDirectory() as few:
        for path in sorted(images.iterdir())[:FEW_IMAGES]:
            shutil.copy(path, few)
        rows.append(from_folder(Path(few), True, device))
    publish("training-folder", {"folder": rows}, ["faiss-cpu"], device)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (folder, blocks, thorough, wide, maps, clusters)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--device", default="cpu", help="for vqtorch; the peers stay on the CPU")
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given.device)
