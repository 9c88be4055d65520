"""Run commands on the CPU, on the stand-in device and where they choose. It prints JSON."""

import io
import json
import sys
import traceback
from contextlib import chdir, redirect_stderr, redirect_stdout

import stand_in
import torch

from vqtorch import cli
from vqtorch.kernels import devices

devices.KINDS += (stand_in.NAME,)
devices.best = lambda: stand_in.DEVICE


def run(line, folder, *device):
    stand_in.counts.clear()
    with (
        chdir(folder),
        redirect_stdout(out := io.StringIO()),
        redirect_stderr(err := io.StringIO()),
    ):
        try:
            code = cli._run([*line.split(), *device])
        except Exception:
            code = traceback.format_exc()
    return {"code": code, "out": out.getvalue(), "err": err.getvalue(), **stand_in.counts}


if __name__ == "__main__":
    torch.use_deterministic_algorithms(True)
    found = {}
    for line in json.load(sys.stdin):
        found[line] = {"cpu": run(line, "cpu", "--device", "cpu")}
        with stand_in.Mode():
            found[line]["named"] = run(line, "named", "--device", f"{stand_in.NAME}:0")
            found[line]["default"] = run(line, "default")
    json.dump(found, sys.stdout)
