"""Search, codebook training, and how training scales."""

from figures import cells, load, one, paragraphs, prose, show, table, timed_on


def case(row):
    return f"{row['dimensions']}, {row['codewords']}"


def search():
    results, columns = load("search"), {"nearest ms": "3", "faiss ms": "3", "speed-up": ".2f"}
    rows = [
        [case(row), *cells(row, columns), show(noise["speed-up"], ".2f")]
        for row, noise in zip(results["images"], results["noise"], strict=True)
    ]
    means = cells(results["geometric mean speed-up"][0], {"images": ".2f", "noise": ".2f"})
    wrong = sum(row["nearest wrong"] for row in results["images"] + results["noise"])
    return paragraphs(
        table(
            "dimensions, codewords | `nearest`, ms | faiss, ms | speed-up | speed-up on noise",
            [*rows, ["geometric mean", "", "", *means]],
        ),
        prose(f"`nearest` differed from brute force on {wrong} vectors. {timed_on('search')}"),
    )


def codebook_training():
    results = load("training")["codebooks"]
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
    return table("|".join(columns), (cells(row, columns) for row in load("training")["16×16 maps"]))


def costs():
    results, rows = load("scaling"), []
    passes = {case(row): row for row in results["search and sums"]}
    for row in results["growth"]:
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
        prose(
            f"Reading a 512×512 PNG takes {_reading():.1f} ms of one core. {timed_on('scaling')}"
        ),
    )


def _reading():
    (milliseconds,) = load("scaling")["reading"][0].values()
    return milliseconds


def estimate():
    row = one(load("scaling")["search and sums"], dimensions=16, codewords=1024)
    vectors = 10**6 * 128**2
    reading, searching = 10**3 * _reading() / 64, vectors * row["ns a vector"] / 8e9
    rows = [
        ["reading", f"{_reading():.1f} ms an image, on 64 workers", f"{reading:.0f} s"],
        [
            "search, at the CPU's rate",
            "the measured one in each of 8 processes",
            f"{searching:.0f} s",
        ],
        [
            "search, on the GPUs",
            "2·16·1024 operations a vector, at 3 TFLOP/s each",
            f"{vectors * 2 * 16 * 1024 / 24e12:.0f} s",
        ],
    ]
    return paragraphs(
        table("for one pass | assuming | time", rows),
        prose(f"""Reading overlaps the search, so the training should take about
            **{7 * reading / 60:.0f} minutes**, and be bound by decoding PNGs. If the GPUs were no
            faster than two CPU cores each, it would take
            {7 * max(reading, searching) / 60:.0f}."""),
    )
