"""The subscriber's side of the protocol, without sockets.

A `Follower` is given the frames that arrive from one publisher, over any number of connections. It turns them
into one contiguous sequence of messages for each stream, and it writes the request for each new connection.

- It checks each reply against the stream's state (`NEXT_STATE` in protocol.py) and position. A reply that
  does not fit raises DataError. The caller then connects anew, and the request says where each stream was.
- On each connection a stream opens with a `start` notice and its header. If the publisher has resumed, the
  messages simply go on, and the caller sees nothing of the break. It is given the header again only if it
  needs a new decoder, as when a daemon has been upgraded to another format version.
- If the publisher's sample numbers have begun anew, the subscriber's own run on. The follower gives out a gap
  of about the time away, and from then on adds an offset to every sample number.
- A new stay is not joined to the one before. Its header is given out, and it keeps its own sample numbers.
"""

import contextlib
import logging
import math
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streamcoder.codec import Gap, Header, Message
from streamcoder.codec.cutting import moved
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, LinkError
from streamcoder.stream.bundles import Unbundler
from streamcoder.stream.findings import POSITIONS, FindingObject, RepeatFilter
from streamcoder.stream.protocol import EARLIER, MAX_STREAMS, NEXT_STATE, Frames, Request, reason_in

RESTARTED = "the publisher restarted"

MAX_TOKEN = 100  # characters

log = logging.getLogger(__name__)


@dataclass
class StreamPosition:
    """Where a subscriber is in a stream. Its own sample numbers are the publisher's plus `offset`."""

    token: str  # of the publisher's run
    position: int  # the publisher's number of the next sample
    wanted: int  # earlier samples come only to lead the decoder in
    header: Header
    reached: int  # it has all findings before this sample
    offset: int = 0
    last_arrival: float = field(default_factory=time.monotonic)
    repeats: RepeatFilter = field(default_factory=RepeatFilter)


class _StartNotice(NamedTuple):
    """What a `start` notice said. It is acted on when the header follows."""

    token: str
    resumed: bool
    position: int
    wanted: int


class Follower:
    """Follows the streams of one publisher that `wish` asks for."""

    def __init__(self, wish: Request) -> None:
        self.names: tuple[str, ...] | None = None  # of the streams, once the publisher has said
        self.places: dict[str, StreamPosition] = {}  # of the streams that have begun
        self.lasting = False  # the publisher is a daemon, and worth waiting for when it goes away
        self.unnamed = False  # nobody has chosen the stream's name
        self.closing = False  # the publisher has said that it stops
        self._wish = replace(wish, client=secrets.token_hex(8), bundles=True)
        self._unbundler = Unbundler()
        self._states: dict[str, str] = {}
        self._announced: dict[str, _StartNotice] = {}

    @property
    def ended(self) -> bool:
        """Whether every stream has come to its end."""
        if not self.names:  # a hub has none until a gateway dials in
            return False
        return all(self._states[name] == "ended" for name in self.names)

    def request(self) -> Request:
        """The request for a new connection, which goes on where the last one stopped."""
        self._unbundler = Unbundler()
        resume = {name: (place.token, place.position) for name, place in self.places.items()}
        reached: dict[str, int] = {}
        if self._wish.findings:
            reached = {name: place.reached for name, place in self.places.items()}
        return replace(self._wish, resume=resume, reached=reached)

    def farewell(self) -> Request:
        """The request that tells the publisher not to expect this subscriber back."""
        return Request("bye", client=self._wish.client)

    def take(self, frames: Frames) -> Iterator[tuple[str, Message | FindingObject]]:
        """Yield the messages or findings that a reply or a bundle gives, each with its stream's name.

        DataError means that a reply is malformed or out of turn, and LinkError that the publisher refuses.
        """
        for name, item in self._unbundler.replies(frames):
            if isinstance(item, dict):
                yield from self._take_notice(item)
            else:
                yield from self._take_message(name, item)

    def _take_message(self, name: str, message: Message) -> list[tuple[str, Message | FindingObject]]:
        if self._states.get(name) == "ended":  # a new connection repeats the header and the end
            return []
        if isinstance(message, Header):
            self._advance(name, "header")
            return [(name, item) for item in self._take_header(name, message)]

        place = self.places.get(name)
        if place is None or message.start != place.position:
            raise DataError(f"malformed message: sample {message.start} of {name!r} is not the next one")
        self._advance(name, type(message).__name__.lower())
        place.position = message.end
        place.last_arrival = time.monotonic()
        return [(name, moved(message, place.offset, place.header))]

    def _advance(self, name: str, event: str) -> None:
        """Move a stream to its next state, or raise DataError if `event` cannot come in its present one."""
        state = self._states.get(name, "unlisted")
        if state == "ended":
            return
        if (state, event) not in NEXT_STATE:
            raise DataError(f"malformed message: a {event} came while {name[:100]!r} was {state}")
        self._states[name] = NEXT_STATE[state, event]

    def _take_notice(self, fields: dict[str, Any]) -> list[tuple[str, Message | FindingObject]]:
        """Act on a notice. One that is not known here is ignored, as the heartbeat is."""
        match fields:
            case {"notice": "findings"} if self._wish.findings:
                return self._take_findings(fields)
            case {"notice": "welcome", "streams": tuple(), "lasting": bool()}:
                self._take_welcome(fields)
            case {
                "notice": "start",
                "stream": str(name),
                "token": str(token),
                "resumed": bool(resumed),
                "position": int(position),
                "wanted": int(wanted),
            }:
                self._take_start(name, _StartNotice(token, resumed, position, wanted), fields)
            case {"notice": "refused", "reason": str()}:
                raise LinkError(f"the request is refused: {reason_in(fields)}")
            case {"notice": "closing"}:
                self.closing = True
        return []

    def _take_welcome(self, fields: dict[str, Any]) -> None:
        """Learn which streams will come. Each that has not ended must now be announced again."""
        names = fields["streams"]
        if len(names) > MAX_STREAMS or not all(isinstance(name, str) for name in names):
            raise DataError("malformed message: a list of streams is past the limits")
        if self._wish.findings and not fields.get("findings"):
            raise LinkError("the publisher has no findings; only a daemon with a monitor does")
        for name in sorted(self._states.keys() - set(names)):
            if self._states[name] != "ended":
                log.warning("%r is no longer published", name)

        self.names = names
        self.lasting = fields["lasting"]
        self.unnamed = fields.get("unnamed") is True
        self.closing = False
        ended = {name: state for name, state in self._states.items() if state == "ended"}
        self._states = dict.fromkeys(names, "listed") | ended

    def _take_start(self, name: str, start: _StartNotice, fields: dict[str, Any]) -> None:
        if not 0 <= start.position <= MAX_POSITION or len(start.token) > MAX_TOKEN:
            raise DataError(f"malformed message: stream {name[:100]!r} cannot start as it says")
        is_another_run = name in self.places and start.token != self.places[name].token
        if is_another_run and fields.get("reloaded"):
            self._states[name] = "listed"  # a reload revives even a stream that had ended
        self._advance(name, "start")
        if fields.get("early"):
            log.warning("%r began after the start asked for; %s", name, EARLIER)
        self._announced[name] = start

    def _take_findings(self, fields: dict[str, Any]) -> list[tuple[str, Message | FindingObject]]:
        """Return the findings of a notice that have not come before, in the subscriber's sample numbers."""
        malformed = "malformed message: it is no list of findings"
        match fields:
            case {"stream": str(name), "findings": tuple(findings), "reached": int(reached)}:
                place = self.places.get(name)
            case _:
                raise DataError(malformed)
        if place is None:
            raise DataError(malformed)

        if "lost" in fields:
            lost_from = reached + place.offset
            log.warning("findings of %r from sample %d on are missing: %a", name, lost_from, fields["lost"])
        place.reached = reached
        with contextlib.suppress(KeyError, TypeError):  # a finding lacks a key, or has one of the wrong type
            if self._states[name] == "ended":
                return []
            fresh = place.repeats.new(findings)
            return [(name, _shifted_finding(finding, place)) for finding in fresh]
        raise DataError(malformed)

    def _take_header(self, name: str, header: Header) -> list[Message | FindingObject]:
        """Begin a stream or go on with it, as its `start` notice said. Returns what the caller is to see."""
        start = self._announced.pop(name)
        old = self.places.get(name)
        if old is None or is_new_stay(old.header, header):
            place = StreamPosition(start.token, start.position, start.wanted, header, start.wanted)
            self.places[name] = place
            if old is None:
                return [header]
            return [*_ends_of_open_events(old), header]

        if start.token != old.token:
            log.warning("the publisher of %r has restarted", name)
        goes_on = start.resumed and start.position == old.position
        if not goes_on or not _is_same_but_for_upgrade(old.header, header):
            return self._bridge_restart(name, start, header)
        old.token = start.token
        if _still_holds(old.header, header) and header.delay == old.header.delay:
            return []
        old.header = header
        return [header]

    def _bridge_restart(
        self, name: str, start: _StartNotice, header: Header
    ) -> list[Message | FindingObject]:
        """The publisher's sample numbers have begun anew. Let ours run on, after a gap for the time away."""
        old = self.places[name]
        own_end = old.position + old.offset
        seconds_away = time.monotonic() - old.last_arrival
        samples_away = max(round(seconds_away * header.signal.rate), 1)
        # The offset is a whole number of segments, since a decoder refuses segments that lie off the grid.
        segments = math.ceil((own_end + samples_away - start.position) / header.segment)
        offset = segments * header.segment
        self.places[name] = StreamPosition(
            start.token, start.position, old.wanted, header, start.wanted, offset
        )
        if self._wish.findings:
            missing_from = old.reached + old.offset
            log.warning("of %r, findings from sample %d up to the restart may be missing", name, missing_from)

        items = _ends_of_open_events(old)
        items.append(Gap(own_end, start.position + offset - own_end, RESTARTED))
        if not header.codes_like(old.header) or header.delay != old.header.delay:
            items.append(header)
        return items


def is_new_stay(old: Header, new: Header) -> bool:
    """Whether a stream has passed to another subject. A publisher without stays cannot say."""
    stays = {old.signal.stay, new.signal.stay}
    return len(stays) == 2 and None not in stays


def _ends_of_open_events(place: StreamPosition) -> list[Message | FindingObject]:
    """The publisher's next run knows nothing of the events that are open, so they end with these samples."""
    ends: list[Message | FindingObject] = []
    for event in place.repeats.open_events:
        ended = event | {"end": max(place.position, event["start"])}
        ends.append(_shifted_finding(ended, place))
    return ends


def _is_same_but_for_upgrade(old: Header, new: Header) -> bool:
    """Whether two headers differ at most in what may change within a timeline: version and bounds."""
    return replace(new, version=old.version, bounds=old.bounds).codes_like(old)


def _still_holds(old: Header, new: Header) -> bool:
    """Whether the `old` header decodes the messages of a timeline's `new` one, and is true of them.

    A subscriber that began in an earlier release's samples was told their looser bounds. If it reconnects
    further on, the header has tighter ones, and it must keep its decoder all the same.
    """
    if new.codes_like(old):
        return True
    decodes_alike = new.version == old.version or new.profile == "plain"
    is_as_tight = all(now.implies(before) for now, before in zip(new.bounds, old.bounds, strict=True))
    return decodes_alike and is_as_tight


def _shifted_finding(finding: FindingObject, place: StreamPosition) -> FindingObject:
    """A copy of `finding` in the subscriber's sample numbers."""
    shifted = {key: finding[key] + place.offset for key in POSITIONS if finding.get(key) is not None}
    return finding | shifted
