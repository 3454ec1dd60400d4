"""The archive that an earlier run has left in an output folder: is it current, and may it go?"""

import contextlib
import filecmp
import logging
import math
import shutil
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from streamcoder.annotation import by_sample
from streamcoder.archive import Archive, ArchiveSource
from streamcoder.archive.reader import DAMAGED
from streamcoder.codec import Gap, Header, pack
from streamcoder.codec.header import describe_bounds
from streamcoder.errors import DataError, writing
from streamcoder.source import Source

log = logging.getLogger(__name__)


class Outdated(NamedTuple):
    """Why an archive is made anew. It is the `last_copy` if its source may have lost what it holds."""

    reason: str
    last_copy: bool = False


def outdated(target: Path, source: Source, header: Header) -> Outdated | None:
    """None if `target` is whole, is coded and annotated as asked, and is newer than its source's files."""
    with contextlib.suppress(DataError, OSError), Archive(target) as archive:
        growth = 0 if source.length is None else source.length - (archive.end - archive.first)
        times = [file.stat().st_mtime for file in source.files if file.exists()]
        if target.stat().st_mtime < max(times, default=math.inf) or growth < 0:
            has_grown = growth > 0 and set(archive.signal.names) <= set(source.signal.names)
            return Outdated("whose source has changed", last_copy=bool(times) and not has_grown)
        gaps = (message for message in archive.messages(warn=False) if isinstance(message, Gap))
        if not archive.finished or any(gap.cause == DAMAGED for gap in gaps):
            return Outdated("that was unfinished or damaged")
        if archive.header.bounds != header.bounds:
            return Outdated(f"within {describe_bounds(archive.header.bounds)}")
        wanted = sorted(source._stored_annotations(), key=by_sample) if source._gives_annotations else []
        same = pack(archive.header) == pack(header) and not growth
        if same and list(ArchiveSource(archive)._stored_annotations()) == wanted:
            return None
        return Outdated("of other options or annotations")
    return Outdated("that could not be read")


@contextlib.contextmanager
def keeping(target: Path) -> Iterator[None]:
    """A copy of `target` stays beside it, unless it has the same bytes afterwards."""
    names = (target.with_name(f"{target.name}.old{number or ''}") for number in count())
    with writing(target):
        spare = next(name for name in names if not name.exists())
        shutil.copy2(target, spare)
    try:
        yield
    finally:
        if filecmp.cmp(target, spare, shallow=False):
            spare.unlink()
        else:
            log.warning("%s is kept, since its source no longer gives the same", spare)
