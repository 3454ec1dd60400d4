"""Files that appear whole or not at all."""

import contextlib
import os
import re
import secrets
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, Self

from streamcoder.errors import OutputError


@contextlib.contextmanager
def writing(target: object) -> Iterator[None]:
    """Report the system's errors as a failure to write `target`."""
    try:
        yield
    except BrokenPipeError:  # the reader has had enough, which is no failure to report
        raise
    except OSError as error:
        raise OutputError(f"cannot write {target}: {error.strerror or error}") from error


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
                os.fsync(self.file.fileno())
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
