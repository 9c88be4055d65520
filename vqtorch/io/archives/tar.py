"""List a tar, and go on past any damage.

`tarfile` takes a bad header for the end of the archive, and says nothing. So it is given one member
at a time, and the blocks between the members are accounted for here.
"""

import posixpath
import tarfile
from collections.abc import Iterator
from functools import partial

from vqtorch.io import kinds
from vqtorch.io.archives import streams
from vqtorch.io.archives.members import Budget, Damage, Link, Member, Stream

BLOCK = tarfile.BLOCKSIZE
MOST_HEADER_BYTES = streams.HISTORY  # of one member, with its long names and its map of holes
_ZEROS = bytes(BLOCK)
_CHECKSUM = slice(148, 156)


def is_header(block: bytes) -> bool:
    """By its checksum, since the oldest tars have no signature."""
    if not block[_CHECKSUM].strip(b" \0").isdigit():  # most blocks of data fail here, and soon
        return False
    try:
        tarfile.TarInfo.frombuf(block[:BLOCK], "utf-8", "surrogateescape")
    except (tarfile.TarError, ValueError):
        return False
    return True


def members(stream: Stream, budget: Budget) -> Iterator[Member | Link | Damage]:
    offset = 0
    has_ended = False  # whether a block of zeros has come since the last member
    is_lost = False  # whether a bad block has
    owns_next_image = False  # whether the next image in a bad stretch has been counted already
    while block := streams.window(stream, offset, BLOCK).read():
        found = _member_at(stream, offset, budget) if is_header(block) else None
        if found is None:
            budget.spend(BLOCK)
            if block == _ZEROS[: len(block)]:
                has_ended = True
            else:
                # A bad stretch has taken a member, and one more for each further image in it.
                starts_image = kinds.format_of(block) is not None
                if not is_lost or (starts_image and not owns_next_image):
                    yield Damage(f"the shard is truncated or damaged at byte {offset:,}")
                owns_next_image = (owns_next_image or not is_lost) and not starts_image
                is_lost, has_ended = True, False
            offset += BLOCK
            continue

        if has_ended and not is_lost:
            yield Damage(f"it goes on at byte {offset:,}, after its end", lost=0)
        has_ended = is_lost = False
        info, length = found
        start = offset + info.offset_data
        if info.issym():
            yield Link(info.name, posixpath.join(posixpath.dirname(info.name), info.linkname))
        elif info.islnk():
            yield Link(info.name, info.linkname.lstrip("/"), is_hard=True)
        elif info.issparse():
            yield Member(info.name, offset, info.size, partial(_with_holes, offset, length))
        elif info.isreg() or info.type not in tarfile.SUPPORTED_TYPES:  # as tar takes those
            opener = partial(streams.window, start=start, size=info.size)
            yield Member(info.name, offset, info.size, opener)
        offset += length

    if not (has_ended or is_lost):
        yield Damage("the shard is truncated, and any further members are lost")


def _member_at(stream: Stream, offset: int, budget: Budget) -> tuple[tarfile.TarInfo, int] | None:
    """Its description, and the bytes from its first header to the next member's."""
    headers = streams.window(stream, offset, MOST_HEADER_BYTES)
    try:
        archive = tarfile.TarFile(fileobj=headers, encoding="utf-8")
        info = archive.next()
    except Exception:  # tarfile lets many kinds out, from a damaged extended header
        return None
    finally:
        budget.spend(headers.tell())
    if info is None or not 0 <= info.size < 1 << 62 or not BLOCK <= archive.offset < 1 << 62:
        return None
    if info.issparse():  # its size is the whole file's, which need not bound what is stored
        budget.spend(max(archive.offset - info.size, 0))
    return info, archive.offset


def _with_holes(offset: int, length: int, stream: Stream) -> Stream:
    def filled(stored: Stream) -> Stream | None:
        archive = tarfile.TarFile(fileobj=stored, encoding="utf-8")
        info = archive.next()
        return archive.extractfile(info) if info else None

    return streams.decompressed(streams.window(stream, offset, length), filled)
