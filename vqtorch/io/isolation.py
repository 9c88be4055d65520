"""Run a decoder in a helper process, so that a damaged file can crash or hang only that.

Whatever the decoder prints is lost there too. A helper is kept for the next file, and there are as
many as threads have needed at once. None imports torch or the user's script.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from vqtorch.errors import Error, FormatError, decoding

PATIENCE = 600  # seconds for one image

Result = TypeVar("Result")
Helper = subprocess.Popen[bytes]

_idle: dict[int, list[Helper]] = defaultdict(list)  # by process id: a fork starts its own
_lock = threading.Lock()


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, which must pickle, as must its result."""
    request = pickle.dumps((function, arguments))
    with _lock:
        used = _idle[os.getpid()].pop() if _idle[os.getpid()] else None
    # An earlier file may have left its helper unsound, so only a new one's death counts.
    answer = (used and _ask(used, request)) or _ask(_start(), request)
    if answer is None:
        raise FormatError("cannot be decoded: its decoder crashed on it, or hung")
    result, error = answer
    if error is not None:
        raise error
    return result


def _start() -> Helper:
    program = f"from {__name__} import serve; serve()"
    variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", program],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | variables,
    )


def _ask(helper: Helper, request: bytes) -> tuple[Any, BaseException | None] | None:
    """The result and the error; None if the helper died."""
    assert helper.stdin and helper.stdout
    answer = None
    try:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            helper.stdin.write(request)
            helper.stdin.flush()
            answer = pickle.load(helper.stdout)
    finally:
        if answer is None:
            _end(helper)
        else:
            _idle[os.getpid()].append(helper)
    return answer


def _end(helper: Helper) -> None:
    with suppress(OSError), helper:  # which closes the pipes, and waits
        helper.kill()


@atexit.register
def _end_all() -> None:
    for helper in _idle.pop(os.getpid(), []):
        _end(helper)


def serve() -> None:
    """The helper's life: it answers until its parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    while True:
        try:
            function, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        pickle.dump(_outcome(function, arguments), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        faulthandler.cancel_dump_traceback_later()


def _outcome(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    try:
        with decoding():
            return function(*arguments), None
    except Error as error:
        return None, error
