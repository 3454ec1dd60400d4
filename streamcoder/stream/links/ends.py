"""What a link needs at its two ends. The daemon has both, on top of its journals."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from streamcoder.codec import Body, Header

MANY_STREAMS = 100
GATHERING_SECONDS = 0.03


def let_messages_gather(streams: int) -> None:
    """Call this when nothing more has come. With many `streams`, it waits for a moment.

    Waking the daemon's threads costs more than one message does, so a busy link hands over several at once.
    """
    if streams >= MANY_STREAMS:
        time.sleep(GATHERING_SECONDS)


class Offer(NamedTuple):
    """One timeline of a stream. A receiver that has none of it gets it from `first`, a restart point."""

    stream: str
    timeline: str
    header: Header
    first: int
    subject: str | None = None  # of its stay; only a hub is told that


class Outbox(Protocol):
    """A stream's messages that wait to be sent, a timeline at a time. Only the sender's thread calls it."""

    name: str

    def notify(self, wake: Callable[[], None]) -> None:
        """Call `wake`, from any thread, whenever there may be more to send."""

    def offer(self) -> Offer | None:
        """The oldest timeline that is not delivered. It is the same object for as long as it holds."""

    def seek(self, position: int) -> None:
        """Go on from this sample of the offered timeline."""

    def next(self) -> Body | None:
        """The next message that is due, if any. An end comes once after each `seek`."""

    @property
    def awaits_confirmation(self) -> bool:
        """Whether all of this timeline has been given, so that nothing more happens until it is confirmed."""

    @property
    def is_delivered(self) -> bool:
        """Whether the stream's end has been confirmed."""

    def confirm(self, position: int) -> None:
        """The receiver has the offered timeline safe, up to this sample."""

    def confirm_end(self) -> None: ...


class Sender(Protocol):
    """Sends outboxes, from a thread of its own, and connects again whenever it must."""

    address: str
    refusal: str | None  # why the receiver will not have it or one of its streams, while that is so

    @property
    def is_connected(self) -> bool: ...

    def add(self, outbox: Outbox) -> None:
        """It takes the place of any other of its name, and is dropped once it is delivered."""

    def close(self, patience: float) -> None:
        """Send what can be sent in so many seconds, and stop."""


class Inbound(Protocol):
    """The way by which a stream arrives."""

    @property
    def trouble(self) -> str | None:
        """Why nothing can come now, if so."""

    @property
    def clock_offset(self) -> float:
        """What to add to the sender's stamps, to get those times on this machine's clock."""


class Inlet(Protocol):
    """Where one timeline of a stream comes in. Only the thread of the link that is attached calls it."""

    def attach(self, link: Inbound) -> int:
        """Take messages from `link` from now on. Returns the sample at which they are to go on."""

    def take(self, message: Body) -> None:
        """One that has come before does no harm. Raises DataError for one that does not fit."""

    def wanted_again(self) -> int | None:
        """The sample from which messages must be sent once more, if any. It says so only once."""

    def sync(self) -> None:
        """Make what has come safe, soon."""

    @property
    def position(self) -> int:
        """The sample after the last message that has come."""

    @property
    def safe(self) -> int:
        """The sample up to which nothing can be lost here."""

    @property
    def has_ended(self) -> bool: ...

    @property
    def is_complete(self) -> bool:
        """Whether its end has come, and all is safe."""

    @property
    def is_busy(self) -> bool:
        """Whether so much waits to be worked off that the sender should pause."""


class Receiver(Protocol):
    """A daemon, as its links see it. An `owner` is a gateway's public key, or a feed's source."""

    def admit(self, offer: Offer, owner: str, is_fed: bool) -> Future[Inlet]:
        """A UsageError says why it is refused. After any other error, it may work later."""

    def has_ended(self, stream: str, timeline: str) -> bool:
        """Whether it has the end of that timeline, as the stream's last."""

    def fed(self, patterns: Sequence[str] | None) -> dict[str, tuple[str, int]]:
        """The timeline and position of each such stream that has come from a feed."""
