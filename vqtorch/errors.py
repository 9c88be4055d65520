"""What vqtorch raises and warns of. Every message is one line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class Error(Exception):
    """A fault in what the user gave: a file, an argument or a tensor."""


class FormatError(Error):
    """A file is truncated, altered, of another kind, or from a newer version."""


class ModelError(Error):
    """A model is damaged, of the wrong kind, or not the one that a file needs."""


class Notice(UserWarning):
    """The work was done, but not quite as asked."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name in front of any `Error` or `OSError` raised inside, once."""
    try:
        yield
    except Error as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise type(error)(f"{name}: {error}") from error
    except OSError as error:
        raise Error(f"{name}: {(error.strerror or str(error)).lower()}") from error
