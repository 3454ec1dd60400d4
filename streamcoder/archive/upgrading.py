"""Go on with a timeline that an earlier release began, so that an upgrade leaves no hole in a journal.

As a rule, all files of a timeline are coded alike, and any change begins a new one. An upgrade is the one
exception, because the user has changed nothing. Releases 1 and 2 wrote format version 1, and their default
bounds were looser than today's. So a timeline may have some such *old files*, followed by present ones.

Old files are never rewritten, and each keeps its own header. Whoever reads across both kinds sees one stream:

- A reader of the folder decodes each file by its own version (timeline.py).
- A subscriber has one header and one decoder, so old messages are turned into the present version as they are
  served. They give exactly the samples that they gave before.
- Either is told the loosest of the bounds, so that no header promises more than holds. That is safe because
  bounds only steer the encoder: a payload decodes the same whatever its header's bounds say.
"""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace

from streamcoder.codec import Bound, Decoder, Encoder, Gap, Header, Segment, is_restart
from streamcoder.signal import Lead, may_be_ecg

# The bounds that releases 1 and 2 chose for the user.
_OLD_DEFAULT = Bound(rms=15, max_error=75)
_OLD_DEFAULT_WITHOUT_SCALE = Bound(prdn=5)
_OLD_DIAGNOSTIC = Bound(rms=10, max_error=50, level_error=17)


def can_continue(stored: Header, present: Header) -> bool:
    """Whether a stream with the `present` header may go on in a timeline whose last file has `stored`."""
    if stored.codes_like(present):
        return True
    if stored.version != 1 or stored.signal.leads != present.signal.leads:
        return False

    # Put in what an upgrade changes by itself. Any difference that is left is the user's.
    bounds: list[Bound] = []
    for lead, old, new in zip(stored.signal.leads, stored.bounds, present.bounds, strict=True):
        if _is_changed_default(lead, old, new):
            bounds.append(new)
        else:
            bounds.append(old)
    upgraded = replace(stored, version=present.version, bounds=tuple(bounds))
    return upgraded.codes_like(present)


def _is_changed_default(lead: Lead, old: Bound, new: Bound) -> bool:
    """Whether one configuration can have given `lead` the bound `old` in version 1, and `new` today."""
    if lead.counts_per_mv is None:
        return old == _OLD_DEFAULT_WITHOUT_SCALE and new.quality == "lossless"
    if old == _OLD_DEFAULT:
        # The default is lossless for a channel that is no ECG, and for a source that is a lossy archive.
        return new.quality in ("diagnostic", "lossless")
    # A named quality applied to every channel then, and now applies only to ECG.
    return old == _OLD_DIAGNOSTIC and new.quality == "lossless" and not may_be_ecg(lead)


def common_bounds(older: Header, newer: Header) -> tuple[Bound, ...]:
    """For each lead, a bound that holds under both headers of one timeline."""
    return tuple(loosest([new, old]) for old, new in zip(older.bounds, newer.bounds, strict=True))


def loosest(bounds: list[Bound]) -> Bound:
    """The tightest bound that samples are sure to be within, if they are within any one of `bounds`."""
    lossy = [astuple(bound) for bound in bounds if bound.quality != "lossless"]
    if not lossy:
        return bounds[0]
    limits: list[float | None] = []
    for same_kind in zip(*lossy, strict=True):
        if None in same_kind:  # one of the bounds has no limit of this kind
            limits.append(None)
        else:
            limits.append(max(same_kind))
    return Bound(*limits)


def in_version(version: int, stored: Header, messages: Iterable[Segment | Gap]) -> Iterator[Segment | Gap]:
    """Yield `messages`, which were coded under `stored`, so that a decoder of `version` gives their samples.

    They must be contiguous from a restart point. Positions, stamps and annotations stay as they are.
    """
    if stored.version == version or stored.profile == "plain":  # plain payloads are the same in each version
        yield from messages
        return

    target = replace(stored.lossless(), version=version)
    decoder = Decoder(stored, atoms=False)
    encoder = Encoder(target)
    for message in messages:
        # The new messages restart wherever the old ones did. So they come out the same wherever a read
        # begins, and a subscriber that reconnects among them can keep its decoder's state.
        if is_restart(message):
            encoder = Encoder(target)
        for block in decoder.decode_or_gap(message):
            yield from encoder.encode(block)
