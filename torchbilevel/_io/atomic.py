"""Replace a file whole or not at all."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` when the block ends without an exception.

    After any failure, `path` is as it was. The folder must exist. A symbolic link is written through.
    A named pipe or a device, such as /dev/stdout, stays what it is and receives the finished content.
    """
    if _is_stream(path):
        # Writers seek, which a pipe cannot; and its reader must not get half a file.
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            with open(path, "wb") as stream:
                shutil.copyfileobj(spool, stream)
        return
    target = Path(os.path.realpath(path))
    # Beside the target, because a rename is atomic only within one file system. Hidden, so that what a
    # killed process leaves is never listed as an image; short, so that the longest legal name still works.
    temporary = target.with_name(f".{target.name[:32]}.{secrets.token_hex(6)}.tmp")
    try:
        # Unlike tempfile's functions, which make private files, open() follows the umask.
        with open(temporary, "x+b") as file:
            with suppress(OSError):  # There is no old file, or the file system has no permissions.
                temporary.chmod(target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            # The caller has never heard of the temporary name.
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
        raise
    _sync_folder(target.parent)


def _is_stream(path: str | os.PathLike[str]) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, where the system allows it (Windows cannot open a folder)."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
