"""The manual's tables and sentences of figures, as Markdown, from `results/`."""

import json
import re
import textwrap
from pathlib import Path

RESULTS = Path(__file__).resolve().parents[1] / "results"


def load(name):
    return json.loads((RESULTS / f"{name}.json").read_text())


def where(rows, **values):
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def one(rows, **values):
    (row,) = where(rows, **values)
    return row


def show(value, form):
    """With a real minus sign. The form "3" is three significant digits, and "%" a BD-rate."""
    if value is None:
        return "n/a"
    if form == "3":
        return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"
    text = f"{value:+.1f}%" if form == "%" else format(value, form)
    return re.sub("^-", "−", text)


def span(values, form):
    values = list(values)
    return " to ".join(dict.fromkeys(show(value, form) for value in (min(values), max(values))))


def cells(row, columns):
    """`columns` maps a key to its form."""
    return [show(row[key], form) for key, form in columns.items()]


def table(header, rows):
    """`header` has its titles between bars."""
    titles = [title.strip() for title in header.split("|")]
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [titles, ["---"] * len(titles), *rows]
    )


def prose(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def bullets(*items):
    return "\n".join(
        textwrap.fill(
            " ".join(item.split()),
            100,
            initial_indent="- ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
        for item in items
    )


def timed_on(name):
    machine = load(name)["machine"]
    processor = re.sub(r"\((R|TM)\)| Processor", "", machine["processor"])
    kernel = machine.get("faiss's BLAS kernel")
    blas = f", with OpenBLAS's kernel for faiss set to {kernel}" if kernel else ""
    return f"Timed on {machine['threads']} cores: {processor}{blas}."


def paragraphs(*parts):
    return "\n\n".join(parts)
