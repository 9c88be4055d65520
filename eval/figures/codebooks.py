"""Search, codebook training, and how training scales."""

from figures import cells, load, one, paragraphs, prose, show, table, timed_on, where


def case(row):
    return f"{row['dimensions']}, {row['codewords']}"


def search():
    results, columns = load("search"), {"nearest ms": "3", "faiss ms": "3", "speed-up": ".2f"}
    noise = {case(row): show(row["speed-up"], ".2f") for row in results["noise"]}
    rows = [
        [row["vectors"], case(row), *cells(row, columns), noise.pop(case(row), "")]
        for row in results["images"]
    ]
    means = cells(results["geometric mean speed-up"][0], {"images": ".2f", "noise": ".2f"})
    wrong = sum(row["nearest wrong"] for row in results["images"] + results["noise"])
    ours, theirs = (show(value, ".2f") for value in results["64 vectors"][0].values())
    return paragraphs(
        table(
            "vectors | dimensions, codewords | `nearest`, ms | faiss, ms | speed-up | on noise",
            [*rows, ["geometric mean", "", "", "", *means]],
        ),
        prose(f"""`nearest` differed from brute force on {wrong} vectors. For 64 vectors against
            1,024 codewords of 16, `predict` takes {ours} ms, and `torch.cdist` with `argmin`
            {theirs}. {timed_on("search")}"""),
    )


def from_folder():
    def row(result):
        pairs = ("MSE", "faiss's MSE"), ("library s", "faiss s"), ("command s", "script s")
        texts = (
            f"{result[a]:.1f} against {result[b]:.1f} ({result[a] / result[b]:.2f})"
            for a, b in pairs
        )
        return [result["images"], result["means"], *texts]

    header = (
        "images | blocks' means | MSE | seconds, after the imports | seconds, as whole programs"
    )
    return paragraphs(
        table(header, map(row, load("training-folder")["folder"])),
        prose(f"""The command also has to [import torch](#the-commands) and numba, which on a
            small folder costs more than it saves. {timed_on("training-folder")}"""),
    )


def wide_training():
    results = load("training-wide")["codebooks"]
    trainers = list(dict.fromkeys(row["trainer"] for row in results))

    def cell(row):
        distortion = row["share of faiss's distortion"]
        return f"{distortion:.3f} in {show(row['seconds'], '3')}"

    rows = (
        [f"{kind}, {dims}", *map(cell, where(results, vectors=kind, dimensions=dims))]
        for kind, dims in dict.fromkeys((row["vectors"], row["dimensions"]) for row in results)
    )
    header = "|".join(["vectors, dimensions", *trainers]).replace("LBG", "`LBG`")
    return paragraphs(table(header, rows), timed_on("training-wide"))


def clustered_maps():
    ours, theirs = (
        f"an MSE of {row['MSE']:.3f} and a topographic error of {row['topographic error']:.2f}"
        for row in load("training-clusters")["8×8 maps"]
    )
    return prose(f"""On 64 well-separated clusters in 768 dimensions (`training.py clusters`), an
        8×8 `SOFM` has {ours}; MiniSom has {theirs}. The clusters' own centres give 0.25.""")


def codebook_training():
    results = load("training")["codebooks"] + load("training-thorough")["codebooks"]
    rows = [
        [
            name,
            *(f"{r['MSE']:#.4g} in {show(r['seconds'], '3')}" for r in results if case(r) == name),
        ]
        for name in dict.fromkeys(map(case, results))
    ]
    dead = sum(row["dead"] for row in results)
    return paragraphs(
        table("dimensions, codewords | `LBG` | faiss | `LBG`, effort 4 | scikit-learn", rows),
        prose(f"Between them they left {dead} dead codewords. {timed_on('training')}"),
    )


def maps():
    columns = {"dimensions": "", "trainer": "", "quantization error": ".2f"}
    columns |= {"topographic error": ".3f", "seconds": "3"}
    rows = (cells(row, columns) for row in load("training-maps")["16×16 maps"])
    return paragraphs(table("|".join(columns), rows), timed_on("training-maps"))


def _quantizers(name):
    def against(row, key, form):
        ours, theirs = row[key], row[f"faiss's {key}"]
        return f"{show(ours, form)} against {show(theirs, form)} ({ours / theirs:.2f})"

    columns = {"MSE": ".1f", "training s": "3", "encoding ms": "3"}
    rows = (
        [row["method"], row["bytes"], *(against(row, *column) for column in columns.items())]
        for row in load(name)["quantizers"]
    )
    return paragraphs(table("| bytes | MSE | training, s | encoding, ms", rows), timed_on(name))


def quantized_blocks():
    return _quantizers("quantizers-blocks")


def quantized_patches():
    return _quantizers("quantizers-patches")


def layer():
    results = load("layer")

    def row(mean):
        runs = where(results["runs"], layer=mean["layer"])
        return [
            mean["layer"],
            ", ".join(show(run["PSNR"], ".2f") for run in runs),
            show(min(run["usage"] for run in runs), ".1%"),
            *cells(mean, {"ms in the layer": "3", "ms a whole step": "3"}),
        ]

    header = "| PSNR, by seed | the least usage | ms a step, in the layer | with the network"
    return paragraphs(table(header, map(row, results["means"])), timed_on("layer"))


def perceptual():
    (row,) = load("perceptual")["ssimulacra2"]
    ours, theirs = row["ms"], row["the package's ms"]
    return prose(f"""`python eval/perceptual.py`: on {row["pairs"]} damaged parts of Kodak images,
        from 32×32 to 768×512, `metrics.ssimulacra2` is within {row["largest difference"]:.2f} of
        the `ssimulacra2` tool of libjxl 0.11.2. On a Kodak image and its JPEG it takes {ours:.0f}
        ms against the {theirs:,.0f} of the Python package of that name, which is
        {theirs / ours:.1f} times as fast. {timed_on("perceptual")}""")


def costs():
    results, rows = load("scaling"), []
    passes = {case(row): row for row in results["search and sums"]}
    for row in results["growth"] + load("scaling-codec")["growth"]:
        name, columns = row["case"], {"ns a vector": ".0f", "bytes reduced in a pass": ","}
        rows.append(
            [
                name if name in passes else "`train sofm --passes 1 --codebook-bits 7`",
                *(cells(passes[name], columns) if name in passes else ["", ""]),
                f"{row['seconds, 20']:.1f} → {row['seconds, 200']:.1f}",
                f"{row['MB, 20']:.0f} → {row['MB, 200']:.0f}",
            ]
        )
    header = "case | search and sums, ns a vector | bytes reduced in a pass"
    return paragraphs(
        table(f"{header} | seconds, 20 → 200 images | peak MB, 20 → 200 images", rows),
        timed_on("scaling"),
    )


def estimate():
    results = load("scaling")
    row = one(results["search and sums"], dimensions=16, codewords=1024)
    (stream,) = load("scaling-read")["one read"]
    reading = 10**3 * stream["ms an image, on one core"] / 64
    # Sampling is on each process's own thread. The design sees the sample about four times.
    sampling = 10**6 * 128**2 * stream["ns a vector to sample"] / 8e9
    searching = 10**6 * 128**2 * row["ns a vector"] / 8e9
    design = 4 * 2**20 * row["ns a vector"] / 1e9
    rows = [
        [
            "decoding and cutting",
            f"{stream['ms an image, on one core']:.1f} ms an image, on 64 cores",
            reading,
        ],
        [
            "sampling",
            f"{stream['ns a vector to sample']:.0f} ns a vector, in 8 processes",
            sampling,
        ],
        ["the design", "four searches of the sample, no faster than on two cores", design],
    ]
    return paragraphs(
        table("step | assuming | time", ([*row[:2], f"{row[2]:.0f} s"] for row in rows)),
        prose(f"""Sampling overlaps decoding, so the training should take about
            **{(max(reading, sampling) + design) / 60:.0f} minutes**, and be bound by decoding PNGs.
            The GPUs matter from effort 3 on, where every pass searches all the vectors: that would
            take {searching:.0f} s on two cores for each process."""),
    )
