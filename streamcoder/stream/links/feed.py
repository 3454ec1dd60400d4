"""A daemon as the subscriber of another publisher, daemon or broker, whose streams it takes as they are.

It asks for everything that is held, with annotations, and for each stream that it has already from where its
journal stops. One thread reads the replies and puts the messages into the daemon's queues. While those are
full it reads no more, and the publisher keeps the rest. Whenever anything is amiss it connects anew, which is
also how it asks again for what the journal could not write.
"""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq

from streamcoder.codec import Body, End, Header
from streamcoder.errors import DataError, LinkError, StreamcoderError, UsageError
from streamcoder.guard import LoopGuard
from streamcoder.stream.backlog import not_held
from streamcoder.stream.bundles import Fields, Unbundler
from streamcoder.stream.connection import USUAL_SILENCE, Dialler
from streamcoder.stream.dialling import dial
from streamcoder.stream.links.ends import Inlet, Offer, Receiver, let_messages_gather
from streamcoder.stream.nats.broker import without_secrets
from streamcoder.stream.protocol import Request, check_stream_name, reason_in
from streamcoder.timelines import is_timeline

# In seconds.
TICK = 0.1  # the longest that it waits without looking whether it should stop
BUSY_PAUSE = 0.005
LOOK_SECONDS = 1.0  # between looks at what the journals want again
LOST_SECONDS = 1.0  # for which the publisher must be unreachable, before the link counts as lost
ADMIT_AGAIN = 15.0  # after the daemon could not use a stream's journal

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FeedConfig:
    source: str
    patterns: tuple[str, ...] | None  # all streams if None
    key: Path | None
    server_key: Path | None
    insecure: bool

    @property
    def address(self) -> str:
        return without_secrets(self.source)


class Feed:
    """It is the `Inbound` of its streams."""

    clock_offset = 0.0  # the protocol does not tell it, so the machines' clocks must be set

    def __init__(self, config: FeedConfig, receiver: Receiver, guard: LoopGuard) -> None:
        self.config = config
        self._receiver = receiver
        self._guard = guard
        self._stopping = threading.Event()
        self._complaints: dict[str, str] = {}  # by stream, or "" for the whole link
        self._is_lost = True
        self._thread = threading.Thread(target=self._run, name="feed", daemon=True)

        # Of the present connection.
        self._unbundler = Unbundler()
        self._starts: dict[str, tuple[str, int]] = {}  # the timeline and position of a `start` notice
        self._inlets: dict[str, tuple[Offer, Inlet]] = {}
        self._dormant: dict[str, Offer] = {}  # streams that have ended here, unless more of them comes
        self._renew_at: float | None = None  # on the monotonic clock

    @property
    def trouble(self) -> str | None:
        if self._is_lost:
            return f"the link to {self.config.address} is lost"
        return None

    @property
    def problems(self) -> Sequence[str]:
        if complaints := self._complaints.copy():
            return list(complaints.values())
        if trouble := self.trouble:
            return [trouble]
        return []

    def start(self) -> None:
        self._thread.start()

    def stop(self, patience: float) -> None:
        self._stopping.set()
        self._thread.join(patience)

    # The rest runs in the feed's thread.

    def _run(self) -> None:
        config = self.config
        with self._guard.running(f"the feed from {config.address}"), zmq.Context() as context:
            connection = dial(
                context, config.source, self._request, config.key, config.server_key, config.insecure
            )
            looked_at = time.monotonic()
            while not self._stopping.is_set():
                try:
                    self._read(connection)
                    if time.monotonic() >= looked_at + LOOK_SECONDS:
                        looked_at = time.monotonic()
                        self._ask_again_if_needed(connection)
                except StreamcoderError as error:
                    self._complain("", f"the feed from {config.address}: {error}")
                    connection.renew()
                except Exception as error:
                    self._guard.report(f"the feed from {config.address}", error)
                    connection.renew()
            connection.close()

    def _request(self) -> Request:
        self._unbundler = Unbundler()
        self._starts = {}
        self._inlets = {}
        self._dormant = {}
        self._renew_at = None
        patterns = self.config.patterns
        resume = self._receiver.fed(patterns)
        return Request("subscribe", since=0, resume=resume, annotations=True, bundles=True, patterns=patterns)

    def _read(self, connection: Dialler) -> None:
        frames = connection.receive()
        if frames is None:
            began = time.monotonic()
            let_messages_gather(len(self._inlets))
            if sockets := connection.pollable:
                zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sockets], round(1000 * TICK))
            else:
                self._stopping.wait(TICK)
            self._is_lost = not connection.met or connection.quiet > LOST_SECONDS
            connection.idle(time.monotonic() - began)
            return

        self._is_lost = False
        for name, item in self._unbundler.replies(frames):
            if isinstance(item, dict):
                self._take_notice(item)
            elif isinstance(item, Header):
                connection.usual_silence = max(connection.usual_silence, USUAL_SILENCE + item.delay)
                self._take_header(name, item)
            else:
                self._take_message(name, item)
                connection.works()

    def _take_notice(self, fields: Fields) -> None:
        match fields:
            case {"notice": "start", "stream": str(name), "token": str(token), "position": int(position)}:
                self._starts[name] = (token.partition("/")[0], position)
            case {"notice": "refused"}:
                raise LinkError(f"the request is refused: {reason_in(fields)}")
            case {"notice": "welcome"}:
                self._complaints.pop("", None)

    def _take_header(self, name: str, header: Header) -> None:
        check_stream_name(name)
        timeline, position = self._starts.pop(name, ("", 0))
        if not is_timeline(timeline):
            raise DataError("the publisher is of an earlier release; upgrade it")
        offer = Offer(name, timeline, header, position)
        if name in self._inlets:
            # Streams are announced again whenever another is added.
            earlier, inlet = self._inlets[name]
            if earlier._replace(first=position) == offer and not inlet.has_ended:
                return
            del self._inlets[name]
        if self._receiver.has_ended(name, timeline):
            self._dormant[name] = offer
        else:
            self._admit(offer)

    def _admit(self, offer: Offer) -> None:
        name = offer.stream
        self._dormant.pop(name, None)
        try:
            inlet = self._receiver.admit(offer, self.config.address, is_fed=True).result()
        except Exception as error:
            self._complain(name, f"{name!r} is not taken from {self.config.address}: {error}")
            if not isinstance(error, UsageError):
                self._renew_at = time.monotonic() + ADMIT_AGAIN
            return
        self._complaints.pop(name, None)
        self._inlets[name] = (offer, inlet)
        inlet.attach(self)
        if offer.first > inlet.position:
            inlet.take(not_held(inlet.position, offer.first))

    def _take_message(self, name: str, message: Body) -> None:
        if name in self._dormant and not isinstance(message, End):
            self._admit(self._dormant[name])
        if name not in self._inlets:
            return
        _, inlet = self._inlets[name]
        try:
            inlet.take(message)
        except DataError as error:  # the other streams go on
            self._complain(name, f"{name!r} is no longer taken from {self.config.address}: {error}")
            del self._inlets[name]
            self._renew_at = time.monotonic() + ADMIT_AGAIN
        while inlet.is_busy and not self._stopping.wait(BUSY_PAUSE):
            pass

    def _ask_again_if_needed(self, connection: Dialler) -> None:
        wanted = [inlet.wanted_again() for _, inlet in self._inlets.values()]
        is_due = self._renew_at is not None and time.monotonic() >= self._renew_at
        if is_due or any(position is not None for position in wanted):
            self._renew_at = None
            connection.renew()

    def _complain(self, subject: str, complaint: str) -> None:
        if self._complaints.get(subject) != complaint:
            self._complaints[subject] = complaint
            log.error("%s", complaint)
