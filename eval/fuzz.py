"""100,000 damaged inputs through our parsers. It stops at the first crash, hang or traceback.

`tests/mutations.py` makes them. Given a number, it starts from that seed, for other inputs.
The loops are compiled anew with bounds checks, so that a stray index is a traceback.
"""

import faulthandler
import os
import sys
import tempfile
from pathlib import Path

from common import HERE, in_parallel, publish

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
}
PARTS = 4
PATIENCE = 300  # seconds for one input, which may have to compile a decoder


def run(target, seeds):
    """Whether each input was refused."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        faulthandler.enable()
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        for refused in mutations.outcomes(target, Path(folder), seeds):
            found.append(refused)
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
    faulthandler.cancel_dump_traceback_later()
    return found


def main():
    first, rows = int(sys.argv[1]) if sys.argv[1:] else 0, []
    for target, count in INPUTS.items():
        shares = [range(first + part, first + count, PARTS) for part in range(PARTS)]
        parts = in_parallel(run, [target] * PARTS, shares)
        outcomes = [refused for part in parts for refused in part]
        rows.append({"parser": target, "inputs": len(outcomes), "refused": sum(outcomes)})
    publish("fuzz", {"fuzz": rows}, ["av"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": cache}
        main()
