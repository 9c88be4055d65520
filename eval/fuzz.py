"""135,000 damaged inputs through our parsers, counting each crash, hang, traceback and stray line.

`tests/mutations.py` makes them, and child processes run them. Name some parsers to run only those.
The loops are compiled anew with bounds checks, so that a stray index is a traceback.
"""

import argparse
import faulthandler
import json
import os
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import HERE, publish

sys.path.append(str(HERE.parent / "tests"))
import mutations

INPUTS = {
    "container": 25_000,
    "cpvq": 30_000,
    "sofm": 3_000,
    "eapc": 3_000,
    "video": 1_500,
    "checkpoint": 1_500,
    "palette": 26_000,
    "clip": 10_000,
    "jpeg": 20_000,
    "tiff": 5_000,
    "archive": 10_000,
}
PATIENCE = 300  # seconds for one input, which may have to compile a decoder
FAULTS = ("crashes", "hangs", "tracebacks", "stray lines")
# "contained" is a refusal too: a decoder died in its helper process, and the file was named.
COLUMNS = ("refused", "contained", *FAULTS)


def child(target, first, last, journal):
    """Add a line to the journal for each input, so that the one that ends the process is known."""
    with tempfile.TemporaryDirectory() as folder, Path(journal).open("a", buffering=1) as lines:
        faulthandler.enable()
        run = mutations.TARGETS[target](Path(folder))
        for seed in range(int(first), int(last)):
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
            try:
                message = mutations.refusal(run, seed)
                outcome = "contained" if "crashed" in message else "refused" if message else "read"
            except Exception:
                print(f"{target}, seed {seed}: {traceback.format_exc()}", file=sys.stderr)
                outcome = "tracebacks"
            print(outcome, file=lines)
        faulthandler.cancel_dump_traceback_later()


def share(target, seeds):
    """The count of each outcome. After a crash or a hang, a new child goes on."""
    counts = Counter()
    while seeds:
        with tempfile.TemporaryDirectory() as folder:
            (journal := Path(folder) / "journal").touch()
            task = target, str(seeds.start), str(seeds.stop), journal
            run = subprocess.run([sys.executable, __file__, "--child", *task], capture_output=True)
            outcomes = journal.read_text().split()
        said = (run.stdout + run.stderr).decode(errors="replace")
        print(said, end="")
        if run.returncode:
            print(f"{target}, seed {seeds.start + len(outcomes)}: exit {run.returncode}")
            outcomes.append("hangs" if "Timeout (" in said else "crashes")
        elif "tracebacks" not in outcomes:
            counts["stray lines"] += len(said.splitlines())
        counts.update(outcomes)
        seeds = seeds[len(outcomes) :]
    return counts


def main(targets, first):
    stored = json.loads((HERE / "results" / "fuzz.json").read_text())["fuzz"]
    rows, parts = {row["parser"]: row for row in stored}, os.cpu_count()
    for target in targets:
        count = INPUTS[target]
        ends = [first + count * part // parts for part in range(parts + 1)]
        with ThreadPoolExecutor(parts) as pool:
            counts = sum(pool.map(share, [target] * parts, map(range, ends, ends[1:])), Counter())
        counts["refused"] += counts["contained"]
        rows[target] = {"parser": target, "inputs": count} | {key: counts[key] for key in COLUMNS}
    publish("fuzz", {"fuzz": list(rows.values())}, ["av", "imagecodecs", "tifffile"])
    return any(rows[target][fault] for target in targets for fault in FAULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", default=list(INPUTS), help=", ".join(INPUTS))
    parser.add_argument("--seed", type=int, default=0, help="the first; another gives other inputs")
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        child(*given.child)
    else:
        with tempfile.TemporaryDirectory() as cache:
            os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": cache}
            os.environ["OMP_NUM_THREADS"] = "1"
            sys.exit(main(given.parsers, given.seed))
