"""Print how many leads one daemon holds, on one core and on all, and what each further bed costs.

The daemon replays 12-lead streams of real ECG to a decoding subscriber on the same cores. It has the monitor,
the journal with its stored findings, and five open pages, which take all that is pushed but draw nothing.
It needs Linux.
"""

import argparse
import asyncio
import contextlib
import gc
import json
import logging
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from http.client import HTTPResponse
from pathlib import Path
from typing import NamedTuple
from urllib.request import Request, urlopen

import aiohttp
import numpy as np

from streamcoder import ArraySource, decode, subscribe
from tools.benchmarks.measuring import STREAMCODER, free_endpoint, machine, table, usage
from tools.recordings import load, records

LEADS, RATE = 12, 360
SETTLING_SECONDS = 5
MEASURED_SECONDS = 15
LONGEST_START = 90  # seconds
FEW_BEDS = 20
STEPS = 4  # of the search for the most beds
ON_TIME = 0.05
MONITOR_ON_TIME = 3.0  # seconds: two segments
TOKEN = "benchmark"
OPEN_PAGES = 5


class Load(NamedTuple):
    delays: np.ndarray  # of each segment, from its last sample to its decoding
    gaps: int
    silent: int  # streams of which nothing came
    monitor_lag: float  # seconds by which the page's slowest stream trails the subscriber at the end
    daemon_cores: float
    subscriber_cores: float
    megabytes: float  # of the daemon

    @property
    def delay(self) -> float:
        return float(np.quantile(self.delays, 0.99))

    @property
    def holds(self) -> bool:
        return (
            not (self.gaps or self.silent) and self.delay <= ON_TIME and self.monitor_lag <= MONITOR_ON_TIME
        )

    def __str__(self) -> str:
        cores = f"{self.daemon_cores:.2f} cores, and the subscriber {self.subscriber_cores:.2f}"
        return f"99% within {1000 * self.delay:.0f} ms, and the monitor {self.monitor_lag:.1f} s; {cores}"


def write_sources(folder: Path) -> list[Path]:
    """A file for each MIT-BIH record: its two leads, seen from 12 directions. The monitor needs one heart."""
    angles, paths = np.pi * np.arange(LEADS) / LEADS, []
    for record in records():
        mixed = load(record).samples[: RATE * 900] @ np.array([np.cos(angles), np.sin(angles)])
        paths.append(folder / f"ward{record.stem}.edf")
        decode(ArraySource(np.rint(200 * mixed).astype(np.int16), RATE, "mV", gain=200), paths[-1])
    return paths


def measure(sources: list[Path], beds: int) -> Load:
    endpoint = free_endpoint()
    page = free_endpoint().removeprefix("tcp://")
    tables = [
        f'[publish]\nbind = "{endpoint}"',
        '[journal]\nfolder = "journal"',
        f'[http]\naddress = "{page}"\ntoken = "{TOKEN}"',
    ]
    for bed in range(beds):
        tables.append(f'[[stream]]\nname = "bed{bed}"\nsource = "../{sources[bed % len(sources)].name}"')
    with contextlib.ExitStack() as stack:
        config = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=sources[0].parent)), "ward.toml")
        config.write_text("\n".join(tables))
        daemon = stack.enter_context(
            subprocess.Popen([*STREAMCODER, "serve", config], stderr=subprocess.DEVNULL)
        )
        stack.callback(daemon.kill)
        leaving = threading.Event()
        stack.callback(leaving.set)
        threading.Thread(target=asyncio.run, args=[_browse(page, leaving)], daemon=True).start()
        return _listen(endpoint, beds, page, daemon.pid)


def _ask(page: str) -> HTTPResponse:
    return urlopen(Request(f"http://{page}/api/streams", headers={"Authorization": f"Bearer {TOKEN}"}))


async def _browse(page: str, leaving: threading.Event) -> None:
    """As so many pages do, of which all but one have a bed open."""

    async def follow(session: aiohttp.ClientSession, looking: dict[str, str]) -> None:
        while not leaving.is_set():
            with contextlib.suppress(aiohttp.ClientError, OSError):
                async with session.ws_connect(
                    f"http://{page}/api/board?token={TOKEN}", max_msg_size=0
                ) as link:
                    async for message in link:
                        if not message.data.startswith('{"overview"'):
                            await link.send_json(looking)
            await asyncio.sleep(1)

    async with aiohttp.ClientSession() as session:
        views = [{}, *({"stream": f"bed{number}"} for number in range(1, OPEN_PAGES))]
        await asyncio.gather(*(follow(session, looking) for looking in views))


def _listen(endpoint: str, beds: int, page: str, daemon_pid: int) -> Load:
    def spent() -> np.ndarray:
        """Seconds of the clock, of the subscriber and of the daemon."""
        return np.array([time.time(), time.process_time(), usage(daemon_pid).seconds])

    ends: dict[str, int] = {}
    delays: list[float] = []
    gaps = 0
    begin = time.time() + LONGEST_START
    before = spent()
    gc.freeze()  # or this process would stop now and then, to search all that the benchmarks have imported
    with subscribe(endpoint, timeout=LONGEST_START) as blocks:
        for block in blocks:
            now = time.time()
            gaps += block.gap is not None
            if len(ends) == beds - 1 and block.stream not in ends:
                begin = now + SETTLING_SECONDS
            ends[block.stream] = block.end
            if now > begin + MEASURED_SECONDS:
                break
            if now > begin and block.time is not None:
                if not delays:
                    before = spent()
                delays.append(now - block.time - len(block) / block.signal.rate)
    elapsed, by_subscriber, by_daemon = spent() - before
    with _ask(page) as answer:
        shown = json.load(answer)["streams"]
    return Load(
        delays=np.array(delays),
        gaps=gaps,
        silent=beds - len(ends),
        monitor_lag=max(ends.get(one["name"], 0) / RATE - one.get("end", 0) for one in shown),
        daemon_cores=by_daemon / elapsed,
        subscriber_cores=by_subscriber / elapsed,
        megabytes=usage(daemon_pid).megabytes,
    )


def most_beds(sources: list[Path], filling: float) -> tuple[int, Load | None]:
    """Search by halves, around the number of beds that is expected to be `filling` the cores."""
    held: tuple[int, Load | None] = (0, None)
    low = 0.6 * filling
    high = 1.3 * filling
    for _ in range(STEPS):
        beds = round((low + high) / 2)
        load = measure(sources, beds)
        if load.holds:
            held = (beds, load)
            low = beds
        else:
            high = beds
    return held


def rows(sources: list[Path]) -> Iterator[list[object]]:
    few = measure(sources, FEW_BEDS)
    many = measure(sources, 10 * FEW_BEDS)
    ratios = f"{many.daemon_cores / few.daemon_cores:.1f}×, {many.megabytes / few.megabytes:.1f}×"
    each = f"{(many.megabytes - few.megabytes) / (9 * FEW_BEDS):.1f} MB for each further bed"
    yield [f"CPU time and memory of {10 * FEW_BEDS} beds against {FEW_BEDS}", ratios, each]

    filling_a_core = 10 * FEW_BEDS / (many.daemon_cores + many.subscriber_cores)
    cores = os.sched_getaffinity(0)
    on_all, load = most_beds(sources, len(cores) * filling_a_core)
    yield [f"leads on {len(cores)} cores", f"{on_all * LEADS:,}", load]
    os.sched_setaffinity(0, [min(cores)])  # which the daemon and new threads inherit
    on_one, load = most_beds(sources, filling_a_core)
    yield ["leads on one core", f"{on_one * LEADS:,}", load]
    yield ["all cores against one", f"{on_all / max(on_one, 1):.2f}×", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, nargs="+", help="measure only these loads")
    chosen = parser.parse_args().beds
    logging.disable(logging.WARNING)  # such as of a daemon that has yet to start
    with tempfile.TemporaryDirectory() as folder:
        sources = write_sources(Path(folder))
        found = rows(sources)
        if chosen:
            found = ([f"{beds} beds", f"{beds * LEADS:,}", measure(sources, beds)] for beds in chosen)
        table(f"A full ward on {machine()}", ["", "result", "detail"], found)


if __name__ == "__main__":
    main()
