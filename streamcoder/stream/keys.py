"""CURVE keys in ZeroMQ's certificate format, and the guard that admits only listed ones.

CURVE encrypts a link and proves who is at each end, but ZeroMQ leaves it to the program to say which clients
are welcome. For each new connection it sends a request to a socket at a fixed address within the process,
by its authentication protocol (ZAP). `Guard` is that socket. Keys are held in their Z85 text form.
"""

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

KEY_BYTES = 32
MAX_REPORTED = 1000  # addresses of refused clients; past that, neither the log nor the memory grows

_ZAP_ADDRESS = "inproc://zeromq.zap.01"
_ZAP_ADMITTED = b"200"
_ZAP_REFUSED = b"400"

log = logging.getLogger(__name__)


def generate_keys(name: str) -> tuple[Path, Path]:
    """Write NAME.key, to hand out, and NAME.key_secret, to keep. Only their owner can read them."""
    public_file = Path(f"{name}.key")
    secret_file = Path(f"{name}.key_secret")
    for path in (public_file, secret_file):
        if path.exists():
            raise UsageError(f"{path} exists already; remove it, or choose another name")

    public, secret = zmq.curve_keypair()
    certificate = f'metadata\ncurve\n    public-key = "{public.decode()}"\n'
    _write_private(public_file, certificate)
    _write_private(secret_file, f'{certificate}    secret-key = "{secret.decode()}"\n')
    return public_file, secret_file


def _write_private(path: Path, text: str) -> None:
    """Write a new file that is its owner's alone from the first moment."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(text)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


def public_key(path: KeyFile) -> bytes:
    """Read the public key from either file of a pair."""
    public, _ = _load(path)
    return public


def key_pair(path: KeyFile) -> tuple[bytes, bytes]:
    """Read the public and the secret key from a .key_secret file."""
    public, secret = _load(path)
    if secret is None:
        raise UsageError(f"{path} holds no secret key; give the .key_secret file of `streamcoder keygen`")
    return public, secret


def _load(path: KeyFile) -> tuple[bytes, bytes | None]:
    try:
        keys = load_certificate(path)
        for key in keys:
            if key is not None and len(z85.decode(key)) != KEY_BYTES:
                raise ValueError("a key has the wrong length")
    except OSError as error:
        raise UsageError(f"cannot read the key {path}; `streamcoder keygen NAME` makes a pair") from error
    except Exception as error:  # a damaged key fails in many ways
        raise UsageError(f"{path} is no key file; `streamcoder keygen NAME` makes a pair") from error
    return keys


class Guard:
    """Answers ZeroMQ's authentication requests. Without one, CURVE would admit any client.

    It belongs to the thread that serves the clients, which calls `answer_all` whenever `socket` is readable.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], allowed: Iterable[bytes]) -> None:
        self._allowed = set(allowed)
        self._admitted: set[tuple[bytes, bytes]] = set()  # keys, each with the domain of the socket it used
        self._reported: set[bytes] = set()  # addresses whose refusal has been logged
        self.socket = context.socket(zmq.REP)
        self.socket.bind(_ZAP_ADDRESS)

    def allows(self, key: bytes) -> bool:
        return key in self._allowed

    def allow(self, keys: Iterable[bytes]) -> set[bytes]:
        """Admit only `keys` from now on. Returns the domains of the sockets that have admitted any other."""
        self._allowed = set(keys)
        revoked = {(key, domain) for key, domain in self._admitted if not self.allows(key)}
        self._admitted -= revoked
        return {domain for _, domain in revoked}

    @staticmethod
    def key_of(frame: zmq.Frame) -> bytes:
        """The public key of the client that sent `frame`, or nothing if that is not known."""
        try:
            return str(frame.get("User-Id")).encode()
        except zmq.ZMQError:
            return b""

    def answer_all(self) -> None:
        """Admit or refuse the clients whose requests are waiting."""
        while self.socket.poll(0):
            self._answer()

    def _answer(self) -> None:
        version, request, domain, address, _identity, mechanism, *credentials = self.socket.recv_multipart()
        key = b""
        if mechanism == b"CURVE":
            key = z85.encode(credentials[0])
        if self.allows(key):
            status = _ZAP_ADMITTED
            self._admitted.add((key, domain))
        else:
            status = _ZAP_REFUSED
            self._report_refusal(address)
        # The key is given as the user id, which ZeroMQ then attaches to each of the client's frames.
        self.socket.send_multipart([version, request, status, b"", key, b""])

    def _report_refusal(self, address: bytes) -> None:
        """Log each address once, since a refused client keeps trying."""
        if address in self._reported or len(self._reported) >= MAX_REPORTED:
            return
        self._reported.add(address)
        log.warning("refused a client at %s: its key is not allowed", address.decode(errors="replace"))


def check_access(endpoint: str, key: KeyFile | None, allow: Sequence[KeyFile], insecure: bool) -> None:
    """Raise UsageError if a key cannot be used, or if other machines could listen without being meant to."""
    _, is_local = parse_endpoint(endpoint)
    if bool(key) != bool(allow):
        raise UsageError("encryption needs both the publisher's key and at least one allowed client key")
    if not (is_local or key or insecure):
        raise UsageError(
            f"{endpoint} can be reached from other machines, and anyone could listen; "
            "give keys (see `streamcoder keygen`), or --insecure"
        )
    # Reading the keys is what checks them.
    if key:
        key_pair(key)
    for path in allow:
        public_key(path)


def check_dialling(endpoint: str, key: KeyFile | None, server_key: KeyFile | None, insecure: bool) -> None:
    """The same for a gateway or a feed, which carries patients' ECG without anyone looking on."""
    _, is_local = parse_endpoint(endpoint)
    if bool(key) != bool(server_key):
        raise UsageError("encryption needs both your own key (--key) and the other end's (--server-key)")
    if not (is_local or key or insecure):
        raise UsageError(
            f"{endpoint} is another machine, and anyone on the way could listen; "
            "give --key and --server-key (see `streamcoder keygen`), or --insecure"
        )
    if key and server_key:
        key_pair(key)
        public_key(server_key)
