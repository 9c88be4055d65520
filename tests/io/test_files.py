import os
import pickle
from pathlib import Path

import pytest
import safetensors
import torch

from vqtorch import Error, ModelError
from vqtorch.io import checkpoints, files


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def names(*patterns):
    return [str(item.name) for item in files.find(patterns, lambda p: p.suffix == ".png", "images")]


def test_finds_files_folders_and_globs(tmp_path):
    root = tmp_path / "set [1]"
    touch(root, "b.png", "a[1].png", "notes.txt", "._b.png", ".git/c.png", "sub/c.png")
    (root / "sub" / "loop").symlink_to(root)
    assert names(root) == ["a[1].png", "b.png", "sub/c.png"]
    assert names(root / "a[1].png", root / "notes.txt", root / "a[1].png") == [
        "a[1].png",
        "notes.txt",
    ]
    assert names(root / "*" / "*.png") == ["sub/c.png"]
    for pattern, message in [("missing.png", "no such file"), ("*.txt", "no images found")]:
        with pytest.raises(Error, match=message):
            names(root / pattern)


def test_outputs_never_collide():
    inputs = ["a.png", "A.jpg", "b.png", "sub/b.png", "c.png", "c.png"]
    found = [files.Found(Path(name), Path(name)) for name in inputs]
    outputs = list(map(str, files.name_outputs(found, Path(), ".vq")))
    assert outputs == ["a.png.vq", "A.jpg.vq", "b.vq", "sub/b.vq", "c.png.vq", "c.png-2.vq"]


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_loses_nothing(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    files.write_atomically(tmp_path / "out", b"before")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(Error if isinstance(fault, OSError) else KeyboardInterrupt):
        files.write_atomically(tmp_path / "out", b"after")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("out", b"before")]


CHECKPOINT = checkpoints.Checkpoint(
    "codebook", {"codebook": torch.eye(3)}, {"block": 4}, {"images": 2}
)


def test_a_checkpoint_is_plain_safetensors_and_always_the_same_bytes(tmp_path):
    for name in "abcd":
        checkpoints.save(CHECKPOINT, tmp_path / name)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1
    with safetensors.safe_open(tmp_path / "a", "pt") as file:
        assert (file.metadata()["kind"], file.metadata()["format_version"]) == ("codebook", "1")
        assert torch.equal(file.get_tensor("codebook"), torch.eye(3))
    loaded = checkpoints.load(tmp_path / "a")
    assert (loaded.settings, loaded.data) == ({"block": 4}, {"images": 2})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-5], "truncated"),
        (lambda data: b"", "not a vqtorch checkpoint"),
        (lambda data: pickle.dumps({}), "not a vqtorch checkpoint"),
        (lambda data: data[:-1] + b"\x01", "do not match their fingerprint"),
        (lambda data: data.replace(b'version":"1', b'version":"9'), "version 9 needs a newer"),
    ],
)
def test_a_bad_checkpoint_is_named(tmp_path, spoil, message):
    checkpoints.save(CHECKPOINT, path := tmp_path / "model")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ModelError, match=f"model: .*{message}"):
        checkpoints.load(path)
