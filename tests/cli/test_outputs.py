"""No command replaces what is not its own, and a batch that was killed can be finished."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from packing import png, unpack

import vqtorch
from vqtorch.io import outputs

EVAL = "eval palette in --colors 4 --peers none --method tree"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack({f"{number}.png": png(number, 16) for number in range(3)}, "in")


@pytest.mark.parametrize("logs", ["", "--logdir logs"])
def test_resuming_replaces_only_its_own_report(cli, logs):
    Path("in/bad.png").touch()  # so that the journal stays
    command = f"{EVAL} {logs} --resume --report r.html".split()
    for _ in range(2):
        assert "exists" not in cli(*command).err and "<html" in Path("r.html").read_text()
    Path("r.html").write_text("another's")
    result = cli(*command)
    assert result.code == 1 and "r.html: exists; pass --force" in result.err
    assert Path("r.html").read_text() == "another's"


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(
    "command",
    ["encode in/0.png -o", "palette in/0.png -o", "train codebook in -o", f"{EVAL} --report"],
)
def test_an_output_that_appears_meanwhile_is_not_replaced(cli, command, has_links, monkeypatch):
    def link(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", link)
    assert cli(*command.split(), "free").code == 0
    monkeypatch.setattr(os, "fsync", lambda _: Path("out").write_text("another's"))
    result = cli(*command.split(), "out")
    assert result.code == 1 and "out: another program has written it meanwhile" in result.err
    assert Path("out").read_text() == "another's" and not list(Path().glob(".*"))
    if command.startswith("train"):
        (kept,) = Path().glob("out-*")
        assert str(kept) in result.err and kept.read_bytes() == Path("free").read_bytes()
    assert cli(*command.split(), "out", "--force").code == 0
    assert Path("out").read_bytes() != b"another's"


def test_a_failed_command_leaves_no_claim_on_its_output(cli):
    Path("bad.png").touch()
    assert cli("encode", "bad.png", "-o", "out").code == 1
    for text in (b"first", b"second"):
        outputs.write_atomically("out", text)
    assert Path("out").read_bytes() == b"second"


@pytest.mark.skipif(sys.platform == "win32", reason="no such signal there")
def test_a_killed_batch_is_finished(cli):
    program = (
        "import os; from vqtorch.cli import main; calls = [];"
        "os.fsync = lambda _: calls.append(0) or calls[1:] and os.kill(os.getpid(), 9); main()"
    )
    command = "palette", "in", "-o", "out"
    assert subprocess.run([sys.executable, "-c", program, *command]).returncode == -signal.SIGKILL
    assert sorted(path.suffix for path in Path("out").iterdir()) == [".part", ".png"]
    Path("out/0.png").write_text("finished")

    result = cli(*command, "--skip-existing")
    assert (result.code, result.out.count("->")) == (0, 2) and "1 of 3 outputs" in result.err
    assert sorted(path.name for path in Path("out").iterdir()) == ["0.png", "1.png", "2.png"]
    assert Path("out/0.png").read_text() == "finished"


@pytest.mark.parametrize("command", ["encode", "decode", "palette", "deblock"])
def test_the_error_names_the_option_that_skips(cli, command):
    Path("in/3.vq").write_bytes(vqtorch.encode("in/0.png"))
    assert cli(command, "in", "-o", "out").code == 0
    again = cli(command, "in", "-o", "out")
    assert again.code == 1 and "or --skip-existing to keep it" in again.err
    skipping = cli(command, "in", "-o", "out", "--skip-existing")
    assert (skipping.code, skipping.out) == (0, "")
    assert cli(command, "in", "-o", "out", "--skip-existing", "--force").code == 2


def test_a_part_that_is_being_written_is_not_taken_for_abandoned():
    with outputs.replacing("out") as put, outputs.new_folder(Path("frames")):
        put(b"whole")
        outputs.remove_abandoned_parts(Path())
    assert Path("out").read_bytes() == b"whole" and Path("frames").is_dir()
