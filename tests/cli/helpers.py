"""What the tests of commands share."""

import contextlib
import json
import math
import queue
import threading
import time
from pathlib import Path
from typing import NamedTuple

from streamcoder import publish

PATIENCE = 240  # seconds, which is enough to compile on a busy machine


class Result(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def objects(self):
        return [json.loads(line) for line in self.out.splitlines()]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def files_in(folder="."):
    """Every file below `folder`, hidden ones too, with its bytes."""
    paths = sorted(Path(folder).rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.is_file()}


@contextlib.contextmanager
def publishing(source, settings=None, **options):
    """The loopback endpoint at which `source` plays at full speed, once a subscriber is there."""
    endpoints = queue.SimpleQueue()
    options |= {"speed": math.inf, "wait_for": 1, "on_bound": endpoints.put}
    arguments = (source, "tcp://127.0.0.1:*", settings)
    thread = threading.Thread(target=publish, args=arguments, kwargs=options, daemon=True)
    thread.start()
    yield endpoints.get(timeout=PATIENCE)
    thread.join(PATIENCE)
    assert not thread.is_alive()
