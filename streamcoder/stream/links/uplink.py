"""A gateway's end of its link to a hub. wire.py has the protocol.

One thread runs one loop. In each round it reads the hub's answers, offers what has not been offered on this
connection, and sends as many messages as the window allows. Then it sleeps until the hub answers, an outbox
has more, or a heartbeat is due. It alone touches the socket and the outboxes, and it may wait for the disk.

Nothing is remembered from one connection to the next. The messages are in the outboxes until the hub has
confirmed them, and the hub says where to go on.
"""

import logging
import math
import queue
import threading
import time
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq

from streamcoder.clocks import wall_offset
from streamcoder.codec import pack
from streamcoder.codec.messages import unpack_value
from streamcoder.errors import DataError, LinkError
from streamcoder.guard import Backoff, LoopGuard
from streamcoder.stream.bundles import Bundler
from streamcoder.stream.connection import Connection
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.links import wire
from streamcoder.stream.links.ends import Offer, Outbox
from streamcoder.stream.protocol import reason_in
from streamcoder.stream.waker import Waker

# In seconds.
FIRST_PAUSE = 0.25  # before connecting again
LONGEST_PAUSE = 15.0
OFFER_AGAIN = 15.0  # after the hub has turned a stream down
RECEIPT_SLACK = 10.0  # by which a receipt may be late, before the link counts as lost
LONGEST_SLEEP = 1.0
CLOCK_STEP = 0.5  # by which the wall clock must be set for the hub to be told

log = logging.getLogger(__name__)


@dataclass
class _Outgoing:
    """How one outbox stands on the present connection."""

    outbox: Outbox
    offer: Offer | None = None  # that has been made
    is_wanted: bool = False  # the hub has said where to go on
    has_asked: bool = False  # for a confirmation
    sent: int = 0  # the sample up to which messages have been sent
    confirmed: int = 0
    offer_at: float = 0.0  # on the monotonic clock; nothing is offered before

    @property
    def is_settled(self) -> bool:
        """Whether the hub has confirmed all that there was to send when that was last asked."""
        return self.offer is None or (self.has_asked and self.confirmed >= self.sent)


class Uplink:
    """Sends outboxes to the hub at `endpoint`. It is a `Sender`."""

    def __init__(
        self, endpoint: str, key: KeyFile | None, server_key: KeyFile | None, guard: LoopGuard
    ) -> None:
        self.address = endpoint
        self.refusal: str | None = None
        self._guard = guard
        self._added: queue.SimpleQueue[Outbox] = queue.SimpleQueue()
        self._closing_at = math.inf  # on the monotonic clock
        self._outgoing: dict[str, _Outgoing] = {}
        self._last_places: dict[str, tuple[str, int]] = {}  # the timeline and sample last asked for
        self._complaints: dict[str, str] = {}  # that have been logged: by stream, or "" for the whole link

        # Of the present connection.
        self._bundler = Bundler()
        self._numbered: list[str] = []  # the streams in the order of their first offers, as in receipts
        self._unreceipted = 0  # of the window
        self._sent_at = 0.0
        self._told_offset = 0.0  # how the wall clock was set when the hub was last told the time

        pauses = Backoff(FIRST_PAUSE, LONGEST_PAUSE)
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._connection = Connection(context, endpoint, self._greeting, key, server_key, "hub", pauses)
        self._connection.usual_silence = wire.RECEIPT_SECONDS + RECEIPT_SLACK
        self._waker = Waker()
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    @property
    def is_connected(self) -> bool:
        return self._connection.is_up

    def add(self, outbox: Outbox) -> None:
        outbox.notify(self._waker.wake)
        self._added.put(outbox)
        self._waker.wake()

    def close(self, patience: float) -> None:
        self._closing_at = time.monotonic() + patience
        self._waker.wake()
        self._thread.join(patience + LONGEST_SLEEP)

    # The rest runs in the uplink's thread.

    def _run(self) -> None:
        is_done = False
        while not is_done:
            try:
                is_done = self._do_round()
            except LinkError as error:
                self._complain("", str(error), is_refusal=True)
                self._connection.renew()
            except DataError:
                self._complain("", f"{self.address} is no hub's port for gateways", is_refusal=True)
                self._connection.renew()
            except Exception as error:
                self._guard.report("the link to the hub", error)
                self._connection.renew()
        self._connection.close(msgpack.packb({"ask": "bye"}))
        self._waker.close()

    def _do_round(self) -> bool:
        """Returns whether it was the last."""
        connection = self._connection
        began = time.monotonic()
        self._sleep(began)
        self._waker.clear()
        while not self._added.empty():
            outbox = self._added.get()
            self._outgoing[outbox.name] = _Outgoing(outbox)

        if frames := connection.receive():
            while frames:
                self._take_answer(unpack_value(frames[-1]))
                frames = connection.receive()
        else:
            connection.idle(time.monotonic() - began)

        if connection.is_up:
            self._send_what_is_due()
        if self._closing_at == math.inf:
            return False
        is_settled = all(outgoing.is_settled for outgoing in self._outgoing.values())
        return is_settled or not connection.is_up or time.monotonic() >= self._closing_at

    def _sleep(self, now: float) -> None:
        connection = self._connection
        seconds = min(LONGEST_SLEEP, connection.pause_left, self._closing_at - now)
        if connection.is_up:
            seconds = min(seconds, self._heartbeat_at - now)
        sources: list[Any] = [*connection.pollable, self._waker.descriptor]
        zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(1000 * max(seconds, 0)))

    @property
    def _heartbeat_at(self) -> float:
        offers = [outgoing.offer for outgoing in self._outgoing.values() if outgoing.offer]
        silences = [wire.heartbeat_seconds(offer.header) for offer in offers]
        return self._sent_at + min(silences, default=wire.RECEIPT_SECONDS)

    def _greeting(self) -> bytes:
        """Begin a new connection. The hub answers at once, and only then are streams offered."""
        self._outgoing = {name: _Outgoing(outgoing.outbox) for name, outgoing in self._outgoing.items()}
        self._bundler = Bundler()
        self._numbered = []
        self._unreceipted = 0
        self._told_offset = math.inf
        self._ask("hello")
        return self._bundle()

    def _send_what_is_due(self) -> None:
        if abs(wall_offset() - self._told_offset) > CLOCK_STEP:
            self._told_offset = wall_offset()
            self._ask("clock", now=time.time())

        # Streams take turns, a message at a time, so that one that is catching up holds no other back.
        turns = list(self._outgoing.values())
        while turns and self._unreceipted + wire.cost(self._bundler.size, self._bundler.count) < wire.WINDOW:
            outgoing = turns.pop(0)
            if self._add_next(outgoing):
                turns.append(outgoing)
            if self._bundler.is_full:
                self._connection.send(self._bundle())
                if not self._connection.is_up:
                    return

        if self._bundler.count or time.monotonic() >= self._heartbeat_at:
            self._connection.send(self._bundle())

    def _add_next(self, outgoing: _Outgoing) -> bool:
        """Add what comes next of one outbox to the bundle. Returns whether there may be more."""
        outbox = outgoing.outbox
        if time.monotonic() < outgoing.offer_at:
            return False
        offer = outbox.offer()
        if offer is not outgoing.offer:
            self._make_offer(outgoing, offer)
        if not outgoing.is_wanted:
            return False
        if message := outbox.next():
            self._bundler.add(outbox.name, message)
            outgoing.sent = message.end
            outgoing.has_asked = False
            return True
        is_closing = self._closing_at < math.inf
        if (outbox.awaits_confirmation or is_closing) and not outgoing.has_asked:
            outgoing.has_asked = True
            self._ask("confirm", stream=outbox.name)
        return False

    def _make_offer(self, outgoing: _Outgoing, offer: Offer | None) -> None:
        outgoing.offer = offer
        outgoing.is_wanted = False
        if offer is None:
            return
        if offer.stream not in self._numbered:
            self._numbered.append(offer.stream)
        self._ask("offer", **offer._asdict() | {"header": pack(offer.header)})

    def _ask(self, ask: str, **keys: object) -> None:
        self._bundler.add_map(msgpack.packb({"ask": ask, **keys}))

    def _bundle(self) -> bytes:
        self._unreceipted += wire.cost(self._bundler.size, self._bundler.count)
        self._sent_at = time.monotonic()
        return self._bundler.take()

    def _take_answer(self, answer: Any) -> None:
        match answer:
            case (int(worked_off), tuple(safe), *_):
                self._take_receipt(worked_off, safe)
            case {"notice": str(kind), "stream": str(name)} if name in self._outgoing:
                self._take_notice(kind, self._outgoing[name], answer)
            case {"notice": "refused"} if "stream" not in answer:
                raise LinkError(f"{self.address} refuses this gateway: {reason_in(answer)}")
            case {"notice": _}:  # such as `closing`, after which the connection breaks
                pass
            case _:
                raise DataError(f"malformed message: {self.address} does not answer as a hub does")

    def _take_receipt(self, worked_off: int, safe: tuple[int, ...]) -> None:
        """`safe` has a stream's number and a sample, for each stream that has moved on."""
        self._unreceipted -= worked_off
        for number, position in zip(safe[::2], safe[1::2], strict=True):
            outgoing = self._outgoing.get(self._numbered[number])
            if outgoing and outgoing.is_wanted:  # or else it is of the timeline before
                outgoing.confirmed = position
                outgoing.outbox.confirm(position)
                self._connection.works()

    def _take_notice(self, kind: str, outgoing: _Outgoing, fields: dict[str, object]) -> None:
        name = outgoing.outbox.name
        if outgoing.offer is None or fields.get("timeline") != outgoing.offer.timeline:
            return
        position = fields.get("position")
        if kind == "send" and isinstance(position, int):
            if not outgoing.is_wanted:
                log.info("%s takes %r from sample %d", self.address, name, position)
            outgoing.outbox.seek(position)
            place = (outgoing.offer.timeline, position)
            if self._last_places.get(name) != place:  # so the connection before has got something through
                self._last_places[name] = place
                self._connection.works()
            outgoing.sent = position
            outgoing.confirmed = 0
            outgoing.is_wanted = True
            outgoing.has_asked = False
            self._note_acceptance(name)
        elif kind == "ended" and outgoing.is_wanted:
            outgoing.outbox.confirm_end()
            del self._outgoing[name]
        elif kind in ("later", "refused"):
            self._outgoing[name] = _Outgoing(outgoing.outbox, offer_at=time.monotonic() + OFFER_AGAIN)
            if kind == "refused":
                self._complain(name, f"{self.address} refuses {name!r}: {reason_in(fields)}", is_refusal=True)
            else:
                complaint = f"{self.address} cannot take {name!r} now: {reason_in(fields)}"
                self._complain(name, complaint, is_refusal=False)

    def _note_acceptance(self, name: str) -> None:
        for subject in ("", name):
            if self._complaints.pop(subject, None) == self.refusal:
                self.refusal = None
        headers = [outgoing.offer.header for outgoing in self._outgoing.values() if outgoing.offer]
        longest = max(wire.receipt_seconds([header]) for header in headers)
        self._connection.usual_silence = longest + RECEIPT_SLACK

    def _complain(self, subject: str, complaint: str, is_refusal: bool) -> None:
        """It is logged once, and the owner of a `Sender` reports a refusal itself."""
        if is_refusal:
            self.refusal = complaint
        elif self._complaints.get(subject) != complaint:
            log.warning("%s", complaint)
        self._complaints[subject] = complaint
