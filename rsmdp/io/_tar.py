"""The members of a tar archive, as views of its bytes. Nothing is extracted."""

import io
import posixpath
import tarfile
from typing import NamedTuple

from rsmdp._core import ModelError
from rsmdp._labels import printable

_MOST_MEMBERS = 100_000
_END_MARK = bytes(tarfile.BLOCKSIZE)
# What parsing a damaged header may raise.
_DAMAGE = (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError, MemoryError)


class Tar(NamedTuple):
    """The regular files by name, and whether the mark of the archive's end follows the last."""

    members: dict[str, memoryview]
    is_whole: bool


def open_tar(data: bytes) -> Tar:
    """List an uncompressed archive, without the ``._`` files that macOS adds."""
    members = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for count, member in enumerate(archive):
                if count == _MOST_MEMBERS or member.size < 0:
                    raise ValueError(f"it has over {_MOST_MEMBERS:,} members, or a negative size")
                is_added = posixpath.basename(member.name).startswith("._")
                if member.isreg() and not member.issparse() and not is_added:
                    view = memoryview(data)[member.offset_data :][: member.size]
                    members[member.name.removeprefix("./")] = view
            return Tar(members, data.startswith(_END_MARK, archive.offset))
    except _DAMAGE as error:
        raise ModelError(
            f"the tar archive is truncated or damaged: {printable(error)[:200]}"
        ) from None
