"""Messages from any number of publishers, each stream's in order and once."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import NamedTuple

import zmq

from streamcoder.arrays import plain
from streamcoder.codec import End, Message
from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.source import Closing
from streamcoder.stream.connection import Connection, list_streams
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.follower import Follower
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.protocol import Frames, Request

# In seconds.
TICK = 0.05
LOST_REPLAY = 30.0  # to wait for a `publish` that vanished; a daemon is awaited without end
CLOSED_SERVICE = 10.0  # to wait for a daemon that was stopped, in case that is a restart
MAX_FAULTS = 3  # malformed messages with no good one between, before giving up
TURN = 64  # messages from one publisher before the others get their turn
EVERYTHING_NEW = Request("subscribe")

log = logging.getLogger(__name__)


class Received(NamedTuple):
    """A message or a finding of `stream`. Samples before `wanted` come only to lead the decoder in."""

    stream: str
    message: Message | FindingObject
    wanted: int


@dataclass
class _Remote:
    connection: Connection
    follower: Follower
    faults: int = 0


class Subscriber(Closing):
    """Iterating gives what is Received until every stream has ended, and None if nothing came for a TICK.

    `timeout` is how long a publisher may be unreachable. One that fails does not stop the others: its error
    is raised when they have ended. Where two have a stream of one name, the second gets "@endpoint" added.
    """

    def __init__(
        self,
        endpoints: Sequence[str],
        streams: Sequence[str] = (),
        wish: Request = EVERYTHING_NEW,
        key: KeyFile | None = None,
        server_key: KeyFile | Sequence[KeyFile] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not endpoints:
            raise UsageError("name at least one endpoint, such as tcp://127.0.0.1:5556")
        if not (timeout is None or timeout > 0):
            raise UsageError("the timeout must be above 0")
        self._timeout = timeout = plain(timeout)
        self._context = zmq.Context()
        self._remotes: list[_Remote] = []
        self._labels: dict[tuple[str, str], str] = {}
        self._asked = streams
        self._unnamed: set[str] = set()
        self._failure: LinkError | DataError | None = None
        try:
            server_keys = _key_of_each(endpoints, server_key)
            shares = _share_out(server_keys, streams, key, timeout)
            for endpoint, names in shares.items():
                follower = Follower(replace(wish, streams=tuple(names) or None))
                connection = Connection(self._context, endpoint, follower.request, key, server_keys[endpoint])
                self._remotes.append(_Remote(connection, follower))
        except BaseException:
            self.close()
            raise

    @property
    def stream_count(self) -> int:
        """How many streams are known to be coming."""
        return max(sum(len(remote.follower.names or (1,)) for remote in self._remotes), len(self._labels))

    def has_chosen_name(self, stream: str) -> bool:
        """Whether someone has named `stream`: its publisher's user, or this one by asking for it."""
        return stream not in self._unnamed

    def __iter__(self) -> Iterator[Received | None]:
        checked = time.monotonic()
        while self._remotes:
            sockets = [(one, zmq.POLLIN) for remote in self._remotes for one in remote.connection.pollable]
            if not sockets:
                time.sleep(TICK)
            if not (sockets and zmq.zmq_poll(sockets, round(1000 * TICK))):
                yield None
            # Time for which this process was stopped or busy is not the publisher's silence.
            elapsed, checked = min(time.monotonic() - checked, 4 * TICK), time.monotonic()
            for remote in list(self._remotes):
                try:
                    if frames := remote.connection.receive():
                        yield from self._drain(remote, frames)
                    else:
                        self._idle(remote, elapsed)
                except (LinkError, DataError) as error:
                    self._failure = error
                    self._drop(remote)
                    if self._remotes:
                        log.warning("%s", error)
        if self._failure:
            raise self._failure

    def close(self) -> None:
        for remote in list(self._remotes):
            self._drop(remote)
        self._context.destroy()

    def _drain(self, remote: _Remote, frames: Frames | None) -> Iterator[Received]:
        for turn in range(TURN, 0, -1):
            if frames is None:
                return
            messages = self._take(remote, frames)
            for name, message in messages:
                yield Received(self._label(remote, name), message, remote.follower.places[name].wanted)
            if (not messages or isinstance(messages[-1][1], End)) and remote.follower.ended:
                self._drop(remote)
                return
            frames = remote.connection.receive() if turn > 1 else None

    def _take(self, remote: _Remote, frames: Frames) -> list[tuple[str, Message | FindingObject]]:
        try:
            messages = remote.follower.take(frames)
        except (LinkError, DataError) as error:
            remote.faults += 1
            if isinstance(error, LinkError) or remote.faults >= MAX_FAULTS:
                raise type(error)(f"{remote.connection.endpoint}: {error}") from error
            log.warning("%s: %s; asking again", remote.connection.endpoint, error)
            remote.connection.renew()
            return []
        if messages:
            remote.faults = 0
        return messages

    def _label(self, remote: _Remote, name: str) -> str:
        endpoint = remote.connection.endpoint
        if (endpoint, name) not in self._labels:
            if taken := name in self._labels.values():
                log.warning("two publishers have a stream %r; that of %s gets its address", name, endpoint)
            self._labels[endpoint, name] = f"{name}@{endpoint}" if taken else name
            if remote.follower.unnamed and name not in self._asked:
                self._unnamed.add(self._labels[endpoint, name])
        return self._labels[endpoint, name]

    def _idle(self, remote: _Remote, seconds: float) -> None:
        connection, follower = remote.connection, remote.follower
        connection.idle(seconds)
        if not connection.met:
            patience = connection.patience
        elif follower.lasting:
            patience = CLOSED_SERVICE if follower.closing else math.inf
        else:
            patience = 0 if follower.closing else LOST_REPLAY
        if connection.quiet <= (self._timeout or patience):
            return
        if not connection.met:
            raise connection.unanswered()
        if not (follower.closing and follower.lasting):
            raise LinkError(f"the publisher at {connection.endpoint} went away before its streams ended")
        hint = "if it is back, check the keys; if not, --timeout inf would await it"
        log.warning("the daemon at %s was stopped; %s", connection.endpoint, hint)
        self._drop(remote)

    def _drop(self, remote: _Remote) -> None:
        self._remotes.remove(remote)
        remote.connection.close(remote.follower.farewell())


def _key_of_each(
    endpoints: Sequence[str], given: KeyFile | Sequence[KeyFile] | None
) -> dict[str, KeyFile | None]:
    keys = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if len(keys) not in (1, len(endpoints)):
        raise UsageError("give one server key for all endpoints, or one for each in their order")
    return dict(zip(endpoints, cycle(keys)))


def _share_out(
    endpoints: dict[str, KeyFile | None],
    streams: Sequence[str],
    key: KeyFile | None,
    timeout: float | None,
) -> dict[str, Sequence[str]]:
    """Which of the streams named to ask each publisher for."""
    if not streams or len(endpoints) == 1:
        return dict.fromkeys(endpoints, streams)
    offers = {at: {one.name for one in list_streams(at, key, endpoints[at], timeout)} for at in endpoints}
    for name in streams:
        if not any(name in offer for offer in offers.values()):
            raise LinkError(f"no publisher has a stream {name!r}; `streamcoder info ENDPOINT` lists them")
    shares = {at: [name for name in streams if name in offer] for at, offer in offers.items()}
    return {at: names for at, names in shares.items() if names}
