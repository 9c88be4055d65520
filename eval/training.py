"""`LBG` beside faiss and scikit-learn, and `SOFM` beside MiniSom."""

import argparse

import faiss
import torch
from common import SEARCH_CASES, image_vectors, publish, race, timed
from minisom import MiniSom
from sklearn.cluster import KMeans

import vqtorch
from vqtorch.codebooks.sofm import Lattice

HIGHER_EFFORT = 4


def errors(x, codebook):
    """Each vector's squared error, and how many codewords none of them chose."""
    codebook = torch.as_tensor(codebook).cpu()
    index = vqtorch.nearest(x, codebook)
    return (x - codebook[index]).double().square().sum(1), len(codebook) - len(index.unique())


def with_faiss(x, size):
    trainer = faiss.Kmeans(x.shape[1], size, niter=25, max_points_per_centroid=len(x), seed=0)
    trainer.train(x.numpy())
    return trainer.centroids


def codebooks(x, size, device):
    there, higher = x.to(device), f"LBG, effort {HIGHER_EFFORT}"
    seconds, found = race(
        {
            "LBG": lambda: vqtorch.LBG(size).fit(there).codebook,
            "faiss": lambda: with_faiss(x, size),
        },
        rounds=2,
    )
    slow = {
        higher: lambda: vqtorch.LBG(size, effort=HIGHER_EFFORT).fit(there).codebook,
        "scikit-learn": lambda: (
            KMeans(size, max_iter=25, n_init=1, random_state=0).fit(x.numpy()).cluster_centers_
        ),
    }
    for name, call in slow.items():
        found[name], seconds[name] = timed(call)

    for name, peer in {
        "LBG": "faiss",
        "faiss": "faiss",
        higher: "scikit-learn",
        "scikit-learn": "scikit-learn",
    }.items():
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


def with_minisom(x, sigma):
    som = MiniSom(16, 16, x.shape[1], sigma=sigma, random_seed=0)
    som.random_weights_init(x.numpy())
    som.train(x.numpy(), len(x), random_order=True)  # each vector once
    return torch.from_numpy(som.get_weights()).flatten(0, 1)


def maps(x, device, smooth):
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for vqtorch; the peers stay on the CPU")
    device = parser.parse_args().device
    faiss.omp_set_num_threads(torch.get_num_threads())

    vectors = {dims: image_vectors(dims) for dims in dict(SEARCH_CASES)}
    for quantizer in (vqtorch.LBG(8, effort=HIGHER_EFFORT), KMeans(8)):
        quantizer.fit(vectors[16][:9999].numpy())  # a warm-up
    tables = {
        "codebooks": [
            row for dims, size in SEARCH_CASES for row in codebooks(vectors[dims], size, device)
        ],
        "16×16 maps": [
            row for dims, x in vectors.items() for row in maps(x, device, smooth=dims == 16)
        ],
    }
    publish("training", tables, ["faiss-cpu", "scikit-learn", "minisom"], device)


if __name__ == "__main__":
    main()
