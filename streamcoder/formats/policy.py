"""What an output may replace, and who may read it. Both follow from what it is made of."""

import os
import stat
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from streamcoder.errors import OutputError, UsageError, writing
from streamcoder.formats.receipts import can_be_made_again
from streamcoder.source import Source

# Permission bits, by whose they are and by what they allow.
_OWNER = 0o700
_GROUP = 0o070
_OTHERS = 0o007
_READ = 0o444
_ENTER = 0o111


@dataclass(frozen=True)
class OutputPolicy:
    inputs: tuple[Path, ...] = ()  # the files that the output is made from
    lasting: bool = False  # its source will still be there afterwards, to make it again
    private: bool = False  # for its owner alone
    force: bool = False
    damage: Callable[[], str | None] = lambda: None  # of the source, as far as it has been read

    @classmethod
    def of(cls, source: Source | None, force: bool = False) -> "OutputPolicy":
        """For an output of `source`, or of a subscription if there is none."""
        if source is None or source.live:
            return cls(private=True, force=force)  # as there are no permissions to go by
        lasting = bool(source.files) or source.simulated
        return cls(source.files, lasting=lasting, force=force, damage=source.damage)

    def check_path(self, path: Path) -> None:
        """Raise if no file can be put at `path`, or if that is one of the inputs."""
        with writing(path):
            if not path.parent.is_dir():
                raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
            if not os.access(path.parent, os.W_OK):
                raise OutputError(f"cannot write {path}: its folder is not writable; choose another")
            if not path.exists():
                return
            if not path.is_file():
                kind = "folder" if path.is_dir() else "device or a pipe"
                raise OutputError(f"cannot write {path}: it is a {kind}; choose another name")
            if any(file.exists() and path.samefile(file) for file in self.inputs):
                raise UsageError(f"{path} is the input, or part of it; choose another name for the output")

    def may_replace(self, path: Path) -> bool:
        """Whether nothing would be lost with what is at `path`, or the user has accepted that."""
        with writing(path):
            if self.force or not path.exists() or path.stat().st_size == 0:
                return True
            # A source can rot without a change of its size or time, and its old output is then the better.
            return can_be_made_again(path) and not self.damage()

    def check_replaceable(self, path: Path) -> None:
        if not self.may_replace(path):
            raise UsageError(
                f"{path} exists, and may be the only copy of what it holds; "
                "choose another name, or add --force to replace it"
            )

    def permissions_in(self, folder: Path) -> int:
        """The most that a new file in `folder` may grant."""
        if self.private:
            return 0o600
        return 0o666 & permissions_like(self.inputs, folder)


OWN_FILE = OutputPolicy(private=True, force=True)  # one in which a daemon keeps its state


def permissions_like(models: Iterable[Path], folder: Path) -> int:
    """The permissions under which something new in `folder` has no reader that one of the `models` lacks."""
    allowed = _OWNER | _GROUP | _OTHERS
    if sys.platform == "win32":  # there, it inherits its folder's
        return allowed
    # The new one's group is its folder's or the user's, depending on the system.
    parent = folder.stat()
    inherits_group = parent.st_mode & stat.S_ISGID or sys.platform == "darwin"
    group = parent.st_gid if inherits_group else os.getegid()
    for path, needed in _guards_of(models, folder):
        status = path.stat()
        lets_group = status.st_mode & needed & _GROUP
        lets_all = lets_group and status.st_mode & needed & _OTHERS
        if not lets_all:
            allowed &= ~_OTHERS
        if not (lets_all or (lets_group and status.st_gid == group)):
            allowed &= ~_GROUP
    return allowed


def _guards_of(models: Iterable[Path], folder: Path) -> set[tuple[Path, int]]:
    """The models, and the folders above them that `folder` is not in, each with what a reader needs."""
    shared = {folder.resolve(), *folder.resolve().parents}
    guards: set[tuple[Path, int]] = set()
    for model in filter(Path.exists, models):
        real_path = model.resolve()
        guards.add((real_path, _READ))
        guards.update((above, _ENTER) for above in real_path.parents if above not in shared)
    return guards
