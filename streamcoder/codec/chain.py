"""Following a stream's messages, to know whether each can be decoded.

An adaptive segment builds on all since the last restart point, and says how many those are: its *depth*. So
a reader's state is good only while each message has the depth that the one before leads to. After a loss,
messages are passed over until one has the depth 0. A plain segment can always be decoded.
"""

import math

from streamcoder.codec.header import Header
from streamcoder.codec.messages import MAX_MESSAGE_VALUES, Segment
from streamcoder.codec.profiles import Adaptive, ProfileCoder, make_profile
from streamcoder.codec.table import table_hash
from streamcoder.errors import DataError, UsageError


class Chain:
    """A reader's profile state, which is given out only while each message continues the one before."""

    def __init__(self, header: Header) -> None:
        check_dictionary(header)
        self._header = header
        self._profile = make_profile(header)
        self._depth: int | None = None  # that the next message must have, unless it restarts

    def profile_for(self, message: Segment) -> ProfileCoder | None:
        """Return the state in which to read `message`, or None if what it builds on is lost."""
        check_place(self._header, message)
        if isinstance(self._profile, Adaptive):
            if message.depth == 0:
                self._profile.restart()
            elif message.depth != self._depth:
                self.cut()
                return None
            self._depth = message.depth + math.ceil(message.length / self._header.segment)
        return self._profile

    def cut(self) -> None:
        """Something was lost, so wait for a restart point."""
        self._depth = None


def check_place(header: Header, message: Segment) -> None:
    """Refuse a message that does not fit the header, before anything is allocated for it."""
    size = header.segment
    leads = len(header.signal.leads)
    number, offset = divmod(message.start, size)
    # A message that begins within a segment must end in it too.
    overruns = offset > 0 and offset + message.length > size
    if message.number != number or overruns:
        raise DataError("malformed message: a segment lies off the stream's grid")
    too_long = message.length * leads > MAX_MESSAGE_VALUES
    names_no_lead = any(lead >= leads for lead, _, _ in message.missing)
    if too_long or names_no_lead:
        raise DataError("malformed message: a segment is past the format's limits")


def check_dictionary(header: Header) -> None:
    """Refuse a header whose atoms cannot be built here exactly as its encoder built them."""
    try:
        built = table_hash(header.dictionary)
    except UsageError as error:
        raise DataError(f"malformed header: {error}") from error
    if built != header.table_hash:
        raise DataError(
            f"the stream was coded with another dictionary (hash {header.table_hash.hex()}, but its "
            f"parameters give {built.hex()} here), so its samples would be wrong"
        )
