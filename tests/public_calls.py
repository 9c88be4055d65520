"""One use of everything public. Run as a script, it starts them cold, from four threads at once."""

import inspect
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch
from support import GOLDEN, clusters, events, jpeg, panning, scene, tiff

import vqtorch
from vqtorch.io import clips

IMAGE, X = scene(3, 40, 56), clusters(300)
FLOATS, FIELD = IMAGE[None].float(), torch.full((2, 5, 7), 1.25)
SMALL = {
    "cpvq": {"init": GOLDEN / "cpvq.safetensors", "tiles": 1, "rounds": 0, "filter_steps": 2},
    "sofm": {"classes": 2, "codebook_bits": 2, "passes": 1, "subvectors": 2},
    "eapc": {"sample": 600, "rounds": 1},
    "video": {"codebook_bits": 2, "rounds": 1},
}


def in_folder(function):
    def call(*arguments):
        with tempfile.TemporaryDirectory() as name:
            return function(Path(name), *arguments)

    return call


def still(codec):
    data = (
        vqtorch.encode(IMAGE, codec, effort=1) if codec == "cpvq" else vqtorch.encode(IMAGE, codec)
    )
    return data, vqtorch.decode(data), vqtorch.decode(data, deblock=codec != "cpvq")


@in_folder
def clip(folder):
    clips.write(panning(2, 16, 24), clips.Format(24, 16), folder / "a.y4m")
    summary = vqtorch.encode_clip(folder / "a.y4m", folder / "a.vq")
    vqtorch.decode_clip(folder / "a.vq", folder / "b.y4m")
    return tuple(summary), (folder / "b.y4m").read_bytes()


@in_folder
def trained(folder, codec):
    vqtorch.train_codec([IMAGE], folder / "model", codec, **SMALL[codec])
    return (folder / "model").read_bytes()


@in_folder
def quantizer(folder, kind):
    with vqtorch.TensorBoard(folder) as board:
        fitted = kind(6).fit(X, callback=board)
    log = events(folder)
    pictures = [log.Images(tag)[-1].encoded_image_string for tag in sorted(log.Tags()["images"])]
    uses = [fitted.predict, fitted.transform, fitted.quantization_error]
    uses += [fitted, lambda x: fitted.decode(fitted.predict(x))]
    if kind is vqtorch.SOFM:
        uses += [fitted.topographic_error, fitted.hits, lambda _: fitted.u_matrix()]
    fitted.save(folder / "model")
    return vqtorch.load(folder / "model").codebook, pictures, [use(X) for use in uses]


def quantizing_layer():
    module = vqtorch.VectorQuantize(5, 8, stages=2)
    results = [module(part) for part in X.split(50)]
    return results, module.eval()(X), module.decode(results[0][1])


def measured():
    measures = "psnr", "ssim", "ms_ssim", "ssimulacra2"
    return [getattr(vqtorch.metrics, name)(IMAGE, IMAGE // 8 * 8) for name in measures]


def layer(kind):
    module, x = kind(), FLOATS.clone().requires_grad_()
    coded = module(x)
    more = module.pyramid(FLOATS, 3) if kind is vqtorch.QMF else []
    return coded.detach(), module.inverse(coded).detach(), more


def palette(method):
    return vqtorch.quantize_colors(IMAGE, 8, method, dither=0.5)


def motion(method):
    return vqtorch.estimate_motion(IMAGE, IMAGE.roll(2, 2), method, subpel=2)


def deblocked(method):
    return [vqtorch.deblock(x, method) for x in (jpeg(IMAGE), vqtorch.read_image(jpeg(scene())))]


def each(function, names, variants):
    return {f"{names} {variant}": partial(function, variant) for variant in variants}


# A key starts with the public names that its call uses.
CALLS = {
    "read_image": lambda: vqtorch.read_image(tiff(IMAGE[0].numpy(), compression="zlib")),
    **each(still, "encode decode", ("cpvq", "sofm", "eapc")),
    "encode_clip decode_clip": clip,
    **each(trained, "train_codec", SMALL),
    **each(palette, "quantize_colors", ("refined", "masked", "tree")),
    **each(deblocked, "deblock", ("learned", "boundary")),
    **each(motion, "estimate_motion", ("fast", "full", "lowband", "highband")),
    "compensate": lambda: vqtorch.compensate(IMAGE, FIELD, overlap=True),
    "nearest": lambda: vqtorch.nearest(X, X[:9]),
    "LBG TensorBoard Progress": lambda: quantizer(vqtorch.LBG),
    "SOFM": lambda: quantizer(vqtorch.SOFM),
    "ProductQuantizer load": lambda: quantizer(
        partial(vqtorch.ProductQuantizer, parts=5, rotate=True, effort=1)
    ),
    "ResidualQuantizer": lambda: quantizer(partial(vqtorch.ResidualQuantizer, stages=2, effort=1)),
    "VectorQuantize": quantizing_layer,
    "metrics": measured,
    "ImageBlocks": lambda: list(vqtorch.ImageBlocks([IMAGE, FLOATS[0] / 255], remove_mean=True)),
    "BlockDCT": lambda: layer(vqtorch.BlockDCT),
    "QMF": lambda: layer(vqtorch.QMF),
}


def public_names():
    items = {name: getattr(vqtorch, name) for name in vqtorch.__all__}
    return {n for n, x in items.items() if not (inspect.isclass(x) and issubclass(x, Exception))}


def plain(result):
    """A form in which equal results are equal, to the type and the last bit."""
    if isinstance(result, torch.Tensor):
        return result.dtype, result.shape, result.numpy().tobytes()
    return [plain(part) for part in result] if isinstance(result, list | tuple) else result


if __name__ == "__main__":
    sys.setswitchinterval(1e-4)
    random_state = torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        jobs = [(name, pool.submit(call)) for name, call in CALLS.items() for _ in range(4)]
        found = [(name, plain(job.result())) for name, job in jobs]
    usual = {name: plain(call()) for name, call in CALLS.items()}
    print("differ:", sorted({name for name, result in found if result != usual[name]}))
    assert torch.equal(torch.get_rng_state(), random_state)
