"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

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
    """`file` is written beside `target`, and takes its place on `commit`."""

    def __init__(self, target: str | os.PathLike[str]) -> None:
        self.target = Path(os.path.realpath(target))  # a link keeps pointing at the result
        self.path = self.target.with_name(f".{self.target.name[:50]}.{secrets.token_hex(4)}.part")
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
