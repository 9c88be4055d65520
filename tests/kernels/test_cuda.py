"""Without a GPU the kernels run in Triton's interpreter (see conftest.py), and are compiled."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import clusters
from torch._subclasses.fake_tensor import FakeTensorMode

import vqtorch
from vqtorch import kernels
from vqtorch.codebooks.vectors import Vectors
from vqtorch.kernels import reference

pytest.importorskip("triton", reason="needs Triton, which runs on Linux only")
from vqtorch.kernels import cuda

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def there(*tensors):
    return [None if tensor is None else tensor.to(DEVICE) for tensor in tensors]


def check(x, codebook):
    index, distance = cuda.search(*there(x, codebook))
    expected = reference.search(x, codebook)
    assert torch.equal(index.cpu(), expected[0])
    np.testing.assert_allclose(distance.cpu(), expected[1], rtol=1e-12)


@pytest.mark.parametrize(
    ("dims", "size"), [(1, 1), (3, 256), (9, 70), (16, 64), (63, 130), (100, 5)]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_search_and_sums(dims, size, weighted):
    x, codebook = clusters(600, dims), clusters(size, dims)
    weights = torch.linspace(0, 2, len(x)) if weighted else None
    check(x, codebook)
    totals = cuda.search_and_sum(*there(x, codebook, weights)).cpu()
    np.testing.assert_allclose(totals, reference.search_and_sum(x, codebook, weights), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's, on float32 overflow
@pytest.mark.parametrize("dims", [3, 20])
def test_ties_and_extremes(dims):
    x, codebook = clusters(70, dims), clusters(100, dims)
    check((x / 9).round(), (codebook / 9).round())
    check(x * 1e25, codebook * 1e25)
    check(x.double() + 1e9, codebook.double() + 1e9)
    x[::2] += 1e6
    codebook[::2] += 1e6
    check(x, codebook)


@pytest.mark.parametrize(("dims", "size"), [(2, 1), (11, 150)])
def test_bank(dims, size):
    random = torch.Generator().manual_seed(0)
    x, bank, penalty = (
        torch.randint(5, shape, generator=random).float()
        for shape in ((200, dims), (6, size, dims), (6, size))
    )
    owner, penalty = torch.arange(200) % 6, penalty.where(penalty < 4, torch.inf)
    found = cuda.bank_search(*there(bank, penalty))(*there(x, owner))
    assert torch.equal(found.cpu(), reference.bank_search(bank, penalty)(x, owner))


def test_training_through_the_kernels(monkeypatch):
    x = clusters(700, 3)
    expected = vqtorch.LBG(12).fit(x).codebook
    monkeypatch.setattr(kernels, "_backend", lambda _: cuda)
    torch.testing.assert_close(vqtorch.LBG(12).fit(x.to(DEVICE)).codebook.cpu(), expected)


@pytest.mark.parametrize(
    "capability", [80, *(pytest.param(n, marks=pytest.mark.slow) for n in (75, 90))]
)
def test_compiles(capability, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).with_name("compile_cuda.py")
    result = subprocess.run(
        [sys.executable, script, str(capability)], env=environment, capture_output=True, text=True
    )
    assert result.stdout.split() == [f"sm_{capability}"] * 5, result.stderr[-2000:]


def test_a_pass_launches_once_a_batch_and_never_waits(monkeypatch):
    """Fake tensors have no values: reading one, as a wait for the device does, would raise."""
    launches = []
    monkeypatch.setattr(kernels, "_backend", lambda _: cuda)
    monkeypatch.setattr(cuda, "_launch", lambda _, tensors, *__, **___: launches.append(tensors))
    with FakeTensorMode():
        batches = [torch.empty(5000, 63, device="cuda") for _ in range(3)]
        weights = [torch.empty(5000, device="cuda") for _ in range(3)]
        totals = Vectors(batches, weights).local_totals(torch.empty(64, 63, device="cuda"))
    assert len(launches) == 3 and totals.shape == (64, 65)
    assert all(tensor.is_cuda for tensors in launches for tensor in (*tensors, totals))


def test_where_triton_cannot_run_a_notice_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "vqtorch.kernels.cuda", None)
    with pytest.warns(vqtorch.Notice, match="Triton cannot run on cuda:0 .* plain torch"):
        assert kernels._cuda_backend.__wrapped__(torch.device("cuda:0")) is reference


@pytest.mark.gpu
def test_a_gpu_takes_the_triton_path():
    assert kernels._backend(torch.ones(1, 1, device="cuda")) is cuda
    x, codebook = clusters(300_000, 63), clusters(1024, 63, seed=1)
    assert torch.equal(vqtorch.nearest(x.cuda(), codebook).cpu(), vqtorch.nearest(x, codebook))
