"""The soak's gateways: does every sample reach the hub's journal, once and in order, whatever fails?

Each gateway is a process that plays a recording of its own, with keys, through a relay. A second daemon has
the hub as its feed. About once a second something is broken at random: a link is cut, or a gateway, the hub
or the second daemon is killed, or the hub's disk is full for a while. At the end both journals are compared
with the recordings.
"""

import argparse
import contextlib
import random
import resource
import time
from collections import Counter, defaultdict
from itertools import zip_longest
from operator import attrgetter
from pathlib import Path

import numpy as np

import streamcoder
from streamcoder.archive.journal import NOT_WRITTEN
from streamcoder.codec import Gap
from streamcoder.stream.dialling import list_streams
from tests.daemon.helpers import MONITORED, Ward, journalled
from tests.links.helpers import Hub
from tests.processes import Child, Relay, wait_until

RATE = 360
MAX_ERROR = 0.05  # mV, by default
PLAYED_A_SECOND = 1000  # seconds of signal, by all gateways together
FULL_SECONDS = 4
FAULTS = {"cut link": 10, "killed gateway": 4, "killed hub": 1, "killed feed": 1, "full disk": 1}  # by weight


class LinkSoak:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._folder = folder
        self._chance = random.Random(options.seed)
        self._names = [f"gw{number}" for number in range(options.gateways)]
        self._hub = Hub(folder / "hub", keys=self._names, monitor=MONITORED)
        (folder / "fed").mkdir()
        self._fed = Ward(folder / "fed", feeds=[{"source": self._hub.endpoint}])
        self._children: dict[str, Child] = {}
        self._tracebacks = 0
        self._unwritten: dict[str, list[range]] = defaultdict(list)  # samples that came to a full disk
        for seed, name in enumerate(self._names):
            source = f"sim:?leads=1&seed={seed}&seconds={options.hours * 3600:.0f}"
            streamcoder.decode(source, folder / f"{name}.hea")

    def run(self) -> list[str]:
        """What went wrong."""
        began = time.monotonic()
        faults = Counter[str]()
        with contextlib.ExitStack() as stack:
            self._relays = {name: stack.enter_context(Relay(self._hub.port)) for name in self._names}
            stack.callback(lambda: [self._kill(name) for name in list(self._children)])
            for name in ["hub", "feed", *self._names]:
                self._restart(name)
            while running := [name for name in self._names if self._children[name].process.poll() is None]:
                time.sleep(1)
                [fault] = self._chance.choices(list(FAULTS), list(FAULTS.values()))
                faults[fault] += 1
                self._cause(fault, self._chance.choice(running))
            problems = [
                f"{name} has failed: {self._children[name].log}"
                for name in self._names
                if self._children[name].process.returncode
            ]
            all_ended = dict.fromkeys(self._names, "ended")
            wait_until(lambda: problems or self._fed.health().get("streams") == all_ended)

        print(f"{dict(faults)} in {time.monotonic() - began:.0f} s")
        if self._tracebacks:
            problems.append(f"{self._tracebacks} tracebacks were logged")
        return problems + [problem for name in self._names for problem in self._audit(name)]

    def _cause(self, fault: str, gateway: str) -> None:
        if fault == "cut link":
            self._relays[gateway].cut()
        elif fault == "killed gateway":
            # One that is about to finish may have cleared its spool, and would rightly send its file anew.
            has_ended = self._hub.health().get("streams", {}).get(gateway, "ended") == "ended"
            if not has_ended:
                self._restart(gateway)
        elif fault == "full disk":
            hub = self._children["hub"].process.pid
            limits = resource.prlimit(hub, resource.RLIMIT_FSIZE)
            resource.prlimit(hub, resource.RLIMIT_FSIZE, (1, limits[1]))
            time.sleep(FULL_SECONDS)
            self._note_unwritten()
            resource.prlimit(hub, resource.RLIMIT_FSIZE, limits)
        else:
            self._restart(fault.removeprefix("killed "))

    def _note_unwritten(self) -> None:
        for stream in list_streams(self._hub.endpoint):
            written = 0
            no_file_yet = contextlib.suppress(streamcoder.StreamcoderError)
            with no_file_yet, streamcoder.open_source(self._hub.journal / stream.name) as journal:
                written = journal.first + (journal.length or 0)
            self._unwritten[stream.name].append(range(written, stream.end))

    def _restart(self, name: str) -> None:
        if name in self._children:
            self._kill(name)
        if name in ("hub", "feed"):
            self._children[name] = (self._hub if name == "hub" else self._fed).serve()
            self._children[name].says("publishing")
            return
        number = self._names.index(name)
        keys = self._hub.keys_of(name)
        options = {
            "--connect": self._relays[name].endpoint,
            "--spool": self._folder / "spool",
            "--speed": PLAYED_A_SECOND / len(self._names),
            "--profile": "plain" if number % 3 == 2 else "adaptive",
            "--delay": 10 if number % 2 else 1.4,
            "--key": keys["key"],
            "--server-key": keys["server_key"],
        }
        words = [word for option in options.items() for word in option]
        self._children[name] = Child("publish", self._folder / f"{name}.hea", *words)

    def _kill(self, name: str) -> None:
        with self._children.pop(name) as child:
            # While its disk is full, a daemon cannot write its log either, and Python says so.
            if "Traceback" in child.log.replace("--- Logging error ---\nTraceback", ""):
                self._tracebacks += 1
                print(child.log[-3000:])

    def _audit(self, name: str) -> list[str]:
        original = streamcoder.read(self._folder / f"{name}.hea").samples
        stored = streamcoder.read(self._hub.journal / name).samples
        if stored.shape != original.shape:
            return [f"{name}: the hub has {len(stored):,} samples of {len(original):,}"]
        error = np.abs(stored - original).max()
        print(f"{name}: {len(stored):,} samples, the worst {1000 * error:.0f} µV off")
        problems = []
        if not error <= MAX_ERROR + 1e-9:  # nor is it if there is a gap
            problems.append(f"{name}: samples are missing, or beyond the bound")
        return problems + self._audit_feed(name)

    def _audit_feed(self, name: str) -> list[str]:
        """It has the hub's very messages, but for those that it asked for while the hub could not write."""
        of_hub = journalled(self._hub, name)
        fed = journalled(self._fed, name)
        gaps = [one for one in fed if isinstance(one, Gap) and one.cause == NOT_WRITTEN]
        kept = [one for one in of_hub if not any(gap.start <= one.start < gap.end for gap in gaps)]
        if lacking := sum(gap.length for gap in gaps):
            print(f"{name}: in the second daemon, {lacking:,} are a gap, since {NOT_WRITTEN!r}")
        for has, due in zip_longest(fed, sorted(kept + gaps, key=attrgetter("start"))):
            if has != due:
                return [f"{name}: the second daemon has {has!s:.150} where the hub has {due!s:.150}"]
        untrue = [gap for gap in gaps if not any(gap.start in span for span in self._unwritten[name])]
        return [f"{name}: the second daemon has {gap}, but the disk was not full" for gap in untrue]
