"""What the benchmarks share: timing, child processes and tables."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

STREAMCODER = [sys.executable, "-m", "streamcoder"]


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def race(*calls: Callable[[], object], rounds: int = 5) -> NDArray[np.float64]:
    """The best seconds of each call. They take turns, so that a slow moment harms all alike."""
    seconds = np.empty((rounds, len(calls)))
    for turn, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[index]()
        seconds[turn, index] = time.perf_counter() - start
    return seconds.min(axis=0)


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def cost(*command: object) -> Cost:
    """A command's time and peak memory. A small process starts it, since a child inherits the peak."""
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True)"
    )
    report = "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", f"{starter}; {report}", *map(str, command)])
    return Cost(time.perf_counter() - start, int(peak) / (2**20 if sys.platform == "darwin" else 2**10))


def usage(pid: int) -> Cost:
    """The CPU time so far and the present memory of a running daemon, with its helpers."""
    daemon = psutil.Process(pid)
    processes = [daemon, *daemon.children()]
    seconds = sum(process.cpu_times().user + process.cpu_times().system for process in processes)
    return Cost(seconds, sum(process.memory_info().rss for process in processes) / 2**20)


def free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


def vector_bits() -> int:
    """The width of the registers that the kernels are compiled for."""
    from llvmlite.binding import get_host_cpu_features

    features = os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features().flatten()).split(",")
    return 512 if "+avx512f" in features else 256 if "+avx" in features or "+avx2" in features else 128


def machine() -> str:
    import numba
    from llvmlite.binding import get_host_cpu_name

    cpu = f"{os.environ.get('NUMBA_CPU_NAME', get_host_cpu_name())} with {vector_bits()}-bit vectors"
    return f"{os.cpu_count()} cores of {cpu}, Python {sys.version.split()[0]}, numba {numba.__version__}"


def table(title: str, columns: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown, a row as soon as it is known."""
    head = list(columns)
    print(f"\n{title}\n\n| {' | '.join(head)} |\n|{'---|' * len(head)}")
    for row in rows:
        print(f"| {' | '.join(f'{c:.2f}' if isinstance(c, float) else str(c) for c in row)} |", flush=True)
