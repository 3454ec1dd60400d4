"""A daemon under faults, as fast as it can go: is every sample accounted for, and does memory level off?

    python -m tools.soak [--streams 64] [--hours 24]

Half the streams are plain and half adaptive, each a looped lead. One subscriber sits behind a relay that
keeps cutting the link, and is stopped for 10 s. Another takes a second for each message. The daemon is killed
in the first third of the run, and the memory of the other two thirds is compared. It needs Linux.
"""

import argparse
import contextlib
import logging
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import streamcoder
from streamcoder.daemon.supervisor import DOWNTIME
from streamcoder.stream.connection import list_streams
from streamcoder.stream.cursor import NOT_HELD
from tests.processes import PATIENCE, Child, Relay, free_endpoint

RATE = 360
LOOP_SECONDS = 600
MAX_ERROR = 75  # µV, by default
GROWTH = 1.03  # allowed from the middle third's peak memory to the last third's
FRESH = multiprocessing.get_context("spawn")


@dataclass
class Account:
    """What one subscriber got of one stream."""

    end: int = 0
    samples: int = 0
    gaps: Counter[str] = field(default_factory=Counter)
    faults: int = 0  # blocks out of turn, or beyond the bound
    run: int | None = 0  # where the source last began, if that is known

    def add(self, block: streamcoder.Block, recording: NDArray[np.int16]) -> None:
        self.faults += block.start != self.end
        self.end = block.end
        if block.gap is not None:
            self.gaps[block.gap] += len(block)
            self.run = block.end if block.gap == DOWNTIME else None
            return
        self.samples += len(block)
        if self.run is not None:
            at = (block.start - self.run) % len(recording)
            self.faults += int(abs(block.counts[:, 0] - recording[at : at + len(block)]).max() > MAX_ERROR)


class Reader:
    """A subscriber in a process of its own. It takes `pause` seconds for each message."""

    def __init__(self, endpoint: str, recording: Path, pause: float) -> None:
        self.pause, self.samples = FRESH.RawValue("d", pause), FRESH.RawValue("q", 0)
        self._results = FRESH.SimpleQueue()
        self.process = FRESH.Process(target=self._follow, args=(endpoint, recording), daemon=True)
        self.process.start()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "process"}

    def _follow(self, endpoint: str, path: Path) -> None:
        logging.disable(logging.WARNING)
        accounts: dict[str, Account] = defaultdict(Account)
        recording = np.load(path)
        try:
            for block in streamcoder.subscribe(endpoint, since=0, timeout=PATIENCE):
                accounts[block.stream].add(block, recording)
                self.samples.value += len(block) * (block.gap is None)
                if self.pause.value:
                    time.sleep(self.pause.value)
        finally:
            self._results.put(dict(accounts))

    def accounts(self) -> dict[str, Account]:
        self.pause.value = 0
        return self._results.get()


class Soak:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._options, self._folder, self._endpoint = options, folder, free_endpoint()
        self._target = options.streams * options.hours * 3600 * RATE
        self._chance = random.Random(options.seed)
        self._began = self._shown = time.monotonic()
        source = streamcoder.open_source(f"sim:?leads=1&seconds={LOOP_SECONDS}", rate=RATE)
        np.save(folder / "lead.npy", np.rint(1000 * streamcoder.read(source).samples[:, 0]).astype(np.int16))

    def run(self) -> list[str]:
        """What went wrong."""
        with Relay(self._endpoint) as relay:
            self._relay = relay
            quick = self._quick = Reader(relay.endpoint, self._folder / "lead.npy", 0)
            slow = Reader(self._endpoint, self._folder / "lead.npy", 1)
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
                middle, last = self._until(daemon, 2 / 3, pids), self._until(daemon, 1, pids)
                status = daemon.stop()
            with self._daemon(loop=False):  # once more through the recording, and the streams end
                accounts = {"quick": quick.accounts(), "slow": slow.accounts()}
                ends = {stream.name: stream.end for stream in list_streams(self._endpoint)}
        print(f"{self._options.kills} kills and {relay.cuts} cuts in {time.monotonic() - self._began:.0f} s")
        problems = [f"the daemon's exit status was {status}"] * bool(status)
        for name in pids:
            print(
                f"{name}: at most {middle[name]:.1f} MB in the middle third, {last[name]:.1f} MB in the last"
            )
            problems += [f"{name}: memory is still growing"] * (last[name] > GROWTH * middle[name])
        problems += _audit("quick", accounts["quick"], ends, {DOWNTIME})
        return problems + _audit("slow", accounts["slow"], ends, {DOWNTIME, NOT_HELD})

    @contextlib.contextmanager
    def _daemon(self, loop: bool = True) -> Iterator[Child]:
        options, path = self._options, self._folder / "soak.toml"
        lines = ["[publish]", f'bind = "{self._endpoint}"', "history = 120"]
        lines += ["[journal]", 'folder = "journal"', "flush = 1", f"max_megabytes = {options.megabytes}"]
        lines += [
            "[defaults]",
            f"rate = {RATE}",
            'unit = "uV"',
            'speed = "max"',
            f"loop = {str(loop).lower()}",
        ]
        for number in range(options.streams):
            profile = "adaptive" if number % 2 else "plain"
            lines += ["[[stream]]", f'name = "bed{number}"', 'source = "lead.npy"', f'profile = "{profile}"']
        path.write_text("\n".join(lines))
        with Child("serve", path) as daemon:
            daemon.says("publishing")
            yield daemon

    def _until(self, daemon: Child, share: float, pids: dict[str, int | None]) -> dict[str, float]:
        """Go on until this share of the samples has arrived. Returns the peak memory of `pids` meanwhile."""
        peaks = dict.fromkeys(pids, 0.0)
        while True:
            time.sleep(0.1)
            peaks = {name: max(peaks[name], _megabytes(pid)) for name, pid in pids.items()}
            if daemon.process.poll() is not None or not self._quick.process.is_alive():
                sys.exit(f"a process has died; the daemon's log:\n{daemon.log}")
            if self._chance.random() < 0.03:
                self._relay.cut()
            done = self._quick.samples.value / self._target
            if time.monotonic() - self._shown > 15:
                self._shown = time.monotonic()
                print(f"{done:.0%} after {self._shown - self._began:.0f} s", file=sys.stderr)
            if done >= share:
                return peaks


def _megabytes(pid: int | None) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _audit(reader: str, accounts: dict[str, Account], ends: dict[str, int], causes: set[str]) -> list[str]:
    gaps = sum((account.gaps for account in accounts.values()), Counter[str]())
    samples = sum(account.samples for account in accounts.values())
    print(f"{reader}: of {sum(ends.values()):,} samples, {samples:,} arrived")
    for cause, length in gaps.items():
        print(f"{reader}: {length:,} were marked as a gap, since {cause!r}")
    problems = [f"{reader}: gaps since {cause!r}" for cause in gaps.keys() - causes]
    for name, end in ends.items():
        account = accounts.get(name, Account())
        if account.faults or account.samples + account.gaps.total() != end:
            problems.append(f"{reader}: {name} has {end} samples, but {account}")
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--streams", type=int, default=64)
    parser.add_argument("--hours", type=float, default=24, help="of signal in each stream")
    parser.add_argument("--kills", type=int, default=5)
    parser.add_argument("--megabytes", type=float, default=0.5, help="of journal for each stream")
    parser.add_argument("--seed", type=int, default=0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is not left running
    with tempfile.TemporaryDirectory() as folder:
        problems = Soak(parser.parse_args(), Path(folder)).run()
    print(*problems or ["every sample is accounted for, and memory has levelled off"], sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
