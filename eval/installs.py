"""Install from a wheel and from a git URL, each into a new environment, and try the main commands.

It takes what is committed, and needs a package index. Name `wheel` or `git` to try only that one.
"""

import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from common import HERE, folder, publish
from PIL import Image

URL = f"git+{HERE.parent.resolve().as_uri()}"
USES = {
    "encode": "encode photo.png -o photo.vq --bpp 0.5",
    "decode": "decode photo.vq -o back.png",
    "train": "train cpvq photo.png -o own.safetensors --init cpvq --tiles 1 --rounds 1 "
    "--steps 1 --filter-steps 5 --logdir logs",
    "encode, own model": "encode photo.png -o own.vq --model own.safetensors",
    "decode, own model": "decode own.vq -o own.png --model own.safetensors",
    "deblock": "deblock old.jpg -o restored.png",
    "palette": "palette photo.png -o small.png --colors 16",
    "encode a clip": "encode frames --codec video -o clip.vq",
    "decode a clip": "decode clip.vq -o clip.y4m",
    "evaluate": "eval codec photo.png --quality 30 --quality 60 --report report.html",
}


def call(*command, where):
    """Its seconds. Nothing of the checkout or of an earlier install's cache is within reach."""
    variables = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    start = time.perf_counter()
    subprocess.run(command, cwd=where, env=variables, check=True)
    return time.perf_counter() - start


def install(source, scratch):
    venv.create(scratch / "environment", with_pip=True)
    pip, what = (scratch / "environment" / "bin" / "pip", "--quiet"), URL
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", URL, where=scratch)
        (what,) = scratch.glob("*.whl")
    call(*pip, "install", "--constraint", HERE.parent / "constraints.txt", what, where=scratch)
    return scratch / "environment" / "bin" / "vqtorch"


def use(source):
    with tempfile.TemporaryDirectory() as name:
        program = install(source, scratch := Path(name))
        photo = Image.open(folder("kodak") / "kodim23.png").crop((100, 100, 356, 356))
        (scratch / "frames").mkdir()
        for path in ("photo.png", "old.jpg", "frames/1.png", "frames/2.png"):
            photo.save(scratch / path, quality=15)
        seconds = {key: call(program, *line.split(), where=scratch) for key, line in USES.items()}
        assert Image.open(scratch / "back.png").size == photo.size
        assert (scratch / "photo.vq").stat().st_size <= 256 * 256 / 16
    return {"source": source} | seconds


if __name__ == "__main__":
    publish(
        "installs", {"seconds of each first use": list(map(use, sys.argv[1:] or ["wheel", "git"]))}
    )
