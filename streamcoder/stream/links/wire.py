"""What a gateway and a hub say to each other, and the limits on it. docs/protocol.md lists all keys.

The gateway (DEALER) sends bundles (bundles.py), and the hub (ROUTER) answers with single msgpack values.

    gateway                                     hub
    offer: stream, timeline, header, first ->
                                           <-   send: the sample at which its journal stops
    messages from there on                 ->
                                           <-   a receipt, now and then: what it has worked off, and for each
                                                stream the sample up to which that is safe on its disk
    the end, and `confirm`                 ->
                                           <-   ended

The hub may say `send` again at any time, as when its disk was full and has room again. It may also answer an
offer with `later` or `refused`.

A hub reads all gateways from one socket, so it cannot stop reading from one alone. Instead, each gateway may
send only a *window* more than receipts have covered. That bounds the hub's memory while gateways catch up.

Every frame is paid for, so a link on which segments flow has no heartbeat. A gateway sends an empty frame
only if it has sent nothing for longer than a segment may wait. So the hub knows a silent device from a lost
link.
"""

from collections.abc import Iterable

from streamcoder.codec import Header
from streamcoder.sparse.shape import SEGMENT_SECONDS

MAX_GATEWAY_STREAMS = 256
MAX_GATEWAY_VALUES = 2_000_000  # samples x leads a second, over all of its streams
MAX_FRAME_BYTES = 2**22  # the largest segment of a live stream takes half of this

WINDOW = 2**17  # in bytes, with ITEM_COST for each message or request
ITEM_COST = 128  # since many small ones are more work than their bytes say

# In seconds.
HEARTBEAT_SLACK = 1.0  # by which a segment may be late, before a heartbeat goes in its place
LINK_SLACK = 2.0  # by which that may be late, before the link counts as lost
RECEIPT_SECONDS = 15.0  # between receipts, at least; with the default delay, they cost 3 bytes a second


def cost(frame_bytes: int, items: int) -> int:
    """What a frame takes of the window."""
    return frame_bytes + ITEM_COST * items


def heartbeat_seconds(header: Header) -> float:
    """The longest that a gateway with this stream stays silent."""
    return max(header.delay, header.segment / header.signal.rate, SEGMENT_SECONDS) + HEARTBEAT_SLACK


def receipt_seconds(headers: Iterable[Header]) -> float:
    """The longest that a hub stays silent. Whoever waits longer to save bytes gets fewer receipts too."""
    return RECEIPT_SECONDS + 2 * min((header.delay for header in headers), default=0.0)
