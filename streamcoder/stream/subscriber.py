"""Receive messages from any number of publishers, each stream's in order and once.

For each publisher there is a `Connection`, which keeps a socket connected, and a `Follower`, which checks
what arrives and knows where each stream is. A `Subscriber` polls all the sockets in the thread that iterates
over it, reads from each in turn, and decides when a silent publisher is to be given up.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import NamedTuple

import zmq

from streamcoder.arrays import plain
from streamcoder.codec import Header, Message, Segment
from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.source import Closing
from streamcoder.stream.connection import USUAL_SILENCE, Dialler
from streamcoder.stream.dialling import dial, list_streams
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.follower import Follower
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.protocol import Frames, Request

# These are in seconds.
TICK = 0.05  # the longest that the iteration waits without yielding
LONGEST_ROUND = 4 * TICK  # any more was spent stopped or busy here, and is not the publisher's silence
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
    """One publisher. `faults` counts its malformed messages since the last good one."""

    connection: Dialler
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
        insecure: bool = False,
    ) -> None:
        if not endpoints:
            raise UsageError("name at least one endpoint, such as tcp://127.0.0.1:5556")
        if timeout is not None and not timeout > 0:  # written so that NaN is refused too
            raise UsageError("the timeout must be above 0")
        self._timeout: float | None = plain(timeout)
        self._context = zmq.Context()
        self._remotes: list[_Remote] = []  # the publishers that are still followed
        self._labels: dict[tuple[str, str], str] = {}  # what a stream is called here, by endpoint and name
        self._asked = streams
        self._unnamed: set[str] = set()  # labels that nobody has chosen
        self._failure: LinkError | DataError | None = None
        try:
            server_keys = _key_of_each(endpoints, server_key)
            shares = _share_out(server_keys, streams, key, self._timeout, insecure)
            for endpoint, names in shares.items():
                follower = Follower(replace(wish, streams=tuple(names) or None))
                connection = dial(
                    self._context, endpoint, follower.request, key, server_keys[endpoint], insecure
                )
                self._remotes.append(_Remote(connection, follower))
        except BaseException:
            self.close()
            raise

    @property
    def stream_count(self) -> int:
        """How many streams are known to be coming. A publisher that has not yet said counts as one."""
        coming = 0
        for remote in self._remotes:
            coming += max(len(remote.follower.names or ()), 1)
        return max(coming, len(self._labels))

    def has_chosen_name(self, stream: str) -> bool:
        """Whether someone has named `stream`: its publisher's user, or this one by asking for it."""
        return stream not in self._unnamed

    def __iter__(self) -> Iterator[Received | None]:
        last_round = time.monotonic()
        while self._remotes:
            if not self._wait_for_frames():
                yield None
            now = time.monotonic()
            elapsed = min(now - last_round, LONGEST_ROUND)
            last_round = now

            for remote in list(self._remotes):
                try:
                    frames = remote.connection.receive()
                    if frames:
                        yield from self._read_turn(remote, frames)
                    else:
                        self._idle(remote, elapsed)
                except (LinkError, DataError) as error:
                    self._failure = error
                    self._drop(remote)
                    if self._remotes:  # then it may be long until the error is raised
                        log.warning("%s", error)
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """Say goodbye to each publisher, and close the sockets."""
        for remote in list(self._remotes):
            self._drop(remote)
        self._context.destroy()

    def _wait_for_frames(self) -> bool:
        """Wait a TICK at most. Returns whether any socket has something to read."""
        sockets = [(socket, zmq.POLLIN) for remote in self._remotes for socket in remote.connection.pollable]
        if not sockets:  # all are pausing before they connect again
            time.sleep(TICK)
            return False
        return bool(zmq.zmq_poll(sockets, round(1000 * TICK)))

    def _read_turn(self, remote: _Remote, first: Frames) -> Iterator[Received]:
        """Yield what the reply `first` gives, and what those behind it do, up to a TURN of replies."""
        frames: Frames | None = first
        replies = 0
        while frames is not None:
            last: Message | FindingObject | None = None
            for name, last in self._take(remote, frames):
                yield Received(self._label(remote, name), last, remote.follower.places[name].wanted)

            # Only a notice or an end can finish the subscription. Asking after every segment would mean a
            # look at every stream.
            may_have_ended = not isinstance(last, Segment)
            if may_have_ended and remote.follower.ended:
                self._drop(remote)
                return
            replies += 1
            if replies == TURN:
                return
            frames = remote.connection.receive()

    def _take(self, remote: _Remote, frames: Frames) -> Iterator[tuple[str, Message | FindingObject]]:
        """Hand a reply to the follower. After a malformed one, ask again on a new connection."""
        connection = remote.connection
        try:
            for name, item in remote.follower.take(frames):
                remote.faults = 0
                if isinstance(item, Header):
                    connection.usual_silence = max(connection.usual_silence, USUAL_SILENCE + item.delay)
                yield name, item
            connection.works()
        except (LinkError, DataError) as error:
            endpoint = connection.endpoint
            remote.faults += 1
            is_refusal = isinstance(error, LinkError)
            if is_refusal or remote.faults >= MAX_FAULTS:
                raise type(error)(f"{endpoint}: {error}") from error
            log.warning("%s: %s; asking again", endpoint, error)
            connection.renew()

    def _label(self, remote: _Remote, name: str) -> str:
        """What a publisher's stream `name` is called here. That is settled when it is first seen."""
        endpoint = remote.connection.endpoint
        label = self._labels.get((endpoint, name))
        if label is not None:
            return label

        label = name
        if name in self._labels.values():
            log.warning("two publishers have a stream %r; that of %s gets its address", name, endpoint)
            label = f"{name}@{endpoint}"
        self._labels[endpoint, name] = label
        if remote.follower.unnamed and name not in self._asked:
            self._unnamed.add(label)
        return label

    def _idle(self, remote: _Remote, seconds: float) -> None:
        """Count `seconds` of a publisher's silence, and give it up if that has lasted too long."""
        connection = remote.connection
        follower = remote.follower
        connection.idle(seconds)
        if connection.quiet <= (self._timeout or _usual_patience(remote)):
            return

        if not connection.met:
            raise connection.unanswered()
        is_stopped_daemon = follower.closing and follower.lasting
        if not is_stopped_daemon:
            raise LinkError(f"the publisher at {connection.endpoint} went away before its streams ended")
        hint = "if it is back, check the keys; if not, --timeout inf would await it"
        log.warning("the daemon at %s was stopped; %s", connection.endpoint, hint)
        self._drop(remote)

    def _drop(self, remote: _Remote) -> None:
        self._remotes.remove(remote)
        remote.connection.close(remote.follower.farewell().pack())


def _usual_patience(remote: _Remote) -> float:
    """The seconds of silence after which a publisher is given up, unless the user has set a timeout."""
    follower = remote.follower
    if not remote.connection.met:
        return remote.connection.patience
    if follower.lasting and follower.closing:
        return CLOSED_SERVICE
    if follower.lasting:
        return math.inf
    if follower.closing:  # a `publish` that has said so does not come back
        return 0
    return LOST_REPLAY


def _key_of_each(
    endpoints: Sequence[str], given: KeyFile | Sequence[KeyFile] | None
) -> dict[str, KeyFile | None]:
    """Map each endpoint to its server key. One key, or None, stands for all of them."""
    keys: Sequence[KeyFile | None]
    if isinstance(given, Sequence) and not isinstance(given, str):
        keys = given
    else:
        keys = [given]
    if len(keys) not in (1, len(endpoints)):
        raise UsageError("give one server key for all endpoints, or one for each in their order")
    return dict(zip(endpoints, cycle(keys)))


def _share_out(
    server_keys: dict[str, KeyFile | None],
    streams: Sequence[str],
    key: KeyFile | None,
    timeout: float | None,
    insecure: bool,
) -> dict[str, Sequence[str]]:
    """Map each endpoint to those of the `streams` to ask it for, since it would refuse a name it lacks.

    An endpoint that has none of them is left out. If no streams are named, each is asked for all of its own.
    """
    if not streams or len(server_keys) == 1:
        return dict.fromkeys(server_keys, streams)

    shares: dict[str, Sequence[str]] = {}
    for endpoint, server_key in server_keys.items():
        offered = {listed.name for listed in list_streams(endpoint, key, server_key, timeout, insecure)}
        share = [name for name in streams if name in offered]
        if share:
            shares[endpoint] = share
    for name in streams:
        if not any(name in names for names in shares.values()):
            raise LinkError(f"no publisher has a stream {name!r}; `streamcoder info ENDPOINT` lists them")
    return shares
