import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import clusters, squared_distances

import vqtorch
from vqtorch.kernels import cpu, cpu_search, reference

backends = pytest.mark.parametrize("backend", [cpu, reference], ids=["cpu", "reference"])


def check(backend, x, codebook):
    index, distance = backend.search(x, codebook)
    truth = squared_distances(x, codebook)
    np.testing.assert_array_equal(index, truth.argmin(1))
    np.testing.assert_allclose(distance, truth.min(1), rtol=1e-12)


@backends
@given(
    count=st.integers(1, 300),
    size=st.integers(1, 90),
    dims=st.integers(1, 70),
    seed=st.integers(0, 999),
)
def test_agrees_with_brute_force(backend, count, size, dims, seed):
    check(backend, clusters(count, dims, seed=seed), clusters(size, dims, seed=seed + seed % 2))


@backends
@given(levels=st.integers(2, 5), dims=st.integers(1, 6), seed=st.integers(0, 999))
def test_ties_go_to_the_lowest_index(backend, levels, dims, seed):
    random = torch.Generator().manual_seed(seed)
    x, codebook = (torch.randint(levels, (n, dims), generator=random).float() for n in (200, 60))
    check(backend, x, codebook)
    check(backend, x + 0.5, codebook)


@backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 1e4), (1, 1e7), (1e-25, 0), (1e18, 0), (1e30, 0)]
)
def test_any_magnitude(backend, dtype, scale, offset):
    x, codebook = (clusters(n, 8).to(dtype) * scale + offset for n in (500, 100))
    check(backend, x, codebook)


@backends
def test_clusters_far_from_each_other(backend):
    """No one origin suits both, so float32 scores cancel wherever it is put."""
    x, codebook = clusters(600, 16), clusters(120, 16)
    for tensor in (x, codebook):
        tensor[::2] += 1e6
    check(backend, x, codebook)


@backends
def test_near_ties(backend):
    random = torch.Generator().manual_seed(0)
    codebook = 100 * torch.randn(40, 16, generator=random)
    a, b = torch.randint(40, (2, 3000), generator=random)
    check(
        backend,
        (codebook[a] + codebook[b]) / 2 + 1e-5 * torch.randn(3000, 16, generator=random),
        codebook,
    )


@pytest.mark.parametrize(("dims", "offset"), [(3, 0), (3, 1e6), (20, 0)])
def test_pruning_along_the_principal_axis(dims, offset):
    brightness = torch.randint(256, (9000, 1), generator=torch.Generator().manual_seed(0))
    x = brightness + clusters(9000, dims).round() + offset
    assert len(cpu_search.arrange(x.numpy(), x[:99].numpy()).axis) == dims
    check(cpu, x, x[:99])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_many_chunks_on_any_threads(threads, count):
    threads(count)
    x = clusters(40_000, 3) * torch.rand(40_000, 1, generator=torch.Generator().manual_seed(0))
    check(cpu, x, x[:67])


def test_nearest_takes_any_real_array():
    x = np.array([[0, 0], [200, 255], [90, 90]], np.uint8)
    codebook = torch.tensor([[255.0, 255.0], [100.0, 100.0], [1.0, 1.0]], requires_grad=True)
    for form in (
        x,
        x[:, ::-1],
        torch.from_numpy(x).half(),
        torch.from_numpy(x).long().T.contiguous().T,
    ):
        index = vqtorch.nearest(form, codebook)
        assert index.dtype == torch.int64
        assert index.tolist() == [2, 0, 1]
    assert vqtorch.nearest(torch.zeros(0, 2), codebook).shape == (0,)


@pytest.mark.parametrize(
    ("x", "codebook", "message"),
    [
        (torch.tensor([[torch.nan, 0]]), torch.ones(2, 2), "x holds NaN"),
        (torch.tensor([[0, 0], [-torch.inf, 0]]), torch.eye(2), "x holds NaN or infinite"),
        (torch.ones(2, 2), torch.tensor([[torch.inf, 0]]), "codebook holds NaN or infinite"),
        (torch.ones(2, 3), torch.ones(2, 2), r"x must have shape \[N, 2\], not \[2, 3\]"),
        (torch.ones(2), torch.ones(2, 2), "x must have shape"),
        (torch.ones(2, 2), torch.ones(0, 2), "codebook is empty"),
        ("text", torch.ones(2, 2), "x must be a real tensor"),
    ],
)
def test_bad_input_is_named(x, codebook, message):
    with pytest.raises(vqtorch.Error, match=message):
        vqtorch.nearest(x, codebook)
