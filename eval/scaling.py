"""How `vqtorch train` grows from 20 images to 200, and what a pass costs. Needs Linux's /proc.

With the argument `codec` it runs a codec's trainer, in place of the codebooks'. With `read` it
times the steps of the one read, on one core.
"""

import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import torch
from common import SEARCH_CASES, folder, image_vectors, publish, race, timed

import vqtorch
from vqtorch import kernels
from vqtorch.codebooks.sampling import Reservoir

JOBS = {
    "3, 256": "codebook --block 1 --rgb --size 256",
    "16, 256": "codebook --block 4 --remove-mean --size 256",
    "16, 1024": "codebook --block 4 --remove-mean --size 1024",
    "64, 1024": "codebook --block 8 --remove-mean --size 1024",
}
CODEC = {"sofm": "sofm --passes 1 --codebook-bits 7"}


def megabytes(pid):
    """The memory of a process and its workers, with the pages that they share counted once."""
    with suppress(OSError, IndexError):
        own = int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) / 1024
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return own + sum(map(megabytes, children))
    return 0


def run(job, images):
    """Seconds, and peak megabytes."""
    with tempfile.TemporaryDirectory() as scratch:
        options = ["-o", f"{scratch}/model", "--device", "cpu"]
        command = [sys.executable, "-m", "vqtorch", "train", *job.split(), *images, *options]
        start, peak = time.perf_counter(), 0
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None:
                peak = max(peak, megabytes(process.pid))
                time.sleep(0.1)
        if process.returncode:
            raise SystemExit(f"vqtorch train {job} failed")
        return time.perf_counter() - start, peak


def growth(paths, jobs):
    for name, job in jobs.items():
        run(job, paths[:2])  # a warm-up
        (few_seconds, few_peak), (seconds, peak) = run(job, paths[:20]), run(job, paths[:200])
        yield {
            "case": name,
            "seconds, 20": few_seconds,
            "seconds, 200": seconds,
            "time ratio": seconds / few_seconds,
            "MB, 20": few_peak,
            "MB, 200": peak,
            "memory ratio": peak / few_peak,
        }


def cost(dims, size):
    x = image_vectors(dims)
    codebook = vqtorch.LBG(size).fit(x).codebook
    seconds, results = race({"pass": lambda: kernels.search_and_sum(x, codebook)})
    return {
        "dimensions": dims,
        "codewords": size,
        "ns a vector": 1e9 * seconds["pass"] / len(x),
        "bytes reduced in a pass": results["pass"].totals.nbytes,
    }


def one_read(paths):
    torch.set_num_threads(1)
    blocks = vqtorch.ImageBlocks(paths, 4, workers=0)
    batches, cutting = timed(lambda: list(blocks._stored()))
    reservoir = Reservoir(1 << 20, torch.Generator())
    _, sampling = timed(lambda: deque(map(reservoir.add, 10 * batches), maxlen=0))
    return {
        "ms an image, on one core": 1000 * cutting / len(paths),
        "ns a vector to sample": 1e9 * sampling / reservoir.seen,
    }


def main():
    paths = sorted(folder("train").glob("*.png"))
    if sys.argv[1:] == ["codec"]:
        publish("scaling-codec", {"growth": list(growth(paths, CODEC))})
        return
    if sys.argv[1:] == ["read"]:
        publish("scaling-read", {"one read": [one_read(paths)]})
        return
    # First, while this process maps little that they do.
    tables = {"growth": list(growth(paths, JOBS))}
    tables |= {"search and sums": [cost(*case) for case in SEARCH_CASES]}
    publish("scaling", tables)


if __name__ == "__main__":
    main()
