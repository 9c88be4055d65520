"""Start-up, growth, damaged input and installs."""

import re

from figures import cells, load, paragraphs, prose, span, table, timed_on


def start():
    columns = {"seconds": ".2f", "ratio": ".2f"}
    rows = (
        [f"`{row['command']}`", *cells(row, columns)] for row in load("commands-start")["start"]
    )
    _, *refusals = (row["seconds"] for row in load("commands-refusal")["refusal"])
    return paragraphs(
        table("| seconds | against `import torch`", rows),
        prose(f"""Under a 4 GB cap on memory, a header that claims 3.6 gigapixels (PNG, Y4M, `.vq`)
            or a terabyte (a checkpoint) is refused in {span(refusals, ".2f")} s, start-up included.
            {timed_on("commands-start")} That is for a lone input: in a batch, or as `--model`, it
            is refused once torch has loaded."""),
    )


def growth():
    columns = {"small s": "3", "large s": "3", "ratio": ".1f"}
    rows = (
        [f"`{re.sub(r' -o [^ ]+| -f$', '', row['command'])}`", *cells(row, columns)]
        for row in load("commands-growth")["growth"]
    )
    return table("| seconds | with ten times the pixels | ratio", rows)


def fuzz():
    columns = {"parser": "", "inputs": ",", "refused": ","}
    return table("|".join(columns), (cells(row, columns) for row in load("fuzz")["fuzz"]))


def installs():
    results = load("installs")["seconds of each first use"]
    rows = ([use, *(f"{row[use]:.0f}" for row in results)] for use in list(results[0])[1:])
    header = "|".join(["seconds, in this order", *(row["source"] for row in results)])
    return paragraphs(table(header, rows), timed_on("installs"))
