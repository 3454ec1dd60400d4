"""A daemon that replays many 12-lead streams of real ECG to one decoding subscriber."""

import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from streamcoder import ArraySource, decode, subscribe
from tools.benchmarks.measuring import STREAMCODER, free_endpoint
from tools.recordings import load, records

LEADS = 12
SETTLING_SECONDS, MEASURED_SECONDS, LONGEST_START = 3, 20, 60
ON_TIME = 0.05


class Load(NamedTuple):
    delays: np.ndarray  # of each segment, from its last sample to its decoding
    gaps: int
    silent: int  # streams of which nothing came
    daemon_cores: float
    subscriber_cores: float

    @property
    def holds(self) -> bool:
        return not self.gaps and not self.silent and np.quantile(self.delays, 0.99) <= ON_TIME


def write_sources(folder: Path) -> list[Path]:
    """Files of 12 leads, each made of the first minutes of six MIT-BIH records."""
    counts = np.hstack([load(record).counts[: 360 * 180] for record in records()])
    paths = [folder / f"ward{i}.edf" for i in range(counts.shape[1] // LEADS)]
    for i, path in enumerate(paths):
        decode(ArraySource(counts[:, i * LEADS : (i + 1) * LEADS], 360, "mV", gain=200, baseline=1024), path)
    return paths


def measure(sources: list[Path], streams: int) -> Load:
    endpoint, config = free_endpoint(), sources[0].with_name("ward.toml")
    tables = [
        f'[[stream]]\nname = "bed{i}"\nsource = "{sources[i % len(sources)].name}"' for i in range(streams)
    ]
    config.write_text("\n".join([f'[publish]\nbind = "{endpoint}"', *tables]))
    with subprocess.Popen([*STREAMCODER, "serve", config], stderr=subprocess.DEVNULL) as daemon:
        try:
            return _listen(endpoint, streams, [psutil.Process(daemon.pid), psutil.Process()])
        finally:
            daemon.terminate()


def _listen(endpoint: str, streams: int, processes: list[psutil.Process]) -> Load:
    def spent() -> np.ndarray:
        return np.array([time.time(), *(sum(process.cpu_times()[:2]) for process in processes)])

    unheard, begin = {f"bed{i}" for i in range(streams)}, time.time() + LONGEST_START
    delays, gaps, before = [], 0, spent()
    with subscribe(endpoint, timeout=LONGEST_START) as blocks:
        for block in blocks:
            now = time.time()
            gaps += block.gap is not None
            if block.stream in unheard:
                unheard.remove(block.stream)
                begin = begin if unheard else now + SETTLING_SECONDS
            if now > begin + MEASURED_SECONDS:
                break
            if now > begin and block.time is not None:
                before = before if delays else spent()
                delays.append(now - block.time - len(block) / block.signal.rate)
    seconds, daemon, subscriber = spent() - before
    return Load(np.array(delays), gaps, len(unheard), daemon / seconds, subscriber / seconds)
