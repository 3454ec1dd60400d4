"""The soak's subscribers and their audit: each sample is within the bound, or in a gap with a true cause."""

import logging
import multiprocessing
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgpack
import numpy as np
from numpy.typing import NDArray

import streamcoder
from streamcoder.codec import Gap
from streamcoder.daemon.supervisor import DOWNTIME, RECONFIGURED
from streamcoder.stream.backlog import NOT_HELD
from tests.processes import PATIENCE

MAX_ERROR = 50  # µV, by default
RESTARTS = {DOWNTIME, RECONFIGURED}  # the causes of gaps after which a source begins anew
FRESH = multiprocessing.get_context("spawn")

Lead = NDArray[np.integer]  # in µV


@dataclass
class Account:
    """What one subscriber got of one stream."""

    end: int = 0
    samples: int = 0
    gaps: list[Gap] = field(default_factory=list)
    out_of_turn: int = 0  # blocks
    beyond_bound: int = 0

    @property
    def knows_its_place(self) -> bool:
        """Any other gap may hide a restart, and with it where in its recording the source now is."""
        return not self.gaps or self.gaps[-1].cause in RESTARTS

    def add(self, block: streamcoder.Block) -> None:
        self.out_of_turn += block.start != self.end
        self.end = block.end
        if block.gap is None:
            self.samples += len(block)
        else:
            self.gaps.append(Gap(block.start, len(block), block.gap))

    def is_within_bound(self, start: int, lead: Lead, recording: Lead) -> bool:
        restarts = (gap.end for gap in reversed(self.gaps) if gap.cause in RESTARTS and gap.end <= start)
        place = (start - next(restarts, 0)) % len(recording)
        return bool(abs(lead - recording[place : place + len(lead)]).max() <= MAX_ERROR)

    def missing(self) -> Counter[str]:
        """Samples by cause."""
        lengths = Counter[str]()
        for gap in self.gaps:
            lengths[gap.cause] += gap.length
        return lengths


Accounts = dict[str, Account]


class Reader:
    """A subscriber in a process of its own. It takes `pause` seconds for each message."""

    def __init__(self, name: str, endpoint: str, recording: Path, pause: float) -> None:
        self.name = name
        self.pause = FRESH.RawValue("d", pause)
        self.samples = FRESH.RawValue("q", 0)
        self._recording = recording
        self._set_aside = recording.with_name(f"{name}.msgpack")  # blocks whose place it cannot know
        self._results = FRESH.SimpleQueue()
        self.process = FRESH.Process(target=self._follow, args=(endpoint,), daemon=True)
        self.process.start()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "process"}

    def accounts(self) -> Accounts:
        """Waits for the end of the streams."""
        self.pause.value = 0
        return self._results.get()

    def check_set_aside(self, own: Accounts, complete: Accounts) -> None:
        """The `complete` accounts are of a reader that has seen every restart."""
        recording = np.load(self._recording)
        with self._set_aside.open("rb") as file:
            for stream, start, data in msgpack.Unpacker(file):
                if stream in complete:
                    lead = np.frombuffer(data, np.int32)
                    own[stream].beyond_bound += not complete[stream].is_within_bound(start, lead, recording)

    def _follow(self, endpoint: str) -> None:
        logging.disable(logging.WARNING)
        accounts: Accounts = defaultdict(Account)
        recording = np.load(self._recording)
        try:
            with self._set_aside.open("wb") as set_aside:
                for block in self._blocks(endpoint):
                    account = accounts[block.stream]
                    account.add(block)
                    if block.gap is not None:
                        continue
                    lead = block.counts[:, 0].astype(np.int32)
                    if account.knows_its_place:
                        account.beyond_bound += not account.is_within_bound(block.start, lead, recording)
                    else:
                        msgpack.pack([block.stream, block.start, lead.tobytes()], set_aside)
                    self.samples.value += len(block)
        finally:
            self._results.put(dict(accounts))

    def _blocks(self, endpoint: str) -> Iterator[streamcoder.Block]:
        for block in streamcoder.subscribe(endpoint, since=0, timeout=PATIENCE):
            yield block
            if self.pause.value:
                time.sleep(self.pause.value)


def audit_samples(reader: str, accounts: Accounts, ends: dict[str, int]) -> list[str]:
    """`ends` is how many samples the daemon says that each stream has."""
    arrived = sum(accounts[name].samples for name in ends)
    print(f"{reader}: of {sum(ends.values()):,} samples, {arrived:,} arrived")
    missing = sum((accounts[name].missing() for name in ends), Counter[str]())
    for cause, length in missing.items():
        print(f"{reader}: {length:,} were marked as a gap, since {cause!r}")
    problems = []
    for name, end in ends.items():
        account = accounts[name]
        if account.out_of_turn or account.beyond_bound or account.end != end:
            problems.append(f"{reader}: {name} has {end} samples, but {account}")
    return problems


def audit_quick_gaps(stream: str, quick: Account, restarts: int, changes: int) -> list[str]:
    """It has one gap for each of the daemon's restarts and the stream's changes, and no other."""
    causes = Counter(gap.cause for gap in quick.gaps)
    expected = Counter({DOWNTIME: restarts, RECONFIGURED: changes})
    if causes == expected:
        return []
    return [f"quick: {stream} has the gaps {dict(causes)} in place of {dict(expected)}"]


def audit_slow_gaps(stream: str, slow: Account, quick: Account, first_held: int) -> list[str]:
    """It may also lack what has left the journal, which now begins at the sample `first_held`."""

    def is_true(gap: Gap) -> bool:
        if gap.cause == NOT_HELD:
            return gap.end <= first_held
        return any(
            other.cause == gap.cause and other.start <= gap.start and gap.end <= other.end
            for other in quick.gaps
        )

    return [f"slow: {stream} has {gap}, which is not true" for gap in slow.gaps if not is_true(gap)]
