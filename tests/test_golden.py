"""What users have stored must open, to the same bytes, in every release."""

import hashlib
import json

import pytest
import torch
from support import GOLDEN

import vqtorch
from vqtorch.io import checkpoints

EXPECTED = json.loads((GOLDEN / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["files"])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_files(name, count, device, threads):
    threads(count)
    expected = EXPECTED["files"][name]
    model = expected["model"] and GOLDEN / expected["model"]
    image = vqtorch.decode(GOLDEN / name, model=model, device=torch.device(device)).cpu()
    assert list(image.shape) == expected["shape"]
    assert hashlib.sha256(image.numpy().tobytes()).hexdigest() == expected["sha256"]


@pytest.mark.parametrize("name", EXPECTED["checkpoints"])
def test_checkpoints(name):
    checkpoint = checkpoints.load(GOLDEN / name)
    assert [checkpoint.kind, checkpoint.fingerprint] == EXPECTED["checkpoints"][name]
