"""A daemon under faults, as fast as it can go: is every sample accounted for, and does memory level off?

    python -m tools.soak [--streams 64] [--hours 24]

Half the streams are plain and half adaptive, each a looped lead with noise every minute. All are journaled
and monitored, half of them in helper processes, and their events are stored and posted. Reloads keep changing
one stream, and adding and removing another. One subscriber sits behind a relay that keeps cutting the link,
and is stopped for 10 s. Another takes a second for each message. The daemon is killed in the first quarter
of the run, and the memory and the disk of the last two thirds are compared. They settle only once the page's
history is full, after about 7 hours of signal.

Then it does the same for gateways and a hub, as tools/soak_links.py describes. It needs Linux.
"""

import argparse
import contextlib
import json
import logging
import os
import random
import signal
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

import streamcoder
from streamcoder.devices.simulator import BURST_LENGTH, BURST_NOISE, BURST_PERIOD, BURST_START
from streamcoder.stream.dialling import list_streams
from tests.daemon.helpers import Ward, helped_after, receiver
from tests.processes import PATIENCE, Child, Relay, free_port, wait_until
from tools.soak_links import LinkSoak
from tools.soak_readers import Accounts, Reader, audit_quick_gaps, audit_samples, audit_slow_gaps

RATE = 360
LOOP_SECONDS = 600
GROWTH = 1.03  # allowed from the middle third's peak memory to the last third's
RELOAD_SECONDS = 30
ERRORS = "monitor_errors_total", "journal_errors_total", "findings_errors_total", "alerts_dropped_total"


class Soak:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._options, self._folder, self._webhook_port = options, folder, free_port()
        self._posted: set[str] = set()  # the alerts' ids
        self._ward, self._reloads = Ward(folder), 0
        self._target = options.streams * options.hours * 3600 * RATE
        self._chance = random.Random(options.seed)
        self._began = self._reloaded = time.monotonic()
        np.save(folder / "lead.npy", _noisy_lead())

    def run(self) -> list[str]:
        """What went wrong."""
        endpoint = self._ward.endpoint
        with Relay(endpoint) as relay, receiver(self._webhook_port, self._take_alert) as requests:
            self._relay, self._requests = relay, requests
            quick = self._quick = Reader("quick", relay.endpoint, self._folder / "lead.npy", 0)
            slow = Reader("slow", endpoint, self._folder / "lead.npy", 1)
            for share in sorted(self._chance.uniform(0, 0.25) for _ in range(self._options.kills)):
                with self._daemon() as daemon:
                    self._until(daemon, share, {})
            with self._daemon() as daemon:
                self._until(daemon, 0.26, {})
                os.kill(quick.process.pid or 0, signal.SIGSTOP)
                try:
                    time.sleep(10)
                finally:
                    os.kill(quick.process.pid or 0, signal.SIGCONT)
                self._until(daemon, 1 / 3, {})
                pids = {"daemon": daemon.process.pid, "quick": quick.process.pid, "slow": slow.process.pid}
                gauges = {name: partial(_megabytes, pid) for name, pid in pids.items()}
                gauges["disk"] = partial(_disk_megabytes, self._ward.journal)
                middle, last = self._until(daemon, 2 / 3, gauges), self._until(daemon, 1, gauges)
                problems = [f"{name} is not 0" for name in ERRORS if self._ward.metric(name)]
                status = daemon.stop()
            with self._daemon(loop=False):  # once more through the recording, and the streams end
                quick_accounts = quick.accounts()
                slow_accounts = slow.accounts()
                ends = {stream.name: stream.end for stream in list_streams(endpoint)}
                problems += self._audit_events()
        faults = f"{self._options.kills} kills, {self._reloads} reloads and {relay.cuts} cuts"
        print(f"{faults} in {time.monotonic() - self._began:.0f} s")
        problems += [f"the daemon's exit status was {status}"] * bool(status)
        for name in gauges:
            print(
                f"{name}: at most {middle[name]:.1f} MB in the middle third, {last[name]:.1f} MB in the last"
            )
            problems += [f"{name}: it is still growing"] * (last[name] > GROWTH * middle[name])
        slow.check_set_aside(slow_accounts, {name: quick_accounts[name] for name in ends})
        problems += audit_samples("quick", quick_accounts, ends)
        problems += audit_samples("slow", slow_accounts, ends)
        for name in ends:  # which lacks the visitor, who has left
            problems += self._audit_gaps(name, quick_accounts, slow_accounts)
        return problems

    def _audit_gaps(self, name: str, quick: Accounts, slow: Accounts) -> list[str]:
        restarts = self._options.kills + 1
        changes = self._reloads if name == "bed0" else 0
        with streamcoder.open_source(self._ward.journal / name) as journal:
            first_held = next(block.start for block in journal if block.gap is None)
        return [
            *audit_quick_gaps(name, quick[name], restarts, changes),
            *audit_slow_gaps(name, slow[name], quick[name], first_held),
        ]

    def _take_alert(self, event: dict[str, Any]) -> int:
        self._posted.add(event["id"])
        self._requests.clear()  # there are too many to keep
        return 200

    def _configure(self, loop: bool = True) -> None:
        """After every second reload there is a visitor, and bed0 and a threshold are changed."""
        changed = loop and self._reloads % 2 == 1
        streams = [
            {"name": f"bed{number}", "source": "lead.npy", "profile": "adaptive" if number % 2 else "plain"}
            for number in range(self._options.streams)
        ]
        streams[0] |= {"comments": changed}
        self._ward.configure(
            *streams,
            *[{"name": "visitor", "source": "lead.npy"}] * changed,
            publish={"history": 120},
            journal={"flush": 1, "max_megabytes": self._options.megabytes},
            monitor={"enabled": True, "fast": 130 + changed, "stale": PATIENCE},
            alerts={"webhook": f"http://127.0.0.1:{self._webhook_port}"},
            defaults={"rate": RATE, "unit": "uV", "speed": "max", "loop": loop},
        )

    @contextlib.contextmanager
    def _daemon(self, loop: bool = True) -> Iterator[Child]:
        self._configure(loop)
        with self._ward.serve(program=helped_after(self._options.streams // 2)) as daemon:
            daemon.says("publishing")
            yield daemon

    def _until(self, daemon: Child, share: float, gauges: dict[str, Callable[[], float]]) -> dict[str, float]:
        """Go on until this share of the samples has arrived. Returns the peak of each gauge meanwhile."""
        peaks = dict.fromkeys(gauges, 0.0)
        while (done := self._quick.samples.value / self._target) < share:
            time.sleep(1)
            peaks = {name: max(peaks[name], gauge()) for name, gauge in gauges.items()}
            if daemon.process.poll() is not None or not self._quick.process.is_alive():
                sys.exit(f"a process has died; the end of the daemon's log:\n{daemon.log[-5000:]}")
            if self._chance.random() < 0.3:
                self._relay.cut()
            if time.monotonic() - self._reloaded > RELOAD_SECONDS:
                self._reload()
                print(f"{done:.0%} after {self._reloaded - self._began:.0f} s", file=sys.stderr)
        return peaks

    def _reload(self) -> None:
        self._reloads += 1
        self._configure()
        status, answer = self._ward.get("/api/reload", b"{}")
        if status != 200 or json.loads(answer)["changed"] != ["bed0"]:
            sys.exit(f"a reload was answered with {status} {answer}")
        self._reloaded = time.monotonic()

    def _audit_events(self) -> list[str]:
        """Each burst in the journal's samples is a stored event, and each event was posted twice."""
        wait_until(lambda: not self._ward.metric("alerts_pending"))
        posted, problems, stored = self._posted, [], 0
        for number in range(self._options.streams):
            events = self._ward.events(stream=f"bed{number}")
            stored += len(events)
            with streamcoder.open_source(self._ward.journal / f"bed{number}") as journal:
                bursts = list(_noisy_starts(journal))
            starts, ends = np.array([(event["start"], event["end"]) for event in events]).T
            # A kill can cost a burst its event, but the journal reaches back to no kill.
            if missed := sum(not ((starts - 3 * RATE < at) & (at < ends + 3 * RATE)).any() for at in bursts):
                problems.append(f"bed{number}: {missed} of {len(bursts)} noisy segments are in no event")
            if unposted := {event["id"] + end for event in events for end in ("", "-end")} - posted:
                problems.append(f"bed{number}: {len(unposted)} alerts of stored events never came")
        unended = sum(f"{key}-end" not in posted for key in posted if not key.endswith("-end"))
        print(f"{len(posted):,} alerts came, and {stored:,} events are still stored")
        return problems + [f"{unended} events never ended"] * bool(unended)


def _noisy_lead() -> NDArray[np.int16]:
    """In µV. The simulator's bursts are doubled in length, to fill the two segments that `noise` needs."""
    source = streamcoder.open_source(f"sim:?leads=1&seconds={LOOP_SECONDS}", rate=RATE)
    lead = streamcoder.read(source).samples[:, 0]
    after_burst = (np.arange(len(lead)) / RATE - BURST_START - BURST_LENGTH) % BURST_PERIOD < BURST_LENGTH
    lead += after_burst * np.random.default_rng(0).normal(0, BURST_NOISE, len(lead))
    return np.rint(1000 * lead).astype(np.int16)


def _noisy_starts(blocks: Iterable[streamcoder.Block]) -> Iterator[int]:
    """Of each segment in a burst, unless the stream stops too soon to tell."""
    recent: deque[streamcoder.Block] = deque(maxlen=3)
    for block in blocks:
        recent.append(block)
        if block.gap is not None:
            recent.clear()
        elif len(recent) == 3 and np.quantile(abs(np.diff(recent[0].counts[:, 0], prepend=0)), 0.25) > 75:
            yield recent[0].start


def _disk_megabytes(folder: Path) -> float:
    size = 0
    for path in folder.rglob("*.*"):
        with contextlib.suppress(FileNotFoundError):  # it has just expired
            size += path.stat().st_size
    return size / 1e6


def _megabytes(pid: int | None) -> float:
    """Of a process and its helpers, without the pages of libraries, which the kernel drops as it likes."""
    process = psutil.Process(pid)
    memories = [each.memory_info() for each in [process, *process.children()]]
    return sum(memory.rss - memory.shared for memory in memories) / 1e6


PARTS: dict[str, Callable[[argparse.Namespace, Path], Soak | LinkSoak]] = {"daemon": Soak, "links": LinkSoak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--streams", type=int, default=64)
    parser.add_argument("--hours", type=float, default=24, help="of signal in each stream")
    parser.add_argument("--kills", type=int, default=5)
    parser.add_argument("--megabytes", type=float, default=0.5, help="of journal for each stream")
    parser.add_argument("--gateways", type=int, default=6)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is not left running
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # of journals that are read while they are written
    problems = []
    for part in [options.only] if options.only else PARTS:
        with tempfile.TemporaryDirectory() as folder:
            problems += PARTS[part](options, Path(folder)).run()
    print(*problems or ["every sample and event is accounted for, and nothing keeps growing"], sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
