"""CURVE keys in ZeroMQ's certificate format, and the guard that admits only listed ones."""

import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from streamcoder.errors import OutputError, UsageError
from streamcoder.stream.protocol import parse_endpoint

KeyFile = str | os.PathLike[str]

log = logging.getLogger(__name__)


def generate_keys(name: str) -> tuple[Path, Path]:
    """Write NAME.key, to hand out, and NAME.key_secret, to keep. Only their owner can read them."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = {Path(f"{name}.key"): text, Path(f"{name}.key_secret"): f'{text}    secret-key = "{secret}"\n'}
    for path in files:
        if path.exists():
            raise UsageError(f"{path} exists already; remove it, or choose another name")
    for path, content in files.items():
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(content)
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}") from error
    public_file, secret_file = files
    return public_file, secret_file


def public_key(path: KeyFile) -> bytes:
    return _load(path)[0]


def key_pair(path: KeyFile) -> tuple[bytes, bytes]:
    public, secret = _load(path)
    if secret is None:
        raise UsageError(f"{path} holds no secret key; give the .key_secret file of `streamcoder keygen`")
    return public, secret


def _load(path: KeyFile) -> tuple[bytes, bytes | None]:
    try:
        keys = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in keys if key is not None):
            raise ValueError
    except OSError as error:
        raise UsageError(f"cannot read the key {path}; `streamcoder keygen NAME` makes a pair") from error
    except Exception as error:  # a damaged key fails in many ways
        raise UsageError(f"{path} is no key file; `streamcoder keygen NAME` makes a pair") from error
    return keys


class Guard:
    """Answers ZeroMQ's authentication requests. Without one, CURVE would admit any client."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], allowed: Iterable[bytes]) -> None:
        self._allowed = set(allowed)
        self._admitted: set[tuple[bytes, bytes]] = set()  # keys, each with the domain of a socket
        self._reported: set[bytes] = set()
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def allows(self, key: bytes) -> bool:
        return key in self._allowed

    def allow(self, keys: Iterable[bytes]) -> set[bytes]:
        """From now on only `keys`. Returns the domains that have admitted any other."""
        self._allowed = set(keys)
        revoked = {(key, domain) for key, domain in self._admitted if not self.allows(key)}
        self._admitted -= revoked
        return {domain for _, domain in revoked}

    @staticmethod
    def key_of(frame: zmq.Frame) -> bytes:
        """The public key of the client that sent `frame`."""
        try:
            return str(frame.get("User-Id")).encode()
        except zmq.ZMQError:
            return b""

    def answer(self) -> None:
        version, request, domain, address, _identity, mechanism, *keys = self.socket.recv_multipart()
        key = z85.encode(keys[0]) if mechanism == b"CURVE" else b""
        if admitted := self.allows(key):
            self._admitted.add((key, domain))
        elif address not in self._reported and len(self._reported) < 1000:
            self._reported.add(address)
            log.warning("refused a client at %s: its key is not allowed", address.decode(errors="replace"))
        self.socket.send_multipart([version, request, b"200" if admitted else b"400", b"", key, b""])


def check_access(endpoint: str, key: KeyFile | None, allow: Sequence[KeyFile], insecure: bool) -> None:
    """Raise unless the keys can be used, and guard an endpoint that other machines can reach."""
    _, local = parse_endpoint(endpoint)
    if bool(key) != bool(allow):
        raise UsageError("encryption needs both the publisher's key and at least one allowed client key")
    if not (local or key or insecure):
        raise UsageError(
            f"{endpoint} can be reached from other machines, and anyone could listen; "
            "give keys (see `streamcoder keygen`), or --insecure"
        )
    if key:
        key_pair(key)
    for path in allow:
        public_key(path)
