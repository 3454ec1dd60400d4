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
from streamcoder.api.planning import ArchivePlan
from streamcoder.archive import Archive
from streamcoder.archive.digest import SampleDigest
from streamcoder.archive.reader import CUT, DAMAGED
from streamcoder.block import Block
from streamcoder.codec import Cutter, Header, pack
from streamcoder.codec.annotations import annotations_of
from streamcoder.codec.verify import first_violation
from streamcoder.errors import DataError, writing
from streamcoder.source import Source

log = logging.getLogger(__name__)


class Verdict(NamedTuple):
    """What becomes of an archive, and why. One that is the `last_copy` of something is set aside."""

    replace: bool
    reason: str = ""
    last_copy: bool = False


def judge(target: Path, source: Source, plan: ArchivePlan, may_loosen: bool, force: bool) -> Verdict:
    """Whether to make `target` anew by the `plan`. Unless it `may_loosen`, no bound becomes wider."""
    try:
        archive = Archive(target)
    except DataError:
        return Verdict(True, "that could not be read", last_copy=True)
    with archive:
        if not _has_samples_of(archive, source):
            return Verdict(True, "of other samples", last_copy=True)
        reason = _difference(archive, source, plan)
        if not _is_better_than(archive, plan, may_loosen) or force:
            return Verdict(bool(reason), reason, last_copy=_has_more_labels(archive, source, plan.header))
        # Its bounds are better, and what only tells how it was stored is no reason to give those up.
        if not _difference(archive, source, _coded_like(archive, plan)):
            return Verdict(False, f"kept, as it is tighter ({archive.header.promise})")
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
    if not _has_other_channels_of(archive, source):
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


def _has_other_channels_of(archive: Archive, source: Source) -> bool:
    """Whether each of the archive's other channels is the source's of that place, or its beginning."""
    unmatched = {channel.place: channel for channel in archive.others}
    for track in source._tracks()[1:]:
        columns = {
            column: unmatched.pop(place) for column, place in enumerate(track.places) if place in unmatched
        }
        if not columns:
            continue
        digests = {column: SampleDigest() for column in columns}
        length = max(channel.end - channel.first for channel in columns.values())
        for block in track.source.between(track.source.first, track.source.first + length):
            for column, digest in digests.items():
                digest.add(replace(block, counts=block.counts[:, column : column + 1]))
        if any(columns[column].digest != digest.result() for column, digest in digests.items()):
            return False
    return not unmatched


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


def _difference(archive: Archive, source: Source, plan: ArchivePlan) -> str:
    """How an archive of these samples differs from the one that is asked for. Empty if it does not."""
    if not all(map(_is_whole, (archive, *archive.others))):
        return "that was unfinished or damaged"
    if archive.end - archive.first != source.length:
        return "whose source has grown"
    if len(archive.others) != len(plan.others):
        return "that lacked some channels"
    if archive.header.bounds != plan.header.bounds:
        return f"within {archive.header.promise}"
    same_annotations = all(
        old == new for old, new in zip_longest(_stored_in(archive), _annotations_of(source))
    )
    same_others = [one.opening for one in archive.others] == [one.opening for one in plan.others]
    if pack(archive.header) != pack(plan.header) or not same_others or not same_annotations:
        return "of other options or annotations"
    return ""


def _is_whole(archive: Archive) -> bool:
    causes = (getattr(message, "cause", None) for message in archive.messages(warn=False))
    return archive.finished and not any(cause in (DAMAGED, CUT) for cause in causes)


def _is_better_than(archive: Archive, plan: ArchivePlan, may_loosen: bool) -> bool:
    """Whether the user would not expect to lose the archive's fidelity. Lossless is always such."""
    pairs = list(zip(archive.header.bounds, plan.header.bounds, strict=True))
    planned = {channel.place: channel.header for channel in plan.others}
    pairs += [(other.header.bounds[0], planned[other.place].bounds[0]) for other in archive.others]
    for before, after in pairs:
        if before.quality == "lossless" and after.quality != "lossless":
            return True
        if not (may_loosen or after.implies(before)):
            return True
    return False


def _coded_like(archive: Archive, plan: ArchivePlan) -> ArchivePlan:
    """The `plan`, with the archive's own bounds and dictionaries."""

    def like(stored: Header, planned: Header) -> Header:
        # A lossy header has neither of these.
        pairs = zip(planned.signal.leads, stored.signal.leads, strict=True)
        leads = tuple(replace(new, limits=old.limits) for new, old in pairs)
        signal = replace(planned.signal, leads=leads, first_time=stored.signal.first_time)
        return replace(stored, signal=signal, stream=planned.stream or stored.stream)

    stored = {other.place: other.header for other in archive.others}
    others = [one._replace(header=like(stored.get(one.place, one.header), one.header)) for one in plan.others]
    return plan._replace(header=like(archive.header, plan.header), others=others)


def _has_more_labels(archive: Archive, source: Source, header: Header) -> bool:
    """Whether the archive has a start time or annotations that a new one would lack."""
    loses_start = archive.signal.start_time is not None and header.signal.start_time is None
    return loses_start or _has_more_annotations(archive, source)


def _has_more_annotations(archive: Archive, source: Source) -> bool:
    if not source._gives_annotations:  # then the user wants them gone
        return False
    return not set(_stored_in(archive)) <= set(_annotations_of(source))


def _stored_in(archive: Archive) -> Iterator[Annotation]:
    for message in archive.messages(warn=False):
        yield from annotations_of(message)


def _annotations_of(source: Source) -> list[Annotation]:
    return sorted(source._stored_annotations(), key=by_sample) if source._gives_annotations else []
