"""`nearest` beside faiss's flat index, on image vectors, on embeddings and on Gaussian noise."""

import argparse
from statistics import geometric_mean

import torch
from best_faiss import faiss
from common import (
    SEARCH_CASES,
    WIDE_CASES,
    WIDE_CODEWORDS,
    image_vectors,
    publish,
    race,
    wide_vectors,
)

import vqtorch


def brute_force(x, codebook):
    """In float64: a matrix product shortlists eight, and their direct differences decide."""
    found, codewords = [], codebook.double()
    for part in x.split(1024):
        near = torch.cdist(part.double(), codewords).topk(8, largest=False).indices.sort().values
        distances = (codewords[near] - part[:, None]).square().sum(2)
        found.append(near.gather(1, distances.argmin(1, keepdim=True)))
    return torch.cat(found)[:, 0]


def compare(kind, x, size, device):
    # The peer's codebook, not ours.
    trainer = faiss.Kmeans(x.shape[1], size, niter=5, max_points_per_centroid=64, seed=0)
    trainer.train(x.numpy())
    codebook, flat = torch.from_numpy(trainer.centroids), faiss.IndexFlatL2(x.shape[1])
    flat.add(trainer.centroids)
    there = x.to(device), codebook.to(device)

    seconds, found = race(
        {"ours": lambda: vqtorch.nearest(*there), "faiss": lambda: flat.search(x.numpy(), 1)[1]},
        rounds=9 if x.shape[1] <= 16 else 3,
    )
    truth = brute_force(x, codebook)
    return {
        "vectors": kind,
        "dimensions": x.shape[1],
        "codewords": size,
        "nearest ms": 1000 * seconds["ours"],
        "faiss ms": 1000 * seconds["faiss"],
        "speed-up": seconds["faiss"] / seconds["ours"],
        "nearest wrong": int((found["ours"].cpu() != truth).sum()),
        "faiss wrong": int((torch.from_numpy(found["faiss"][:, 0]) != truth).sum()),
    }


def few(x, device):
    """64 vectors at a time, as a server or a training loop would ask."""
    fitted, parts = vqtorch.LBG(1024).fit(x.to(device)), x[: 64 * 200].to(device).split(64)
    calls = {
        "predict": fitted.predict,
        "cdist and argmin": lambda part: torch.cdist(part, fitted.codebook).argmin(1),
    }
    seconds, _ = race({name: lambda f=f: list(map(f, parts)) for name, f in calls.items()}, 9)
    return {f"{name} ms": 1000 * value / len(parts) for name, value in seconds.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for nearest; faiss stays on the CPU")
    device = parser.parse_args().device
    torch.manual_seed(0)

    def cases():
        yield from (("blocks", image_vectors(dims), size) for dims, size in SEARCH_CASES)
        yield from ((kind, wide_vectors(kind, dims), WIDE_CODEWORDS) for kind, dims in WIDE_CASES)

    tables = {"images": [], "noise": []}
    for kind, x, size in cases():
        tables["images"].append(compare(kind, x, size, device))
        if kind != "embeddings":
            tables["noise"].append(compare("noise", torch.randn_like(x), size, device))
    means = {name: geometric_mean(row["speed-up"] for row in rows) for name, rows in tables.items()}
    tables |= {"geometric mean speed-up": [means], "64 vectors": [few(image_vectors(16), device)]}
    publish("search", tables, ["faiss-cpu"], device)


if __name__ == "__main__":
    main()
