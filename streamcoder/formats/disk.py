"""Syncing, locking and naming files, where operating systems differ."""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from streamcoder.errors import UsageError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_DEVICE_NAME = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)  # on Windows, with any extension
_LOCKED_BYTE = 2**40  # Windows keeps readers from a locked one, so it lies past any end


def file_name_for(stream: str) -> str:
    """A name that is safe in any folder, and that differs for different streams."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", stream)[:64].lstrip("-")
    if plain == stream and plain and not (sys.platform == "win32" and _DEVICE_NAME.fullmatch(plain)):
        return plain
    return f"{plain}~{hashlib.sha256(stream.encode(errors='replace')).hexdigest()[:12]}"


def check_file_names(streams: Iterable[str]) -> None:
    """Raise if two streams would share a file, on a system that ignores case."""
    named: dict[str, str] = {}
    for stream in streams if sys.platform in ("win32", "darwin") else ():
        if (other := named.setdefault(file_name_for(stream).lower(), stream)) != stream:
            raise UsageError(f"the streams {other!r} and {stream!r} would share a file here; rename one")


def claim(file: BinaryIO) -> bool:
    """Lock `file` until it is closed. False if another program has it."""
    try:
        if sys.platform == "win32":
            position = file.tell()
            try:
                file.seek(_LOCKED_BYTE)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            finally:
                file.seek(position)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some file systems have no locks
        return sys.platform != "win32" and not isinstance(error, BlockingIOError)
    return True


def sync_file(descriptor: int) -> None:
    """Return once its bytes would survive a power cut."""
    os.fsync(descriptor)
    if full_sync := sys.platform == "darwin" and getattr(fcntl, "F_FULLFSYNC", None):
        # fsync leaves them in the drive's cache. Network drives refuse this.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, full_sync)


def sync_folder(folder: Path) -> None:
    """The same for the names in `folder`. Windows cannot open one."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
