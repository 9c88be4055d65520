"""`nearest` beside faiss's flat index, on image vectors and on Gaussian noise."""

import argparse
from statistics import geometric_mean

import faiss
import torch
from common import SEARCH_CASES, image_vectors, publish, race

import vqtorch


def brute_force(x, codebook):
    direct = "donot_use_mm_for_euclid_dist"
    parts = x.double().split(4096)
    return torch.cat(
        [torch.cdist(part, codebook.double(), compute_mode=direct).argmin(1) for part in parts]
    )


def compare(x, size, device):
    trainer = faiss.Kmeans(x.shape[1], size, niter=5, seed=0)  # the peer's codebook, not ours
    trainer.train(x.numpy())
    codebook, flat = torch.from_numpy(trainer.centroids), faiss.IndexFlatL2(x.shape[1])
    flat.add(trainer.centroids)
    there = x.to(device), codebook.to(device)

    seconds, found = race(
        {"ours": lambda: vqtorch.nearest(*there), "faiss": lambda: flat.search(x.numpy(), 1)[1]},
        rounds=9,
    )
    truth = brute_force(x, codebook)
    return {
        "dimensions": x.shape[1],
        "codewords": size,
        "nearest ms": 1000 * seconds["ours"],
        "faiss ms": 1000 * seconds["faiss"],
        "speed-up": seconds["faiss"] / seconds["ours"],
        "nearest wrong": int((found["ours"].cpu() != truth).sum()),
        "faiss wrong": int((torch.from_numpy(found["faiss"][:, 0]) != truth).sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for nearest; faiss stays on the CPU")
    device = parser.parse_args().device
    faiss.omp_set_num_threads(torch.get_num_threads())
    torch.manual_seed(0)

    tables = {"images": [], "noise": []}
    for dims, size in SEARCH_CASES:
        x = image_vectors(dims)
        tables["images"].append(compare(x, size, device))
        tables["noise"].append(compare(torch.randn_like(x), size, device))
    means = {name: geometric_mean(row["speed-up"] for row in rows) for name, rows in tables.items()}
    publish("search", tables | {"geometric mean speed-up": [means]}, ["faiss-cpu"], device)


if __name__ == "__main__":
    main()
