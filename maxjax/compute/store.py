"""A folder of machine code that outlives the process.

An entry is a pickle, and loading one runs code. So the folder and the file are trusted only if no
one but the user, or root, can write to them. Whatever goes wrong here costs a compile and no more.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**29
_SUFFIX, _DRAFT = ".xla", ".xla-draft"
_ABANDONED = 3600.0
"""Seconds after which a draft's writer must have been killed."""


def folder() -> Path | None:
    """`MAXJAX_CACHE`, or else a folder in the user's cache. None if the variable is empty."""
    chosen = os.environ.get("MAXJAX_CACHE")
    if chosen is None:
        return platformdirs.user_cache_path("maxjax", appauthor=False) / "kernels"
    return Path(os.path.expanduser(chosen)) if chosen else None


def writable_folder() -> Path:
    """The folder, made if need be. An `OSError` says why it cannot keep anything."""
    if (place := folder()) is None:
        raise OSError("MAXJAX_CACHE is empty, which turns the store of compiled code off.")
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(place.stat()):
        raise OSError(f"{place} must be yours, and no one else may be able to write to it.")
    if not os.access(place, os.W_OK):
        raise OSError(f"{place} cannot be written to.")
    return place


def is_writable() -> bool:
    """Whether `writable_folder` gives one."""
    try:
        return bool(writable_folder())
    except OSError:
        return False


def read(key: str) -> bytes | None:
    """What was written under this key, if it is there, whole and private."""
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        if not (_is_private(place.stat()) and path.is_file()):
            return None
        with path.open("rb") as file:
            private, seal, data = _is_private(os.fstat(file.fileno())), file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data if private and seal == _seal(key, data) else None


def write(key: str, data: bytes) -> None:
    """Keep the data if that is possible, and drop the entries that were used longest ago."""
    with contextlib.suppress(OSError):
        place = writable_folder()
        handle, draft = tempfile.mkstemp(_DRAFT, dir=place)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(key, data) + data)
            # The folder decides who may read: root can fill one for all the users of an image.
            os.chmod(draft, 0o644)
            os.replace(draft, place / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(place)


def _seal(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows has neither owners nor modes in `stat`, and keeps each user's cache to that user."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(place: Path) -> None:
    """Other files in the folder are left alone. Another process may be trimming it too."""
    entries = []
    for path in [*place.glob("*" + _SUFFIX), *place.glob("*" + _DRAFT)]:
        with contextlib.suppress(OSError):
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
