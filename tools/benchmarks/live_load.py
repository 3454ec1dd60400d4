"""Daemons that replay many 12-lead streams of real ECG to one decoding subscriber.

A full ward also has the monitor, the journal with its stored findings, and five open pages, which take all
that is pushed but draw nothing.
"""

import asyncio
import contextlib
import gc
import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from http.client import HTTPResponse
from pathlib import Path
from typing import NamedTuple
from urllib.request import Request, urlopen

import aiohttp
import numpy as np
import psutil

from streamcoder import ArraySource, decode, subscribe
from tools.benchmarks.measuring import STREAMCODER, free_endpoint
from tools.recordings import load, records

LEADS, RATE = 12, 360
SETTLING_SECONDS, LONGEST_START = 5, 90
ON_TIME = 0.05
MONITOR_ON_TIME = 3.0  # seconds: two segments
TOKEN = "benchmark"
OPEN_PAGES = 5


class Load(NamedTuple):
    delays: np.ndarray  # of each segment, from its last sample to its decoding
    gaps: int
    silent: int  # streams of which nothing came
    monitor_lag: float  # seconds by which the page's slowest stream trails the subscriber at the end
    daemon_cores: list[float]
    subscriber_cores: float
    megabytes: float  # of all daemons

    @property
    def delay(self) -> float:
        return float(np.quantile(self.delays, 0.99))

    @property
    def holds(self) -> bool:
        return (
            not (self.gaps or self.silent) and self.delay <= ON_TIME and self.monitor_lag <= MONITOR_ON_TIME
        )

    def __str__(self) -> str:
        cores = f"{sum(self.daemon_cores):.2f} cores, and the subscriber {self.subscriber_cores:.2f}"
        return f"99% within {1000 * self.delay:.0f} ms, {self.gaps} gaps; {cores}"


def climb(measure: Callable[[int], Load], ladder: Sequence[int]) -> tuple[int, Load | None]:
    """The most streams that hold, by bisection. A near miss gets a second try, as other programs disturb."""
    held: tuple[int, Load | None] = 0, None
    low, high = 0, len(ladder)
    while low < high:
        streams = ladder[middle := (low + high) // 2]
        if (load := measure(streams)).holds or (
            load.delay < 3 * ON_TIME and (load := measure(streams)).holds
        ):
            held, low = (streams, load), middle + 1
        else:
            high = middle
    return held


def write_sources(folder: Path) -> list[Path]:
    """A file for each MIT-BIH record: its two leads, seen from 12 directions. The monitor needs one heart."""
    angles, paths = np.pi * np.arange(LEADS) / LEADS, []
    for record in records():
        mixed = load(record).samples[: RATE * 900] @ np.array([np.cos(angles), np.sin(angles)])
        paths.append(folder / f"ward{record.stem}.edf")
        decode(ArraySource(np.rint(200 * mixed).astype(np.int16), RATE, "mV", gain=200), paths[-1])
    return paths


def measure(
    sources: list[Path],
    streams: int,
    full: bool,
    daemons: int = 1,
    seconds: float = 20,
) -> Load:
    with contextlib.ExitStack() as stack:
        endpoints, pages, processes = [free_endpoint() for _ in range(daemons)], [], []
        for number, endpoint in enumerate(endpoints):
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=sources[0].parent))
            tables = [f'[publish]\nbind = "{endpoint}"']
            if full:
                pages.append(free_endpoint().removeprefix("tcp://"))
                tables += ["[monitor]", '[journal]\nfolder = "journal"', f'[http]\naddress = "{pages[-1]}"']
                tables.append(f'token = "{TOKEN}"')
            for i in range(number, streams, daemons):
                tables.append(f'[[stream]]\nname = "bed{i}"\nsource = "../{sources[i % len(sources)].name}"')
            (config := Path(folder, "ward.toml")).write_text("\n".join(tables))
            daemon = stack.enter_context(
                subprocess.Popen([*STREAMCODER, "serve", config], stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
            processes.append(psutil.Process(daemon.pid))
        stack.callback((leaving := threading.Event()).set)
        for page in pages:
            threading.Thread(target=asyncio.run, args=[_browse(page, leaving)], daemon=True).start()
        return _listen(endpoints, streams, pages, processes, seconds)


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


def _listen(
    endpoints: list[str], streams: int, pages: list[str], daemons: list[psutil.Process], seconds: float
) -> Load:
    def spent() -> np.ndarray:
        return np.array([time.time(), *(sum(one.cpu_times()[:2]) for one in (psutil.Process(), *daemons))])

    ends, begin = dict[str, int](), time.time() + LONGEST_START
    delays, gaps, before = [], 0, spent()
    gc.freeze()  # or this process would stop now and then, to search all that the benchmarks have imported
    with subscribe(*endpoints, timeout=LONGEST_START) as blocks:
        for block in blocks:
            now = time.time()
            gaps += block.gap is not None
            if len(ends) == streams - 1 and block.stream not in ends:
                begin = now + SETTLING_SECONDS
            ends[block.stream] = block.end
            if now > begin + seconds:
                break
            if now > begin and block.time is not None:
                before = before if delays else spent()
                delays.append(now - block.time - len(block) / block.signal.rate)
    elapsed, subscriber, *others = spent() - before
    megabytes = sum(daemon.memory_info().rss for daemon in daemons) / 2**20
    lags = [0.0]
    for page in pages:
        with _ask(page) as answer:
            lags += [
                ends.get(one["name"], 0) / RATE - one.get("end", 0) for one in json.load(answer)["streams"]
            ]
    cores = [one / elapsed for one in others]
    return Load(
        np.array(delays), gaps, streams - len(ends), max(lags), cores, subscriber / elapsed, megabytes
    )
