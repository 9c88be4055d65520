"""Build real cubins for one compute capability, as `cuda` would launch them. Needs no GPU."""

import re
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from vqtorch.kernels import cuda

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}
SHARED_MEMORY = 48 << 10  # what every one of these GPUs gives a block


def build(kernel, tensors, size, **constants):
    constants |= {"ROWS": cuda.ROWS, "COLUMNS": cuda.COLUMNS}
    types = [*(TYPES[t.dtype] for t in tensors), "i32", "i32", *["constexpr"] * len(constants)]
    source = ASTSource(kernel, dict(zip(kernel.arg_names, types, strict=True)), constants)
    compiled = triton.compile(source, GPUTarget("cuda", int(sys.argv[1]), 32))
    assert compiled.asm["cubin"][:4] == b"\x7fELF" and compiled.metadata.shared <= SHARED_MEMORY
    print(re.search(r"\.target (sm_\d+)", compiled.asm["ptx"])[1])


if __name__ == "__main__":
    cuda._launch = build
    cuda.search(torch.ones(1, 3), torch.ones(1, 3))
    cuda.search(torch.ones(1, 16).double(), torch.ones(1, 16))
    cuda.search_and_sum(torch.ones(1, 3), torch.ones(1, 3), None)
    cuda.search_and_sum(torch.ones(1, 63), torch.ones(1, 63), torch.ones(1))
    cuda.bank_search(torch.ones(1, 1, 11), torch.ones(1, 1))(
        torch.ones(1, 11), torch.zeros(1).long()
    )
