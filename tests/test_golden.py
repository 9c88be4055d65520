"""What users have stored must open, to the same bytes, in every release."""

import hashlib
import io
import json

import pytest
import torch
from PIL import Image
from support import GOLDEN, psnr, scene

import vqtorch
from vqtorch.io import checkpoints
from vqtorch.io.images import to_pillow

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


@pytest.mark.parametrize("name", EXPECTED["clips"])
@pytest.mark.parametrize("scale", [1, 2, 4])
def test_clips(name, scale, tmp_path):
    expected, path = EXPECTED["clips"][name], tmp_path / "a.y4m"
    model = expected["model"] and GOLDEN / expected["model"]
    vqtorch.decode_clip(GOLDEN / name, path, scale=scale, model=model)
    assert hashlib.sha256(path.read_bytes()).hexdigest() == expected["sha256"][str(scale)]


@pytest.mark.parametrize("name", EXPECTED["checkpoints"])
def test_checkpoints(name):
    checkpoint = checkpoints.load(GOLDEN / name)
    assert [checkpoint.kind, checkpoint.fingerprint] == EXPECTED["checkpoints"][name]


def test_a_stored_deblocker_still_restores():
    to_pillow(image := scene(1)).save(file := io.BytesIO(), "JPEG", quality=10)
    restored = vqtorch.deblock(file.getvalue(), model=GOLDEN / "deblock.safetensors")
    assert psnr(image, restored) > psnr(image[0], Image.open(file)) + 0.1
