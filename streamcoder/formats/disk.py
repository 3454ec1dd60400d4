"""Creating, syncing and naming files, where operating systems differ."""

import contextlib
import errno
import hashlib
import os
import re
import stat
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from streamcoder.errors import UsageError

if sys.platform != "win32":
    import fcntl

_DEVICE_NAME = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)  # on Windows, with any extension


def file_name_for(stream: str) -> str:
    """A name that is safe in any folder, and that differs for different streams."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", stream)[:64].lstrip("-")
    is_reserved = sys.platform == "win32" and _DEVICE_NAME.fullmatch(plain)
    if plain and plain == stream and not is_reserved:
        return plain
    digest = hashlib.sha256(stream.encode(errors="replace")).hexdigest()
    return f"{plain}~{digest[:12]}"


def check_file_names(streams: Iterable[str]) -> None:
    """Raise if two streams would share a file, on a system that ignores case."""
    ignores_case = sys.platform in ("win32", "darwin")
    if not ignores_case:
        return
    named: dict[str, str] = {}
    for stream in streams:
        other = named.setdefault(file_name_for(stream).lower(), stream)
        if other != stream:
            raise UsageError(f"the streams {other!r} and {stream!r} would share a file here; rename one")


def open_private(path: Path, mode: str) -> BinaryIO:
    """Open a file without a buffer. If it is new, it is its owner's alone."""
    return cast(BinaryIO, open(path, mode, buffering=0, opener=partial(os.open, mode=0o600)))


def make_private_folder(folder: Path) -> None:
    """Make sure that `folder` exists. If it is new, it is its owner's alone."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def withdraw_from_public(path: Path) -> None:
    """Make `path` its owner's alone if everyone may read it, as release 2 left it. A group's access stays."""
    with contextlib.suppress(OSError):  # it is not there, or is another user's
        permissions = path.stat().st_mode
        if permissions & stat.S_IROTH:
            path.chmod(permissions & stat.S_IRWXU)


def sync_file(descriptor: int) -> None:
    """Return once the file's bytes would survive a power cut."""
    os.fsync(descriptor)
    if full_sync := sys.platform == "darwin" and getattr(fcntl, "F_FULLFSYNC", None):
        # fsync leaves them in the drive's cache. Network drives refuse this.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, full_sync)


def sync_folder(folder: Path) -> None:
    """Return once the names in `folder` would survive a power cut, where the system can see to that."""
    # Windows cannot open a folder, and nor can a user who may only drop files into it.
    with contextlib.suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # as from a network drive
                raise
        finally:
            os.close(descriptor)
