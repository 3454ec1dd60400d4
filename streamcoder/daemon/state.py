"""What outlasts a run: the lock that makes it the only one in its folder, its token, and where those lie."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock
import platformdirs

from streamcoder.errors import OutputError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.disk import make_private_folder
from streamcoder.formats.policy import OWN_FILE
from streamcoder.views.web.access import is_token, new_token

LOCK_FILE = "daemon.lock"  # no stream's folder has a dot in its name


@contextlib.contextmanager
def owning(folder: Path, writer: str = "daemon") -> Iterator[None]:
    """Keep every other `writer` out of `folder`. The system lets go if this one is killed."""
    lock = filelock.FileLock(folder / LOCK_FILE, mode=0o600)
    with writing(folder):
        make_private_folder(folder)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise OutputError(
                f"another {writer} is writing {folder}; stop it, or give this one its own folder"
            ) from None
    try:
        yield
    finally:
        lock.release()


def state_folder() -> Path:
    return platformdirs.user_state_path("streamcoder")


def state_path(config_file: Path, suffix: str) -> Path:
    """A place in the user's state folder, under a name for this configuration."""
    name = hashlib.sha256(os.fsencode(config_file.resolve())).hexdigest()[:12]
    return state_folder() / f"{name}{suffix}"


def kept_token(path: Path) -> str:
    """The token in the file `path`, which is made if need be."""
    with writing(path):
        with contextlib.suppress(FileNotFoundError):
            if is_token(token := path.read_text(errors="replace").strip()):
                return token
        token = new_token()
        make_private_folder(path.parent)
        with AtomicFile(path, OWN_FILE) as output:
            output.file.write(f"{token}\n".encode())
    return token
