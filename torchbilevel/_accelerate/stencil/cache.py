"""Built libraries, kept on disk for later processes. Any trouble with the folder only means building again."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

# A library takes about 30 kB. Each Python number in a step, such as a smoothing, makes another one.
_MOST_FILES = 500
_SEAL_BYTES = hashlib.sha256().digest_size


def _folder() -> Path:
    """What is read from here is run, so nobody else may be able to write to it."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    folder = (
        Path(os.environ.get("TORCHBILEVEL_CACHE_DIR") or caches / "torchbilevel").expanduser() / "stencils"
    )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(folder.stat())
    return folder


def _check_private(status: os.stat_result) -> None:
    # Windows has no such owners, and so no cache.
    if os.name != "posix" or status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise PermissionError("another user may have written it")


def _name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


def _seal(key: str, library: bytes) -> bytes:
    """It tells a whole file from a damaged one, and from one that was built for another key."""
    return hashlib.sha256(key.encode() + library).digest()


def read(key: str) -> bytes | None:
    # A user without a home folder gets a RuntimeError.
    with suppress(OSError, RuntimeError), (_folder() / _name(key)).open("rb") as file:
        _check_private(os.fstat(file.fileno()))
        seal, library = file.read(_SEAL_BYTES), file.read()
        if seal == _seal(key, library):
            return library
    return None


def write(key: str, library: bytes) -> None:
    with suppress(OSError, RuntimeError):
        folder = _folder()
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_seal(key, library) + library)
        # Another process sees the whole file or none.
        os.replace(file.name, folder / _name(key))
        for old in sorted(folder.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
