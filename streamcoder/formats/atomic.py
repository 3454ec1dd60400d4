"""Files that appear whole or not at all."""

import contextlib
import filecmp
import os
import re
import secrets
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO, Self

from streamcoder.errors import writing
from streamcoder.formats.disk import sync_file, sync_folder
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.receipts import write_receipt


class AtomicFile:
    """`file` is a hidden draft beside `target`. It takes its place on `commit` or at the end of `with`."""

    def __init__(self, target: str | os.PathLike[str], policy: OutputPolicy) -> None:
        self._name = Path(target)
        self.target = Path(os.path.realpath(target))  # a link keeps pointing at the result
        self.path = self.target.with_name(_draft_name(self.target, secrets.token_hex(4)))
        self._policy = policy
        with writing(target):
            permissions = policy.permissions_in(self.target.parent)
            if self.target.exists():  # what the user has made private stays so
                permissions &= self.target.stat().st_mode
            opener = partial(os.open, mode=permissions)
            self.file: BinaryIO = open(self.path, "x+b", opener=opener)  # noqa: SIM115

    def commit(self) -> None:
        """Put the file in its target's place, if the policy allows that."""
        commit_together([self])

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

    def _prepare(self) -> None:
        """Do all of a commit that is likely to fail."""
        self.file.flush()
        sync_file(self.file.fileno())
        self.file.close()
        if self._policy.may_replace(self.target):
            return
        is_same_again = filecmp.cmp(self.path, self.target, shallow=False)  # Then nothing is lost.
        if not is_same_again:
            self._policy.check_replaceable(self._name)

    def _rename(self) -> None:
        if self.path.exists():
            self.path.replace(self.target)

    def _settle(self) -> None:
        sync_folder(self.target.parent)
        if self._policy.lasting:
            write_receipt(self.target, self._policy.inputs)


def commit_together(files: Sequence[AtomicFile]) -> None:
    """Commit all `files` or none. The last one is the header, without which nobody reads the others."""
    *others, header = files
    try:
        with writing(header.target):
            for file in files:
                file._prepare()
            try:
                if others:  # so that not even a crash can pair the old header with new samples
                    header.target.unlink(missing_ok=True)
                for file in files:
                    file._rename()
            except KeyboardInterrupt:  # too late to keep the old ones
                for file in files:
                    file._rename()
                raise
            for file in files:
                file._settle()
    finally:
        for file in files:
            file.abort()


def remove_drafts(targets: Iterable[Path]) -> None:
    """Remove what writers of `targets` left behind when they were killed."""
    resolved = [Path(os.path.realpath(target)) for target in targets]
    drafts = {target.with_name(_draft_name(target, "")) for target in resolved}
    for folder in {target.parent for target in resolved}:
        for path in folder.glob(".*.part"):
            without_token = re.sub(r"\w+(?=\.part$)", "", path.name)
            if path.with_name(without_token) in drafts:
                with contextlib.suppress(OSError):
                    path.unlink()


def _draft_name(target: Path, token: str) -> str:
    """Return a hidden name that is short enough for any file system, and yet differs for each target."""
    return f".{target.name[:50]}.{zlib.crc32(os.fsencode(target.name)):08x}-{token}.part"
