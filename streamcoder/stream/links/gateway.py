"""One gateway's connection, as a hub sees it. wire.py has the protocol, and gateways.py the socket.

It has no socket of its own: frames go in by `take`, and answers come out in `outbox`. It belongs to the
thread of the hub's socket. Others read only `trouble` and `clock_offset`.

Each of its streams is first *offered*, while the daemon looks at its journal, and then *flowing*.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import msgpack

from streamcoder.codec import Header, Message, unpack
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, UsageError
from streamcoder.signal import MAX_NAME
from streamcoder.stream.bundles import Fields, Unbundler
from streamcoder.stream.links import wire
from streamcoder.stream.links.ends import Inlet, Offer
from streamcoder.stream.protocol import check_stream_name
from streamcoder.timelines import is_timeline

LOST = "the link to the gateway is lost"
STOPPED = "the gateway was stopped"

MAX_REQUESTS = 2048  # and heartbeats, in REQUEST_SECONDS; enough for each stream to be offered and confirmed
REQUEST_SECONDS = 10.0


@dataclass
class _Incoming:
    number: int  # by which receipts name it
    offer: Offer
    admission: Future[Inlet] | None  # until it is answered
    inlet: Inlet | None = None
    confirmed: int | None = None  # the sample in the last receipt
    wants_confirmation: bool = False
    is_complete: bool = False  # the gateway has been told so

    @property
    def is_open(self) -> bool:
        """Whether it is offered or flowing, and not refused or complete."""
        return bool(self.admission or self.inlet) and not self.is_complete


class Gateway:
    """The connection of the gateway with this public `key`. `admit` passes an offer on to the daemon."""

    def __init__(self, key: bytes, admit: Callable[["Gateway", Offer], Future[Inlet]]) -> None:
        self.key = key
        self.outbox: list[bytes] = []
        self.clock_offset = 0.0
        self.heard_at = time.monotonic()
        self.streams: dict[str, _Incoming] = {}
        self._admit = admit
        self._ending: str | None = None  # why the connection is over
        self._unbundler = Unbundler()
        self._unreceipted = 0  # of the window
        self._receipt_at = 0.0  # when the next is due, on the monotonic clock
        self._usual_silence = wire.RECEIPT_SECONDS
        self._requests = 0  # since `_counted_at`
        self._counted_at = self.heard_at

    @property
    def trouble(self) -> str | None:
        is_overdue = time.monotonic() - self.heard_at > self._usual_silence + wire.LINK_SLACK
        if is_overdue and not self._ending:
            return LOST
        return self._ending

    @property
    def is_over(self) -> bool:
        return self._ending is not None

    @property
    def is_waiting(self) -> bool:
        """Whether it can go on only after an answer."""
        if self.outbox or self._unreceipted >= wire.WINDOW // 2:
            return True
        return any(one.admission or one.wants_confirmation for one in self.streams.values())

    def end(self, reason: str) -> None:
        self._ending = self._ending or reason
        self.streams = {}

    def take(self, frame: bytes) -> None:
        """Raises DataError or UsageError if the gateway does not keep to the protocol or its limits."""
        self.heard_at = time.monotonic()
        if not frame:
            self._count_request()
        items = 0
        for stream, item in self._unbundler.read(frame):
            if isinstance(item, dict):
                self._take_request(item)
            else:
                if self._unreceipted + wire.cost(0, items) > 2 * wire.WINDOW:
                    raise DataError("it sends more than the hub has asked for")
                self._take_message(stream, item)
            items += 1
        self._unreceipted += wire.cost(len(frame), items)

    def answer(self, now: float) -> None:
        """Put into the outbox what has become due."""
        is_urgent = False
        for incoming in self.streams.values():
            if incoming.admission and incoming.admission.done():
                self._answer_offer(incoming, incoming.admission)
            inlet = incoming.inlet
            if inlet is None or incoming.is_complete:
                continue
            if (position := inlet.wanted_again()) is not None:
                self._notify("send", incoming.offer, position=position)
                incoming.wants_confirmation = False  # it will ask again
            if inlet.is_complete:
                self._notify("ended", incoming.offer)
                incoming.is_complete = True
                incoming.wants_confirmation = False
            elif incoming.wants_confirmation and inlet.safe >= inlet.position:
                incoming.wants_confirmation = False
                incoming.confirmed = None
                is_urgent = True

        is_busy = any(one.inlet and one.inlet.is_busy for one in self.streams.values())
        needs_room = self._unreceipted >= wire.WINDOW // 2 and not is_busy
        if is_urgent or needs_room or now >= self._receipt_at:
            self._give_receipt(now, with_room=not is_busy)

    def _give_receipt(self, now: float, with_room: bool) -> None:
        safe: list[int] = []
        for incoming in self.streams.values():
            if incoming.inlet and incoming.inlet.safe != incoming.confirmed:
                incoming.confirmed = incoming.inlet.safe
                safe += [incoming.number, incoming.confirmed]
        worked_off = self._unreceipted if with_room else 0
        self._unreceipted -= worked_off
        self.outbox.append(msgpack.packb([worked_off, safe]))
        self._receipt_at = now + wire.receipt_seconds(one.offer.header for one in self.streams.values())

    def _answer_offer(self, incoming: _Incoming, admission: Future[Inlet]) -> None:
        incoming.admission = None
        try:
            inlet = admission.result()
        except UsageError as error:
            self._notify("refused", incoming.offer, reason=str(error))
        except Exception:  # which the daemon has logged; its text is not for gateways
            self._notify("later", incoming.offer, reason="the hub cannot use its journal")
        else:
            incoming.inlet = inlet
            self._notify("send", incoming.offer, position=inlet.attach(self))

    def _notify(self, kind: str, offer: Offer, **keys: object) -> None:
        fields = {"notice": kind, "stream": offer.stream, "timeline": offer.timeline, **keys}
        self.outbox.append(msgpack.packb(fields, unicode_errors="replace"))

    def _take_message(self, stream: str, message: Message) -> None:
        incoming = self.streams.get(stream)
        if incoming is None or incoming.inlet is None or isinstance(message, Header):
            raise DataError(f"it sends a message of {stream[:100]!r} that the hub has not asked for")
        incoming.inlet.take(message)

    def _take_request(self, fields: Fields) -> None:
        """One that is not known here is ignored."""
        self._count_request()
        match fields:
            case {"ask": "offer"}:
                self._take_offer(_offer_in(fields))
            case {"ask": "confirm", "stream": str(name)} if name in self.streams:
                incoming = self.streams[name]
                if incoming.inlet and not incoming.is_complete:
                    incoming.inlet.sync()
                    incoming.wants_confirmation = True
            case {"ask": "clock", "now": float(now)} if math.isfinite(now):
                self.clock_offset = time.time() - now
            case {"ask": "bye"}:
                self.end(STOPPED)
            case {"ask": "subscribe" | "list"}:
                raise UsageError("this port is for gateways; subscribers connect to the hub's [publish] bind")

    def _take_offer(self, offer: Offer) -> None:
        earlier = self.streams.get(offer.stream)
        number = earlier.number if earlier else len(self.streams)
        if number >= wire.MAX_GATEWAY_STREAMS:
            raise UsageError(f"a gateway may have {wire.MAX_GATEWAY_STREAMS} streams")
        others = [one.offer for name, one in self.streams.items() if name != offer.stream and one.is_open]
        headers = [one.header for one in [offer, *others]]
        values = sum(header.signal.rate * len(header.signal.leads) for header in headers)

        incoming = _Incoming(number, offer, admission=None)
        self.streams[offer.stream] = incoming
        if values > wire.MAX_GATEWAY_VALUES:
            reason = f"a gateway's leads may have {wire.MAX_GATEWAY_VALUES:,} samples a second in all"
            self._notify("refused", offer, reason=reason)
            return
        self._usual_silence = max(map(wire.heartbeat_seconds, headers))
        incoming.admission = self._admit(self, offer)

    def _count_request(self) -> None:
        if self.heard_at > self._counted_at + REQUEST_SECONDS:
            self._counted_at = self.heard_at
            self._requests = 0
        self._requests += 1
        if self._requests > MAX_REQUESTS:
            raise DataError(f"it sends over {MAX_REQUESTS} requests in {REQUEST_SECONDS:g} s")


def _offer_in(fields: dict[str, Any]) -> Offer:
    match fields:
        case {"stream": str(name), "timeline": str(timeline), "header": bytes(packed), "first": int(first)}:
            check_stream_name(name[: MAX_NAME + 1])  # its error quotes the name
            header = unpack(packed)
            if isinstance(header, Header) and is_timeline(timeline) and 0 <= first <= MAX_POSITION:
                subject = fields.get("subject")
                if not isinstance(subject, str):
                    subject = None
                return Offer(name, timeline, header, int(first), subject)
    raise DataError("malformed offer; docs/protocol.md describes it")
