"""Files that appear whole or not at all."""

import contextlib
import os
import re
import secrets
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, Self

from streamcoder.errors import OutputError, UsageError, writing
from streamcoder.formats.disk import sync_file
from streamcoder.source import Source


class AtomicFile:
    """`file` is written beside `target`, and takes its place on `commit` or at the end of a `with` block."""

    def __init__(self, target: str | os.PathLike[str]) -> None:
        self.target = Path(os.path.realpath(target))  # a link keeps pointing at the result
        self.path = self.target.with_name(_draft_name(self.target, secrets.token_hex(4)))
        with writing(target):
            self.file: BinaryIO = self.path.open("x+b")

    def commit(self) -> None:
        """Put the file in its target's place, with the permissions of the one that it replaces."""
        try:
            with writing(self.target):
                self.file.flush()
                sync_file(self.file.fileno())
                self.file.close()
                with contextlib.suppress(OSError):
                    self.path.chmod(self.target.stat().st_mode)
                self.path.replace(self.target)
        finally:
            self.abort()

    def abort(self) -> None:
        """Remove what was written. After `commit`, this does nothing."""
        with contextlib.suppress(OSError):
            self.file.close()
        self.path.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self.commit()
        self.abort()


def remove_drafts(targets: Iterable[Path]) -> None:
    """Remove what writers of `targets` left behind when they were killed."""
    resolved = [Path(os.path.realpath(target)) for target in targets]
    drafts = {target.with_name(_draft_name(target, "")) for target in resolved}
    for folder in {target.parent for target in resolved}:
        for path in folder.glob(".*.part"):
            if path.with_name(re.sub(r"\w+(?=\.part$)", "", path.name)) in drafts:
                with contextlib.suppress(OSError):
                    path.unlink()


def _draft_name(target: Path, token: str) -> str:
    """Short enough for any file system, and yet different for each target."""
    return f".{target.name[:50]}.{zlib.crc32(os.fsencode(target.name)):08x}-{token}.part"


def check_path(path: Path, source: Source | None = None) -> None:
    """Raise if no file can be put at `path`, or if it would replace one that `source` reads."""
    with writing(path):
        if not path.parent.is_dir():
            raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
        if not os.access(path.parent, os.W_OK):
            raise OutputError(f"cannot write {path}: its folder is not writable; choose another")
        if path.exists() and not path.is_file():
            kind = "folder" if path.is_dir() else "device or a pipe"
            raise OutputError(f"cannot write {path}: it is a {kind}; choose another name")
        inputs = source.files if source and path.exists() else ()
        if any(file.exists() and path.samefile(file) for file in inputs):
            raise UsageError(f"{path} is the input, or part of it; choose another name for the output")
