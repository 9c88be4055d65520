"""Load faiss with the fastest of its BLAS kernels.

Its wheel brings an OpenBLAS that does not know new processors, and may pick a kernel several times
slower than it could. Each kernel that this processor can run is timed in a child process.
"""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import torch

VARIABLE = "OPENBLAS_CORETYPE"
NEEDS = {"Haswell": "avx2", "Zen": "avx2", "SkylakeX": "avx512vl", "Cooperlake": "avx512_bf16"}
OWN_CHOICE = "its own choice"
TRIAL = """
import time, faiss, numpy
x = numpy.random.default_rng(0).random((65536, 128), "float32")
(index := faiss.IndexFlatL2(128)).add(x[:1024])
def seconds():
    start = time.perf_counter()
    index.search(x, 1)
    return time.perf_counter() - start
print(min(seconds() for _ in range(5)))
"""


def environment(kernel):
    others = {name: value for name, value in os.environ.items() if name != VARIABLE}
    return others if kernel == OWN_CHOICE else others | {VARIABLE: kernel}


def seconds_with(kernel):
    run = subprocess.run(
        [sys.executable, "-c", TRIAL], env=environment(kernel), capture_output=True
    )
    return float(run.stdout) if run.returncode == 0 else float("inf")


def fastest():
    info = Path("/proc/cpuinfo")
    flags = info.read_text().split() if info.exists() else []
    return min(
        [*(name for name, flag in NEEDS.items() if flag in flags), OWN_CHOICE], key=seconds_with
    )


KERNEL = fastest()
# NumPy and torch are loaded already, and so keep the BLAS that the machine gives them.
with patch.dict(os.environ, environment(KERNEL), clear=True):
    faiss = import_module("faiss")
faiss.omp_set_num_threads(torch.get_num_threads())
