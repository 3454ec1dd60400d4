"""The table of senders: how an endpoint leads to the link that dials it."""

from streamcoder.guard import LoopGuard
from streamcoder.stream.keys import KeyFile, check_dialling
from streamcoder.stream.links.ends import Sender
from streamcoder.stream.links.uplink import Uplink
from streamcoder.stream.nats.broker import Broker, is_broker


def check_link(endpoint: str, key: KeyFile | None, server_key: KeyFile | None, insecure: bool) -> None:
    """Raise UsageError unless `endpoint` can be dialled with these keys, and safely."""
    if is_broker(endpoint):
        Broker(endpoint, insecure, has_keys=bool(server_key))
    else:
        check_dialling(endpoint, key, server_key, insecure)


def open_sender(
    endpoint: str, key: KeyFile | None, server_key: KeyFile | None, insecure: bool, guard: LoopGuard
) -> Sender:
    check_link(endpoint, key, server_key, insecure)
    if is_broker(endpoint):
        from streamcoder.stream.nats.sending import BrokerSender

        return BrokerSender(Broker(endpoint, insecure), guard)
    return Uplink(endpoint, key, server_key, guard)
