"""Every shipped codec beside the standard ones on RGB Kodak, as `vqtorch eval codec` runs them."""

import json

import torch
from common import HERE, folder

import vqtorch
from vqtorch import codecs
from vqtorch.cli.terminal import show_table
from vqtorch.evaluation import contenders
from vqtorch.evaluation.codec import CodecComparison
from vqtorch.evaluation.document import plot


def keep(results):
    """Without the times, which the codecs' own benchmarks take with more care."""
    for result in results:
        result["results"] = {k: v for k, v in result["results"].items() if "time" not in k}
    (HERE / "results" / "kodak.json").write_text(json.dumps(results, indent=1) + "\n")
    curves = {r["name"]: (r["results"]["bpp"], r["results"]["psnr-rgb"]) for r in results}
    figure = plot(curves, "bits per pixel", "PSNR (dB), RGB Kodak", bold=len(codecs.NUMBERS))
    figure.axes[0].set(xlim=(0, 2.5), ylim=(24, 43))
    figure.savefig(HERE / "results" / "kodak.png", metadata={"Software": None})


def main():
    cpu = torch.device("cpu")
    field = [contenders.ours(name, None, cpu) for name in codecs.NUMBERS]
    comparison = CodecComparison([*field, *map(contenders.peer, contenders.PEERS)], cpu, None)
    for path in sorted(folder("kodak").glob("*.png")):
        comparison.add(path.name, vqtorch.read_image(path))
    show_table(comparison.summary())
    keep(comparison.results())


if __name__ == "__main__":
    main()
