import contextlib
import json
import socket
import subprocess
import threading
from concurrent.futures import wait
from dataclasses import replace
from shutil import which

import msgpack
import numpy as np
import pytest

from streamcoder import Settings, decode, publish, read
from streamcoder.codec import pack
from streamcoder.stream.keys import generate_keys
from tests.daemon.helpers import Ward
from tests.processes import PATIENCE, Child, free_endpoint, free_port, wait_until
from tests.stream.helpers import in_background, tape

EXACT = Settings(quality="lossless")
TIMELINE = "20260301T120000Z-0001"


class Hub(Ward):
    """A ward that takes gateways at `port`. With `keys`, it makes and allows a pair for each such name."""

    def __init__(self, folder, *streams, keys=(), **tables):
        folder.mkdir(exist_ok=True)
        self.folder, self.port = folder, free_endpoint()
        for name in ("hub", *keys) if keys else ():
            generate_keys(folder / name)
        super().__init__(folder, *streams, keys=keys, **tables)

    def configure(self, *streams, keys=(), **tables):
        gateways = {"bind": self.port, "allow": [f"{name}.key" for name in keys]}
        own = {"key": "hub.key_secret"} if keys else {}
        super().configure(*streams, **{"gateways": gateways, "publish": own} | tables)

    def keys_of(self, gateway):
        return {"key": self.folder / f"{gateway}.key_secret", "server_key": self.folder / "hub.key"}

    @contextlib.contextmanager
    def running(self):
        with self.serve() as daemon:
            daemon.says("publishing")
            yield daemon

    def stored(self, stream="bed"):
        return read(self.journal / stream)

    def tile(self, stream="bed"):
        streams = json.loads(self.get("/api/streams")[1] or "{}").get("streams", [])
        return next((one for one in streams if one["name"] == stream), {})


def recording(folder, seconds, name="bed", seed=0):
    """A file, and its counts."""
    path = folder / f"{name}.hea"
    decode(f"sim:?seconds={seconds}&seed={seed}", path)
    return path, read(path).counts


def send(source, endpoint, spool, settings=EXACT, **options):
    publish(
        source, settings=settings, connect=endpoint, spool=spool, **{"name": "bed", "speed": np.inf} | options
    )


@contextlib.contextmanager
def sending(*arguments, **options):
    """A gateway in a thread, which is stopped at the end of the block. It gives its future."""
    stop = threading.Event()
    done = in_background(send, *arguments, stop=stop, **options)
    try:
        yield done
    finally:
        stop.set()
        wait([done], PATIENCE)


def gateway(source, endpoint, spool, *options):
    words = ["--connect", endpoint, "--spool", spool, "--name", "bed", "--max-error", 0]
    return Child("publish", source, *words, *options)


def offer(stream="bed", profile="plain", **changes):
    header = replace(tape(profile).header, stream=stream)
    fields = {"ask": "offer", "stream": stream, "timeline": TIMELINE, "header": pack(header), "first": 0}
    return msgpack.packb(fields | changes)


def next_notice(client):
    """The hub's next answer that is no receipt."""
    while not isinstance(answer := msgpack.unpackb(client.recv_multipart()[-1]), dict):
        pass
    return answer


class Cluster:
    """So many NATS servers on loopback. `config` is added to each one's."""

    def __init__(self, folder, count=1, config=""):
        self._program = which("nats-server") or which("nats-server", path="/usr/sbin")
        if not self._program:
            pytest.skip("needs the program nats-server, as from Debian's package of that name")
        self._folder = folder
        self.ports = [free_port() for _ in range(count)]
        self.url = f"nats://127.0.0.1:{self.ports[0]}"
        self._processes = {}
        routes = [free_port() for _ in range(count)]
        for number, port in enumerate(self.ports):
            lines = [f"server_name: n{number}", f"listen: 127.0.0.1:{port}", config]
            lines.append(f'jetstream {{ store_dir: "{folder}/nats{number}" }}')
            if count > 1:
                others = ", ".join(f"nats://127.0.0.1:{route}" for route in routes)
                lines.append(
                    f"cluster {{ name: ward, listen: 127.0.0.1:{routes[number]}, routes: [{others}] }}"
                )
            (folder / f"nats{number}.conf").write_text("\n".join(lines))

    def start(self, number):
        command = [self._program, "-c", self._folder / f"nats{number}.conf"]
        self._processes[number] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(lambda: _listens(self.ports[number]))

    def kill(self, number):
        process = self._processes.pop(number)
        process.kill()
        process.wait()

    def __enter__(self):
        for number in range(len(self.ports)):
            self.start(number)
        return self

    def __exit__(self, *exception):
        for number in list(self._processes):
            self.kill(number)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
