"""Palettes, deblocking, motion and video."""

from figures import bullets, cells, load, one, paragraphs, prose, show, span, table, timed_on, where

CLIPS = ("foreman", "mobile", "carphone")
BY_CLIP = "| Foreman | Mobile | Carphone"


def palettes():
    results = load("palette")
    titles = {
        "refined": "`refined`",
        "tree": "`tree`",
        "pngquant --speed 1": "`pngquant --speed 1`, as a program",
        "libimagequant": "libimagequant, in the same process",
        "pillow": "Pillow's median cut",
    }
    rows = []
    for method, title in titles.items():
        found = where(results["Kodak"], method=method)
        times = (f"{row['psnr']:.2f} in {1000 * row['quantizing_time']:.0f}" for row in found)
        rows.append(
            [title, *times, *cells(found[1], {"flat_psnr": ".2f", "mean_ciede2000": ".2f"})]
        )
    header = "| 16 colours | 64 | 256 | 64: dB in the flattest quarter | mean CIEDE2000"
    columns = dict.fromkeys(list(results["scale"][0])[1:], ",.0f")
    return paragraphs(
        table(header, rows),
        table(
            "dither | ns a pixel, Kodak | at 24 megapixels | the command's peak MB there",
            ([row["dither"], *cells(row, columns)] for row in results["scale"]),
        ),
        timed_on("palette"),
    )


def masking():
    results, rows = load("palette"), []
    for method, paper in {
        "tree": 33.95,
        "masked": 36.77,
        "refined": "",
        "refined-masking": "",
    }.items():
        kodak = cells(one(results["masking"], method=method), {"psnr": ".2f", "flat_psnr": ".2f"})
        lena = where(results["the paper's Table 1"], method=method, colours=32)
        title = f"`{method.replace('-', ' --')}`"
        rows.append([title, *kodak, show(lena[0]["psnr"], ".2f") if lena else "", paper])
    return table(
        "32 colours, dB | Kodak | its flattest quarter | Lena | Lena in the paper's Table 1", rows
    )


def deblocking():
    results = load("deblock") | load("deblock-sweep")
    titles = {
        "learned": "`learned`",
        "learned-deblock-1": "`--model deblock-1`",
        "spp": "ffmpeg's `spp=6`",
        "boundary": "`boundary`",
        "jpeg": "plain JPEG",
    }
    rows = [
        [
            title,
            *(
                show(r["psnr"], ".2f")
                for r in where(results["Classic5"] + results["Kodak"], method=method)
            ),
        ]
        for method, title in titles.items()
    ]
    rows.append(["DnCNN, as published", "29.40", "31.63", "32.91", "33.77", "", ""])
    rows.append(["FBCNN, as published", "30.12", "32.31", "33.54", "34.35", "", ""])
    gains, (clean,), (grey, colour) = (
        results["gains"],
        results["never compressed"],
        results["speed"],
    )
    first_hand = ("Kodak", "Classic5", "charts", "screenshots")
    swept = [row for row in gains if row["images"].startswith(first_hand)]
    swept = [row for row in swept if "decoded" not in row["images"]]
    least = min(row["least gain"] for row in swept)
    photographs = [row for row in swept if row["images"] in first_hand[:2] and row["quality"] <= 95]
    least_of_photographs = min(row["least gain"] for row in photographs)
    low, high = (row["mean gain"] for row in where(gains, images="Kodak, decoded and cropped"))
    own = [row for row in gains if row["images"].startswith("every fourth")]
    return paragraphs(
        table("JPEG quality | Classic5: 10 | 20 | 30 | 40 | Kodak: 10 | 50", rows),
        bullets(
            f"""At qualities from 5 to 95, each of these images gains at least
            {least_of_photographs:.2f} dB with `learned`. With four charts and five screenshots, and
            up to quality {max(row["quality"] for row in swept)}, the least gain is
            {show(least, "+.2f")} dB. Never compressed,
            {clean["left alone"]} of the {clean["images"]} are left alone.""",
            f"""Decoded and cropped first, every second Kodak image gains {low:.2f} dB on average at
            quality 10, and {high:.2f} at 50.""",
            f"""`decode --deblock` gains {span((row["mean gain"] for row in own), ".1f")} dB on
            average on every fourth Kodak image. The worst case is
            {show(min(row["least gain"] for row in own), "+.2f")} dB.""",
            f"""`learned` takes {grey["learned ms"]:,.0f} ms for a 512×512 grey image and
            {colour["learned ms"]:,.0f} for a Kodak image: {grey["learned ratio"]:.1f} and
            {colour["learned ratio"]:.1f} times `spp`'s time. `deblock-1` takes
            {grey["deblock-1 ratio"]:.1f} and {colour["deblock-1 ratio"]:.1f} times, and `boundary`
            {grey["boundary ratio"]:.2f} and {colour["boundary ratio"]:.2f}.
            {timed_on("deblock")}""",
            f"""The command peaks at {results["24 megapixels"][0]["peak MB"]:,.0f} MB on a
            24-megapixel JPEG.""",
        ),
    )


def deblocking_patterns():
    results = load("deblock-patterns")
    (clean,) = results["patterns never compressed"]
    titles = {
        "learned": "`learned`",
        "learned, decoded first": "`learned`, given the decoded pixels",
        "boundary": "`boundary`",
    }
    rows = [
        [
            titles[row["method"]],
            *(f"{row[key]:,}" for key in ("JPEGs", "gain", "lose")),
            show(row["least gain"], "+.2f"),
        ]
        for row in results["patterns"]
    ]
    return paragraphs(
        table("method | JPEGs | gain over 0.05 dB | lose over 0.05 dB | least gain, dB", rows),
        prose(f"""Never compressed, {clean["left alone"]} of {clean["images"]} pictures of these
            {clean["kinds"]} kinds are left alone."""),
    )


def deblocking_chains():
    results = load("deblock-chains")
    (found,) = results["findings"]
    rows = [
        [title, *(show(row[key], "+.2f") for row in results["chains"])]
        for title, key in (("mean", "mean gain"), ("least", "least gain"))
    ]
    return paragraphs(
        table("|".join(["gain, dB", *(row["chain"] for row in results["chains"])]), rows),
        prose(f"""{found["images"]} photographs, charts and screenshots were each resized by 0.5,
            0.75, 1 and 1.5, and saved once at qualities from 5 to 95. An earlier JPEG was wrongly
            found in {found["false"]} of those {found["trials"]}."""),
    )


def _by_clip(title, rows, columns, **values):
    return [title, *(", ".join(cells(one(rows, clip=clip, **values), columns)) for clip in CLIPS)]


def prediction():
    trials = {
        "`full`": ("full", 1, False),
        "`fast`": ("fast", 1, False),
        "`fast`, half pixels": ("fast", 2, False),
        "`fast`, quarter pixels": ("fast", 4, False),
        "the same, overlapped": ("fast", 4, True),
        "`lowband`": ("lowband", 1, False),
        "`highband`": ("highband", 1, False),
    }
    results, columns = load("motion")["prediction"], {"psnr": ".2f", "bits a vector": ".1f"}
    rows = (
        _by_clip(title, results, columns, method=method, subpel=subpel, overlap=overlap)
        for title, (method, subpel, overlap) in trials.items()
    )
    return table(BY_CLIP, rows)


def motion_paper():
    results, columns = load("motion")["paper"], {"psnr": ".2f", "entropy": ".2f"}
    rows = [
        _by_clip(name, results, columns, method=name)
        for name in ("highband", "lowband", "frame difference")
    ]
    ahead = {"frames above lowband": ""}
    rows.append(_by_clip("frames of 20 in which highband leads", results, ahead, method="highband"))
    return table(f"dB, and bits a pixel {BY_CLIP}", rows)


def motion_speed():
    titles = {
        "`full`, alone and in a batch": ("full", "full, batched"),
        "`mestimate=esa`": ("esa",),
        "`fast`, alone and in a batch": ("fast", "fast, batched"),
        "`mestimate=epzs`": ("epzs",),
    }
    results = load("motion")["milliseconds"]
    rows = (_by_clip(title, results, dict.fromkeys(keys, ".1f")) for title, keys in titles.items())
    return paragraphs(table(f"ms for a pair of frames {BY_CLIP}", rows), timed_on("motion"))


def video():
    results, (fps,) = load("video"), load("video-speed")["fps"]
    titles = {"mjpeg": "Motion JPEG", "mpeg2": "MPEG-2", "x264": "x264"}
    rows = (
        _by_clip(title, results["rates"], {f"BD-rate against {peer}": "%"})
        for peer, title in titles.items()
    )
    few, many = load("video-memory")["memory"]
    return paragraphs(
        table(f"against {BY_CLIP}", rows),
        prose(f"""Foreman encodes at {fps["encoding"]:.1f} frames a second, and decodes at
            {fps["decoding"]:.1f}, or {fps["at quarter size"]:.0f} at quarter size; x264, timed
            on both together, does {fps["x264, both ways"]:.0f}.
            {timed_on("video-speed")} From {few["frames"]} frames
            to {many["frames"]}, encoding's peak memory goes from {few["encoding MB"]:.0f} to
            {many["encoding MB"]:.0f} MB, and decoding's from {few["decoding MB"]:.0f} to
            {many["decoding MB"]:.0f}."""),
    )
