"""Check what the README says about installing. It needs a package index. Name a part for only that.

- `uses`: install from a wheel and from a git URL, each anew, and try the main commands.
- `lowest`: run the tests with the dependencies at their lower bounds, but for torch's own.
- `wheels`: download every dependency as a wheel, for the platforms that this machine is not.

The first two take what is committed.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
from pathlib import Path
from xml.etree import ElementTree

from common import DATA, HERE, folder, publish
from PIL import Image

URL = f"git+{HERE.parent.resolve().as_uri()}"
PROJECT = tomllib.loads((HERE.parent / "pyproject.toml").read_text("utf-8"))["project"]
CONSTRAINTS = "--constraint", HERE.parent / "constraints.txt"
AS_CONSTRAINED = ("torch", "torchvision")  # in `lowest` too
CHECKERS = ("mypy", "ruff")  # the tests do not use them
# pip's tags for each. It takes older macOS versions by itself, but not older glibc ones.
PLATFORMS = {
    "ARM Linux": ["manylinux2014_aarch64", *(f"manylinux_2_{n}_aarch64" for n in range(17, 29))],
    "macOS on Apple silicon": ["macosx_14_0_arm64"],
    "Windows on x86-64": ["win_amd64"],
}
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
    call(*pip, "install", *CONSTRAINTS, what, where=scratch)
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


def uses():
    publish("installs", {"seconds of each first use": [use("wheel"), use("git")]})


def lower_bounds():
    extras = PROJECT["optional-dependencies"]
    declared = [*PROJECT["dependencies"], *(x for n in extras if n != "bench" for x in extras[n])]
    bounds = dict(re.findall(r"(?m)^([\w.-]+)>=([\w.]+)", "\n".join(declared)))
    others = (*AS_CONSTRAINED, *CHECKERS, "triton")  # torch brings the Triton that it needs
    return [f"{name}=={low}" for name, low in bounds.items() if name not in others]


def lowest():
    constraints = (HERE.parent / "constraints.txt").read_text("utf-8").splitlines()
    pins = lower_bounds() + [x for x in constraints if x.partition("==")[0] in AS_CONSTRAINED]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        call("git", "clone", "--quiet", HERE.parent, "clone", where=scratch)
        venv.create(scratch / "environment", with_pip=True)
        python, clone = (scratch / "environment" / "bin" / "python", "-m"), scratch / "clone"
        call(*python, "pip", "install", "--quiet", "--no-compile", *pins, "-e", ".", where=clone)
        os.environ |= {"VQTORCH_DATA": str(DATA), "OMP_NUM_THREADS": "1"}
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        # That one test reads the results that this run is about to write.
        options = "-q", "-n", "auto", "-k", "not the_manuals_figures", "--junitxml", "report.xml"
        subprocess.run([*python, "pytest", *options, "--durations", "30"], cwd=clone)
        (suite,) = ElementTree.parse(clone / "report.xml").getroot()
    total, skipped, *faults = (
        int(suite.get(n)) for n in ("tests", "skipped", "failures", "errors")
    )
    row = {"passed": total - skipped - sum(faults), "skipped": skipped, "failed": sum(faults)}
    row["pins"] = " ".join(pins)
    publish("installs-lowest", {"tests": [row]})
    if row["failed"]:
        raise SystemExit(1)


def wheels():
    """torch comes alone: pip reads markers for this machine, and would ask for Linux's CUDA."""
    declared = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["heic"]]
    torch = [name for name in declared if name.startswith("torch")]
    others = [name for name in declared if name not in torch]
    rows = []
    for platform, tags in PLATFORMS.items():
        options = ["--quiet", "--only-binary", ":all:", *(f"--platform={tag}" for tag in tags)]
        with tempfile.TemporaryDirectory() as name:
            for what in (others, ["--no-deps", *torch]):
                call(sys.executable, "-m", "pip", "download", *options, *what, where=name)
            rows.append({"platform": platform, "wheels": len(list(Path(name).glob("*.whl")))})
    publish("installs-wheels", {"wheels": rows})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (uses, lowest, wheels)}
    for part in sys.argv[1:] or parts:
        parts[part]()
