"""Write a file whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_arguments(content: object, path: object, function: str) -> None:
    """Refuse a ``path`` that is not one, as happens when the arguments are swapped."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"expected {function}(model or solution, path), but found "
            f"{function}({type(content).__name__}, {type(path).__name__})"
        )


def check_writable(path: FilePath) -> None:
    """Raise the `OSError` that writing ``path`` would, so that long work need not come first."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise OSError(errno.EISDIR, "this is a folder, not a file", os.fspath(path))
    if _is_stream(path):
        return
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist", os.fspath(path))
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise OSError(errno.EACCES, "its folder is read-only", os.fspath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "the file is read-only", os.fspath(path))


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` if the block ends without an exception.

    Links are followed and permissions kept. A pipe or a device is written directly.
    """
    check_writable(path)
    if _is_stream(path):
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".rsmdp-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # The target is new, or the file system has no permissions.
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: FilePath) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)
