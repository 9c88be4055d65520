"""What one would write without vqtorch: `faiss_script.py FOLDER OUT.npy [--remove-mean]`."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image


def train(folder, remove_mean):
    """1,024 codewords of 4×4, from faiss's default sample and 25 iterations."""
    import faiss  # here, so that a benchmark can load it first with another BLAS kernel

    images = [np.asarray(Image.open(path).convert("L")) for path in sorted(Path(folder).iterdir())]
    blocks = [x.reshape(len(x) // 4, 4, -1, 4).swapaxes(1, 2).reshape(-1, 16) for x in images]
    x = np.concatenate(blocks).astype(np.float32)
    if remove_mean:
        x -= x.mean(1, keepdims=True)
    trainer = faiss.Kmeans(16, 1024, niter=25)
    trainer.train(x)
    return trainer.centroids


if __name__ == "__main__":
    np.save(sys.argv[2], train(sys.argv[1], "--remove-mean" in sys.argv))
