"""Binding a publisher's sockets."""

import socket
from pathlib import Path

import zmq

from streamcoder.errors import LinkError
from streamcoder.stream.protocol import parse_endpoint

KeyPair = tuple[bytes, bytes]  # public and secret


def bind(unbound: zmq.Socket[bytes], endpoint: str, keys: KeyPair | None, domain: bytes) -> str:
    """Returns the endpoint with its port. `domain` tells the guard which socket a client has come to."""
    unbound.tcp_keepalive, unbound.tcp_keepalive_idle = 1, 30
    everywhere = endpoint.startswith("tcp://*:")
    unbound.ipv6 = "[" in endpoint or everywhere  # which takes IPv4 too
    if keys:
        unbound.curve_publickey, unbound.curve_secretkey = keys
        unbound.curve_server, unbound.zap_domain = True, domain
    try:
        if endpoint.startswith("ipc://") and _is_taken(Path(endpoint.removeprefix("ipc://"))):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        unbound.bind(parse_endpoint(endpoint)[0])
    except zmq.ZMQError as error:
        unbound.close(linger=0)
        in_use = error.errno == zmq.EADDRINUSE  # which on Windows is not Python's
        cure = "stop what uses it, or choose another" if in_use else "check the address"
        raise LinkError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}; {cure}") from error
    bound = unbound.getsockopt_string(zmq.LAST_ENDPOINT)
    return bound.replace("[::]", "0.0.0.0") if everywhere else bound  # which any client can connect to


def _is_taken(path: Path) -> bool:
    """ZeroMQ would delete whatever is at an ipc path: a file, or another publisher's socket."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
