"""What the README repeats."""

from figures import bullets, load, span, where
from figures.codecs import saving


def _gaps(rows, ahead, behind):
    pairs = zip(where(rows, method=ahead), where(rows, method=behind), strict=True)
    return [a["psnr"] - b["psnr"] for a, b in pairs]


def headlines():
    narrow, wide = (
        where(load(name)["codebooks"], trainer="LBG") for name in ("training", "training-wide")
    )
    shares = [row["share of the peer's time"] for row in narrow]
    shares += [row["share of faiss's time"] for row in wide]
    speed_up = load("search")["geometric mean speed-up"][0]["images"]
    codes = [
        row["MSE"] / row["faiss's MSE"]
        for name in ("quantizers-blocks", "quantizers-patches")
        for row in load(name)["quantizers"]
    ]
    colours = _gaps(load("palette")["Kodak"], "refined", "pngquant --speed 1")
    restored = where(load("deblock")["Kodak"], quality=10)
    (gain,), (lead,) = (_gaps(restored, "learned", peer) for peer in ("jpeg", "spp"))
    motion = max(_gaps(where(load("motion")["prediction"], subpel=1), "full", "fast"))
    return bullets(
        f"""**Compression.** The default codec, `cpvq`, needs {-saving("cpvq", "avif"):.0f}% fewer
        bits than AVIF on Kodak, and {-saving("cpvq", "jpeg"):.0f}% fewer than JPEG.""",
        f"""**Codebooks.** `LBG` beats faiss's distortion in {span(shares, ".0%")} of its time, from
        3 to 768 dimensions. `nearest` is exact, and {speed_up:.1f} times as fast
        as faiss's flat index.""",
        f"""**Product and residual codes.** On unseen vectors they have {span(codes, ".1%")} of the
        distortion of faiss's PQ, OPQ and RQ.""",
        f"**Palettes.** {span(colours, '.2f')} dB above `pngquant --speed 1`, in less time.",
        f"""**Deblocking.** +{gain:.1f} dB on Kodak JPEGs of quality 10, which is {lead:.1f} dB
        above ffmpeg's `spp`.""",
        f"""**Motion.** Within {motion:.1f} dB of an exhaustive search, in less time than ffmpeg's
        `epzs`.""",
    )


def limits():
    speed, (fps,) = load("cpvq-speed")["speed"], load("video-speed")["fps"]
    first = max(row["encode"] for row in load("installs")["seconds of each first use"])
    x264 = (1 + row["BD-rate against x264"] / 100 for row in load("video")["rates"])
    return bullets(
        """Nothing has run on a real GPU. The CUDA path is [checked without
        one](docs/scaling.md#on-a-gpu).""",
        f"""`cpvq` takes {span((row["effort 3"] for row in speed), ".0f")} times AVIF's time to
        encode, and {span((row["decoding"] for row in speed), ".0f")} times to decode. Its first use
        compiles, and takes about {round(first, -1):.0f} s.""",
        f"""The video coder needs {span(x264, ".1f")} times the bits of x264, and encodes
        {fps["encoding"]:.0f} CIF frames a second.""",
        "Images are coded at 8 bits a channel, and tuned for PSNR.",
    )
