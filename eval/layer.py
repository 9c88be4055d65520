"""`VectorQuantize` beside vector-quantize-pytorch's, in the autoencoder of examples/vq_vae.py."""

import sys
import time
from statistics import fmean

import torch
import vector_quantize_pytorch
from common import HERE, folder, publish, race

import vqtorch

sys.path.insert(0, str(HERE.parent / "examples"))
import vq_vae

SEEDS, STEPS = (0, 1, 2), 1000
LAYERS = {
    "vqtorch": lambda seed: vqtorch.VectorQuantize(vq_vae.LATENT, vq_vae.CODEWORDS, seed=seed),
    "vector-quantize-pytorch": lambda _: vector_quantize_pytorch.VectorQuantize(
        vq_vae.LATENT, vq_vae.CODEWORDS, kmeans_init=True, threshold_ema_dead_code=2
    ),
}


def patches():
    """To train on, and from other images to test on."""
    paths = sorted(folder("train").iterdir())
    unseen = paths[::10]
    return vq_vae.read_patches([p for p in paths if p not in unseen]), vq_vae.read_patches(unseen)


def trained(name, seed, seen):
    torch.manual_seed(seed)
    model = vq_vae.Autoencoder(torch.nn.Identity())  # the same weights, whatever a layer draws
    model.quantizer = LAYERS[name](seed)
    start = time.perf_counter()
    vq_vae.train(model, seen, STEPS)
    return model, (time.perf_counter() - start) / STEPS


def steps_alone(model, seen):
    """A call that takes the layer alone through 50 steps, forward and backward."""
    with torch.no_grad():
        batches = seen[torch.randperm(len(seen))[: 50 * vq_vae.BATCH]].split(vq_vae.BATCH)
        latents = [model.encoder(x / 255 - 0.5).movedim(1, -1).flatten(1, 2) for x in batches]

    def call():
        model.train()
        for z in latents:
            quantized, _, loss = model.quantizer(z.requires_grad_())
            (quantized.sum() + loss).backward()

    return call


def main():
    seen, unseen = patches()
    runs, models = [], {}
    for seed in SEEDS:
        for name in LAYERS:
            models[name], seconds = trained(name, seed, seen)
            psnr, usage = vq_vae.evaluate(models[name], unseen)
            run = {"layer": name, "seed": seed, "PSNR": psnr, "usage": usage}
            runs.append(run | {"ms a whole step": 1000 * seconds})
    seconds, _ = race({name: steps_alone(model, seen) for name, model in models.items()}, 3)
    means = [
        {"layer": name}
        | {key: fmean(r[key] for r in runs if r["layer"] == name) for key in list(runs[0])[2:]}
        | {"ms in the layer": 1000 * seconds[name] / 50}
        for name in LAYERS
    ]
    publish("layer", {"runs": runs, "means": means}, ["vector-quantize-pytorch"])


if __name__ == "__main__":
    main()
