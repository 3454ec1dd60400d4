"""Print how many one-lead gateways a hub holds, and how soon it has them all back after `kill -9`.

The hub has keys, monitor and journal. Each gateway is the real link, with a connection of its own. But its
messages were coded beforehand and wait in memory, since a thousand whole gateways would need more than the
machine that they share with the hub. Through NATS, the hub has one server on that machine as its feed.
"""

import argparse
import contextlib
import logging
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from streamcoder import Settings
from streamcoder.codec import Body, Cutter, Encoder, End, Header, Segment
from streamcoder.descriptors import allow_many
from streamcoder.guard import LoopGuard
from streamcoder.stream.links.ends import Offer
from streamcoder.stream.links.senders import open_sender
from streamcoder.timelines import new_timeline
from tests.daemon.helpers import Ward, journalled
from tests.links.helpers import Cluster, Hub
from tests.processes import Child
from tools.benchmarks.measuring import machine, table, usage
from tools.recordings import load, records

RATE = 360
SEGMENT = 500
TAPE_SECONDS = 900
IN_ONE_PROCESS = 1000  # gateways
STEADY_SECONDS = 30
LONGEST_WAIT = 180.0  # seconds
FRESH = multiprocessing.get_context("spawn")


class Tape(NamedTuple):
    header: Header
    segments: list[Segment]


def tapes() -> list[Tape]:
    made = []
    for record in records():
        lead = load(record, 0).between(0, TAPE_SECONDS * RATE)
        header = Settings(profile="adaptive").header(lead.signal, live=True)
        encoder = Encoder(header)
        messages = [
            message for piece in Cutter(lead.signal, SEGMENT).cut([lead]) for message in encoder.encode(piece)
        ]
        made.append(Tape(header, [message for message in messages if isinstance(message, Segment)]))
    return made


class TapeOutbox:
    """A tape as an `Outbox`. It plays from the Unix time `began`, as far as `due` has been moved."""

    def __init__(self, name: str, tape: Tape, began: float) -> None:
        self.name = name
        self.began = began
        self.due = 0  # segments
        self.has_ended = False
        self.awaits_confirmation = False
        self.is_delivered = False
        self.wake: Callable[[], None] = lambda: None
        self._offer = Offer(name, new_timeline(), replace(tape.header, stream=name), 0)
        self._segments = tape.segments
        self._next = 0

    def notify(self, wake: Callable[[], None]) -> None:
        self.wake = wake

    def offer(self) -> Offer:
        return self._offer

    def seek(self, position: int) -> None:
        self._next = position // SEGMENT
        self.awaits_confirmation = False

    def next(self) -> Body | None:
        if self._next < self.due:
            segment = self._segments[self._next]
            self._next += 1
            return segment._replace(time=self.began + segment.start / RATE)
        if self.has_ended and not self.awaits_confirmation:
            self.awaits_confirmation = True
            return End(self._next * SEGMENT)
        return None

    def confirm(self, position: int) -> None:
        pass

    def confirm_end(self) -> None:
        self.is_delivered = True


def run_gateways(
    numbers: range, endpoint: str, keys: dict[str, Path], made: list[Tape], ending: Event
) -> None:
    """In a process of its own, until `ending` is set and all is delivered."""
    logging.disable(logging.WARNING)
    allow_many()
    zmq.Context.instance().set(zmq.MAX_SOCKETS, 8 * len(numbers))
    period = SEGMENT / RATE
    began = time.time()
    outboxes = []
    for number in numbers:
        phase = period * (number - numbers.start) / len(numbers)
        outboxes.append(TapeOutbox(f"gw{number}", made[number % len(made)], began + phase))
        open_sender(endpoint, keys.get("key"), keys.get("server_key"), False, LoopGuard()).add(outboxes[-1])
    while not ending.is_set():
        for outbox in outboxes:
            time.sleep(max(outbox.began + (outbox.due + 1) * period - time.time(), 0))
            outbox.due += 1
            outbox.wake()
    for outbox in outboxes:
        outbox.has_ended = True
        outbox.wake()
    while not all(outbox.is_delivered for outbox in outboxes):
        time.sleep(0.1)


def readings(hub: Ward, metric: str) -> np.ndarray:
    return np.array(
        re.findall(rf"^streamcoder_{metric}\S* (\S+)$", hub.get("/metrics")[1], re.MULTILINE), float
    )


def seconds_until_current(hub: Ward, count: int) -> float:
    """Until every stream has had samples in this run, and is linked and watched without being behind."""
    began = time.monotonic()
    while time.monotonic() < began + LONGEST_WAIT:
        time.sleep(1)
        health = hub.health()
        if not health.get("ok") or len(health["streams"]) < count:
            continue
        text = hub.get("/metrics")[1]
        patterns = (r"link_up\S* 1\.0", r"behind_seconds\S* 0\.0", r"samples_total\S* [1-9].*")
        if all(len(re.findall(rf"^streamcoder_{one}$", text, re.MULTILINE)) == count for one in patterns):
            return time.monotonic() - began
        time.sleep(count / 100)  # so many streams' metrics are themselves a load
    return np.inf


@contextlib.contextmanager
def hub_for(way: str, folder: Path) -> Iterator[tuple[Ward, str, dict[str, Path]]]:
    """A hub's configuration, the endpoint that gateways dial, and their keys."""
    if way == "ZeroMQ":
        hub = Hub(folder, keys=["gw"], monitor={"enabled": True})
        yield hub, hub.port, hub.keys_of("gw")
        return
    with Cluster(folder) as broker:
        yield Ward(folder, feeds=[{"source": broker.url}], monitor={"enabled": True}), broker.url, {}


def steady_load(daemon: Child, hub: Ward) -> tuple[float, float, float]:
    """The daemon's cores and MB, and the 99th percentile of a segment's age on arrival."""
    before = usage(daemon.process.pid)
    time.sleep(STEADY_SECONDS)
    after = usage(daemon.process.pid)
    cores = (after.seconds - before.seconds) / STEADY_SECONDS
    return cores, after.megabytes, float(np.quantile(readings(hub, "lag_seconds"), 0.99))


def measure(way: str, count: int, made: list[Tape]) -> list[object]:
    with contextlib.ExitStack() as stack:
        hub, endpoint, keys = stack.enter_context(
            hub_for(way, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        )
        ending = FRESH.Event()
        fleet = []
        with hub.serve() as daemon:
            daemon.says("publishing")
            for first in range(0, count, IN_ONE_PROCESS):
                numbers = range(first, min(first + IN_ONE_PROCESS, count))
                fleet.append(FRESH.Process(target=run_gateways, args=(numbers, endpoint, keys, made, ending)))
                fleet[-1].start()
                stack.callback(fleet[-1].kill)
            if seconds_until_current(hub, count) == np.inf:
                return [way, f"{count:,}", "does not hold"]
            time.sleep(5)
            cores, megabytes, age = steady_load(daemon, hub)

        with hub.serve():
            back = seconds_until_current(hub, count)
            ending.set()
            for process in fleet:
                process.join(LONGEST_WAIT)
            deadline = time.monotonic() + LONGEST_WAIT
            while set(hub.health()["streams"].values()) != {"ended"} and time.monotonic() < deadline:
                time.sleep(1)
            ended = sum(state == "ended" for state in hub.health()["streams"].values())

        whole = 0
        for number in range(count):
            stored = [message._replace(time=None) for message in journalled(hub, f"gw{number}")]
            whole += bool(stored) and stored == made[number % len(made)].segments[: len(stored)]
    figures = [f"{cores:.2f}", f"{megabytes:,.0f}", f"{1000 * age:.0f}", f"{back:.0f}"]
    return [way, f"{count:,}", *figures, f"{min(whole, ended):,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gateways", type=int, nargs="+", default=[1000])
    parser.add_argument("--ways", nargs="+", choices=["ZeroMQ", "NATS"], default=["ZeroMQ", "NATS"])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    made = tapes()
    columns = ["by", "gateways", "hub's cores", "MB", "99% within, ms", "all back after, s", "whole journals"]
    rows = (measure(way, count, made) for way in options.ways for count in options.gateways)
    table(f"One hub on {machine()}", columns, rows)


if __name__ == "__main__":
    main()
