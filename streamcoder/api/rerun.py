"""The archive that is already where a new one should go: is it current, and would anything be lost with it?

Names, times and lengths say nothing sure about that. Two patients' files can have one name, and a copy can
have any time. So the source is read, and compared with the digest that the archive has of its own source.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

from streamcoder.annotation import Annotation, by_sample
from streamcoder.archive import Archive, ArchiveSource
from streamcoder.archive.digest import SampleDigest
from streamcoder.archive.reader import CUT, DAMAGED
from streamcoder.block import Block
from streamcoder.codec import Cutter, Header, pack
from streamcoder.codec.header import describe_bounds
from streamcoder.codec.verify import first_violation
from streamcoder.errors import DataError, writing
from streamcoder.source import Source

log = logging.getLogger(__name__)


class Verdict(NamedTuple):
    """What becomes of an archive, and why. One that is the `last_copy` of something is set aside."""

    replace: bool
    reason: str = ""
    last_copy: bool = False


def judge(target: Path, source: Source, header: Header, may_loosen: bool, force: bool) -> Verdict:
    """Whether to make `target` anew under `header`. Unless it `may_loosen`, no bound becomes wider."""
    try:
        archive = Archive(target)
    except DataError:
        return Verdict(True, "that could not be read", last_copy=True)
    with archive:
        if not _has_samples_of(archive, source):
            return Verdict(True, "of other samples", last_copy=True)
        reason = _difference(archive, source, header)
        if not _is_better_than(archive.header, header, may_loosen) or force:
            return Verdict(bool(reason), reason, last_copy=_has_more_labels(archive, source, header))
        # Its bounds are better, and what only tells how it was stored is no reason to give those up.
        as_it_is = replace(
            archive.header, signal=header.signal, stream=header.stream or archive.header.stream
        )
        if not _difference(archive, source, as_it_is):
            return Verdict(False, f"kept, as it is tighter ({describe_bounds(archive.header.bounds)})")
        return Verdict(True, reason, last_copy=True)


def can_be_made_from(target: Path, source: Source) -> bool:
    """Whether `source` has all that the archive `target` holds."""
    with contextlib.suppress(DataError), Archive(target) as archive:
        return _has_samples_of(archive, source) and not _has_more_annotations(archive, source)
    return False


@contextlib.contextmanager
def setting_aside(target: Path) -> Iterator[None]:
    """Give `target` another name, and give it back its own if no new one has been made meanwhile."""
    names = (target.with_name(f"{target.name}.old{number or ''}") for number in count())
    with writing(target):
        spare = next(name for name in names if not name.exists())
        target.rename(spare)
    try:
        yield
    finally:
        if target.exists():
            log.warning("%s is kept, since it holds what its source no longer gives", spare)
        else:
            spare.rename(target)


def _has_samples_of(archive: Archive, source: Source) -> bool:
    """Whether the archive was made from `source`, or from its beginning."""
    length = archive.end - archive.first
    if not source.repeatable or len(archive.signal.leads) != len(source.signal.leads):
        return False
    if source.length is None or source.length < length:
        return False
    beginning = source.between(source.first, source.first + length)
    if archive.digest is None:  # it is cut short, or from a stream or an earlier release
        return _is_within_bound(archive, (block._moved(archive.first - source.first) for block in beginning))
    digest = SampleDigest()
    for block in beginning:
        digest.add(block)
    return digest.result() == archive.digest


def _is_within_bound(archive: Archive, originals: Iterator[Block]) -> bool:
    """Whether all that can be decoded is as near to the `originals` as the archive promises."""
    header = archive.header
    decoded = archive.blocks(atoms=True, warn=False)  # a segment at a time
    block = next(decoded, None)
    for original in Cutter(header.signal, header.segment).cut(originals):
        while block is not None and block.end <= original.start:
            block = next(decoded, None)
        if block is None:
            return False
        if block.gap is None and (original.gap is not None or first_violation(header, original, block)):
            return False
    return True


def _difference(archive: Archive, source: Source, header: Header) -> str:
    """How an archive of these samples differs from the one that is asked for. Empty if it does not."""
    if not _is_whole(archive):
        return "that was unfinished or damaged"
    if archive.end - archive.first != source.length:
        return "whose source has grown"
    if archive.header.bounds != header.bounds:
        return f"within {describe_bounds(archive.header.bounds)}"
    stored = ArchiveSource(archive)._stored_annotations()
    same_annotations = all(old == new for old, new in zip_longest(stored, _annotations_of(source)))
    if pack(archive.header) != pack(header) or not same_annotations:
        return "of other options or annotations"
    return ""


def _is_whole(archive: Archive) -> bool:
    causes = (getattr(message, "cause", None) for message in archive.messages(warn=False))
    return archive.finished and not any(cause in (DAMAGED, CUT) for cause in causes)


def _is_better_than(old: Header, new: Header, may_loosen: bool) -> bool:
    """Whether the user would not expect to lose the `old` header's fidelity. Lossless is always such."""
    for before, after in zip(old.bounds, new.bounds, strict=True):
        if before.quality == "lossless" and after.quality != "lossless":
            return True
        if not (may_loosen or after.implies(before)):
            return True
    return False


def _has_more_labels(archive: Archive, source: Source, header: Header) -> bool:
    """Whether the archive has a start time or annotations that a new one would lack."""
    loses_start = archive.signal.start_time is not None and header.signal.start_time is None
    return loses_start or _has_more_annotations(archive, source)


def _has_more_annotations(archive: Archive, source: Source) -> bool:
    if not source._gives_annotations:  # then the user wants them gone
        return False
    return not set(ArchiveSource(archive)._stored_annotations()) <= set(_annotations_of(source))


def _annotations_of(source: Source) -> list[Annotation]:
    return sorted(source._stored_annotations(), key=by_sample) if source._gives_annotations else []
