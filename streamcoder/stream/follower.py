"""One publisher's streams as a subscriber sees them: each a single sequence, through breaks and restarts."""

import contextlib
import logging
import math
import secrets
import time
from dataclasses import dataclass, field, replace

from streamcoder.codec import Body, Gap, Header, Message, Segment, unpack
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, LinkError
from streamcoder.stream.findings import POSITIONS, FindingObject, RepeatFilter
from streamcoder.stream.protocol import EARLIER, MAX_STREAMS, NEXT_STATE, Frames, Request, unpack_map

RESTARTED = "the publisher restarted"

log = logging.getLogger(__name__)


@dataclass
class StreamPosition:
    """Where a subscriber is in a stream. Its own sample numbers are the publisher's plus `offset`."""

    token: str
    position: int
    wanted: int  # earlier samples come only to lead the decoder in
    header: Header
    reached: int  # it has all findings before this sample
    offset: int = 0
    last_arrival: float = field(default_factory=time.monotonic)
    repeats: RepeatFilter = field(default_factory=RepeatFilter)


class Follower:
    """The subscriber's side of the protocol, without sockets. DataError means: ask again."""

    def __init__(self, wish: Request) -> None:
        self.names: tuple[str, ...] | None = None  # once the publisher has said
        self.places: dict[str, StreamPosition] = {}
        self.lasting = False
        self.unnamed = False  # nobody has chosen the stream's name
        self.closing = False
        self._wish = replace(wish, client=secrets.token_hex(8))
        self._states: dict[str, str] = {}
        self._announced: dict[str, tuple[str, bool, int, int]] = {}

    @property
    def ended(self) -> bool:
        return self.names is not None and all(self._states[name] == "ended" for name in self.names)

    def request(self) -> Request:
        resume = {name: (place.token, place.position) for name, place in self.places.items()}
        reached = {name: place.reached for name, place in self.places.items() if self._wish.findings}
        return replace(self._wish, resume=resume, reached=reached)

    def farewell(self) -> Request:
        return Request("bye", client=self._wish.client)

    def take(self, frames: Frames) -> list[tuple[str, Message | FindingObject]]:
        """The messages or findings, each with its stream's name, that these frames give."""
        if len(frames) != 2:
            raise DataError(f"malformed message: it has {len(frames)} frames, not 2")
        if not frames[0]:
            fields = unpack_map(frames[1])
            if fields.get("notice") == "findings" and self._wish.findings:
                return self._findings(fields)
            self._note(fields)
            return []
        name, message = frames[0].decode(errors="replace"), unpack(frames[1])
        if self._states.get(name) == "ended":
            return []
        if isinstance(message, Header):
            self._advance(name, "header")
            return [(name, each) for each in self._start(name, message)]
        place = self.places.get(name)
        if place is None or message.start != place.position:
            raise DataError(f"malformed message: sample {message.start} of {name!r} is not the next one")
        self._advance(name, type(message).__name__.lower())
        place.position, place.last_arrival = message.end, time.monotonic()
        return [(name, _shifted(message, place) if place.offset else message)]

    def _advance(self, name: str, event: str) -> None:
        if (state := self._states.get(name, "unlisted")) != "ended":
            if (state, event) not in NEXT_STATE:
                raise DataError(f"malformed message: a {event} came while {name[:100]!r} was {state}")
            self._states[name] = NEXT_STATE[state, event]

    def _note(self, fields: dict[str, object]) -> None:
        match fields:
            case {"notice": "welcome", "streams": tuple(names), "lasting": bool(lasting)}:
                if len(names) > MAX_STREAMS or not all(isinstance(name, str) for name in names):
                    raise DataError("malformed message: a list of streams is past the limits")
                if (self._wish.start or self._wish.end) and not fields.get("ranges"):
                    raise LinkError("the publisher takes neither a clock time nor an end; upgrade it")
                if self._wish.findings and not fields.get("findings"):
                    raise LinkError("the publisher has no findings; only a daemon with a monitor does")
                for name in sorted(self._states.keys() - set(names)):
                    if self._states[name] != "ended":
                        log.warning("%r is no longer published", name)
                self.names, self.lasting, self.closing = names, lasting, False
                self.unnamed = fields.get("unnamed") is True
                ended = {name: state for name, state in self._states.items() if state == "ended"}
                self._states = dict.fromkeys(names, "listed") | ended
            case {
                "notice": "start",
                "stream": str(name),
                "token": str(token),
                "resumed": bool(resumed),
                "position": int(position),
                "wanted": int(wanted),
            }:
                if not 0 <= position <= MAX_POSITION or len(token) > 100:
                    raise DataError(f"malformed message: stream {name[:100]!r} cannot start as it says")
                if fields.get("reloaded") and name in self.places and token != self.places[name].token:
                    self._states[name] = "listed"  # even if it had ended
                self._advance(name, "start")
                if fields.get("early"):
                    log.warning("%r began after the start asked for; %s", name, EARLIER)
                self._announced[name] = token, resumed, position, wanted
            case {"notice": "refused", "reason": str(reason)}:
                raise LinkError(f"the request is refused: {''.join(filter(str.isprintable, reason[:1000]))}")
            case {"notice": "closing"}:
                self.closing = True

    def _findings(self, fields: dict[str, object]) -> list[tuple[str, Message | FindingObject]]:
        match fields:
            case {"stream": str(name), "findings": tuple(findings), "reached": int(reached)} if (
                name in self.places
            ):
                place = self.places[name]
                if "lost" in fields:
                    log.warning(
                        "findings of %r from sample %d on are missing: %a",
                        name,
                        reached + place.offset,
                        fields["lost"],
                    )
                place.reached = reached
                with contextlib.suppress(KeyError, TypeError):
                    fresh = place.repeats.new(findings) if self._states[name] != "ended" else []
                    return [(name, _moved(one, place)) for one in fresh]
        raise DataError("malformed message: it is no list of findings")

    def _start(self, name: str, header: Header) -> list[Message | FindingObject]:
        token, resumed, position, wanted = self._announced.pop(name)
        old = self.places.get(name)
        if old is None:
            self.places[name] = StreamPosition(token, position, wanted, header, wanted)
            return [header]
        if token != old.token:
            log.warning("the publisher of %r has restarted", name)
        if resumed and position == old.position and header.codes_like(old.header):
            old.token = token
            return []
        # Its numbers begin anew. Ours go on, after a gap of about the time away that keeps the segment grid.
        end = old.position + old.offset
        away = max(round((time.monotonic() - old.last_arrival) * header.signal.rate), 1)
        offset = math.ceil((end + away - position) / header.segment) * header.segment
        self.places[name] = StreamPosition(token, position, old.wanted, header, wanted, offset)
        if self._wish.findings:
            log.warning(
                "of %r, findings from sample %d up to the restart may be missing",
                name,
                old.reached + old.offset,
            )
        ended = [
            _moved(event | {"end": max(old.position, event["start"])}, old)
            for event in old.repeats.open_events
        ]
        gap = Gap(end, position + offset - end, RESTARTED)
        return [*ended, gap] if header.codes_like(old.header) else [*ended, gap, header]


def _moved(finding: FindingObject, place: StreamPosition) -> FindingObject:
    return finding | {key: finding[key] + place.offset for key in POSITIONS if finding.get(key) is not None}


def _shifted(message: Body, place: StreamPosition) -> Body:
    start = message.start + place.offset
    if isinstance(message, Segment):
        return message._replace(start=start, number=start // place.header.segment)
    return message._replace(start=start)
