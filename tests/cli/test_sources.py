"""Every command takes an archive as it takes the folder, and a `.vq` file as any other image."""

import json
from pathlib import Path

import pytest
from packing import PACKERS, gz, tar, unpack
from PIL import Image
from safetensors.torch import load_file
from support import deep_scene, jpeg, panning, same_frames, scene, untimed

import vqtorch
from vqtorch.io import clips

TREE = {
    "a.jpg": jpeg(scene(3, 24, 32, seed=1)),
    "a.cls": b"7",
    "sub/b.jpg": jpeg(scene(1, 17, 9, seed=2)),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(TREE, "in")


def tree_of(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*.*")}


@pytest.mark.parametrize("name", ["a.tgz", "a.zip"])
@pytest.mark.parametrize("command", ["encode", "palette", "deblock"])
def test_an_archive_gives_the_outputs_of_its_folder(cli, command, name):
    Path(name).write_bytes(PACKERS[name](TREE))
    result = cli(command, name, "-o", "ours")
    assert (result.code, result.err, cli(command, "in", "-o", "theirs").code) == (0, "", 0)
    assert f"{name}/sub/b.jpg -> ours/sub/b." in result.out
    assert tree_of("ours") == tree_of("theirs") and len(tree_of("ours")) == 2


def test_archives_in_a_folder_become_folders(cli):
    unpack({"0.tar": tar(TREE), "1.tar.gz": gz(tar({"n01.tar": tar(TREE)}))}, "shards")
    assert cli("palette", "shards", "-o", "out").code == 0
    assert sorted(tree_of("out")) == ["0/a.png", "0/sub/b.png", "1/n01/a.png", "1/n01/sub/b.png"]


def test_coded_files_are_decoded_from_an_archive(cli):
    assert cli("encode", "in", "-o", "coded").code == 0
    Path("a.tar").write_bytes(tar(tree_of("coded")))
    assert cli("decode", "a.tar", "-o", "ours").code == cli("decode", "coded", "-o", "theirs").code
    assert tree_of("ours") == tree_of("theirs") and len(tree_of("ours")) == 2


@pytest.mark.parametrize("kind", ["codec --codec sofm --quality 50", "palette", "deblock"])
def test_an_archive_is_evaluated_as_its_folder(cli, kind):
    Path("a.tar").write_bytes(tar(TREE))
    ours, theirs = (
        cli("eval", *kind.split(), source, "--peers", "none", "--json")
        for source in ("a.tar", "in")
    )
    assert ours.code == 0 and untimed(ours.out) == untimed(theirs.out)


def test_an_archive_of_frames_is_a_clip():
    frames = {f"{n}.jpg": jpeg(planes[0]) for n, planes in enumerate(panning(3), 8)}
    Path("a.tar").write_bytes(tar(frames))
    assert same_frames(clips.Clip("a.tar"), clips.Clip(unpack(frames, "frames")))


def test_a_damaged_shard_fails_a_command_and_is_counted_by_a_training(cli):
    data = bytearray(tar(TREE))
    data[0] ^= 1
    Path("a.tar").write_bytes(data)
    for command in ("palette a.tar -o out", "eval palette a.tar --peers none --json"):
        result = cli(*command.split())
        assert (result.code, result.err) == (
            1,
            "error: a.tar: the shard is truncated or damaged at byte 0\n",
        )
    assert list(tree_of("out")) == ["sub/b.png"]
    assert json.loads(result.out)[0]["description"].endswith("; 1 image")
    assert "from 1 image (1 skipped)" in cli("train", "codebook", "a.tar", "-o", "m").out


def test_a_column_is_chosen_from_the_shell(cli):
    Path("a.tar").write_bytes(tar(TREE | {"a.seg.jpg": jpeg(scene(1, 8, 8))}))
    assert "1 sample has several images" in cli("train", "codebook", "a.tar", "-o", "all").err
    result = cli("train", "codebook", "a.tar", "-o", "ours", "--column", "jpg")
    assert "notice" not in result.err and cli("train", "codebook", "in", "-o", "theirs").code == 0
    assert load_file("ours")["codebook"].equal(load_file("theirs")["codebook"])
    assert cli("palette", "a.tar", "-o", "out", "--column", "seg.jpg").code == 0
    assert list(tree_of("out")) == ["a.seg.png"]


@pytest.mark.parametrize("codec", ["cpvq", "sofm"])
def test_a_coded_file_is_an_image(cli, codec):
    Path("a.vq").write_bytes(data := vqtorch.encode(image := scene(4, 16, 24), codec))
    decoded = vqtorch.decode(data)
    assert vqtorch.read_image("a.vq").equal(decoded) and vqtorch.read_image(data).equal(decoded)
    assert vqtorch.metrics.psnr(image, "a.vq") == vqtorch.metrics.psnr(image, decoded)
    assert cli("encode", "a.vq", "-o", "b.vq", "--lossless").code == 0
    assert vqtorch.decode("b.vq").equal(decoded)
    assert cli("palette", "a.vq", "-o", "a.png").code == 0 and Image.open("a.png").size == (24, 16)


def test_a_deep_coded_file_keeps_its_depth():
    data = vqtorch.encode(image := deep_scene(), lossless=True)
    assert vqtorch.read_image(data, bits=16).equal(image)


def test_coded_files_count_unless_they_are_copies_of_the_images_beside_them(cli):
    for _ in range(2):
        assert cli("encode", "in", "-o", "in", "--skip-existing").code == 0
    assert sorted(tree_of("in")) == ["a.cls", "a.jpg", "a.vq", "sub/b.jpg", "sub/b.vq"]
    result = cli("train", "codebook", "in", "-o", "m")
    assert "from 2 images" in result.out and "in/a.vq and 1 more: passed over" in result.err
    Path("in/a.jpg").unlink()
    assert "from 2 images" in cli("train", "codebook", "in", "-o", "m", "-f").out
