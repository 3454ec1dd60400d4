"""streamcoder demo: the whole path in one process, from the simulator through ZeroMQ to the monitor."""

import queue
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamcoder.api.publishing import publish
from streamcoder.api.sources import open_source
from streamcoder.api.subscribing import subscribe
from streamcoder.api.watching import observe
from streamcoder.cli.compile import compile_live, compile_monitor
from streamcoder.cli.display import on_page, print_live
from streamcoder.cli.options import settings_of
from streamcoder.cli.terminal import say
from streamcoder.codec import Bound, Cutter, Settings
from streamcoder.errors import UsageError
from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Observation
from streamcoder.stream.producer import parse_speed
from streamcoder.stream.workers import Workers
from streamcoder.views.text import Tally

USUAL_SECONDS = 30
PAGE_SECONDS = 600  # time to open the page, and to look around
MAX_SECONDS = 10**7


def run(arguments: Namespace) -> None:
    seconds = arguments.seconds
    if seconds is None:
        seconds = PAGE_SECONDS if arguments.http else USUAL_SECONDS
    demonstration = Demonstration(seconds, parse_speed(arguments.speed), settings_of(arguments))
    with on_page(arguments.http, arguments.insecure, demonstration) as observations:
        say(f"{seconds:g} s of simulated ECG, through ZeroMQ to decoder and monitor")
        try:
            print_live(observations)
        finally:
            if demonstration.summary.samples:
                demonstration.summary.print()


@dataclass
class Summary:
    """Errors are the worst of any segment and lead, in µV."""

    bound: Bound
    samples: int = 0
    rms: float = 0.0
    peak: float = 0.0
    atoms: int = 0
    bits: int = 0
    tally: Tally = field(default_factory=Tally)

    def print(self) -> None:
        sparsity = f"{self.samples / self.atoms:.1f} samples an atom" if self.atoms else "no atoms"
        print(f"\nsamples   {self.samples:,} received, within {self.bound}")
        print(f"error     at worst {self.rms:.2f} µV RMS and {self.peak:.0f} µV peak")
        print(f"sparsity  {sparsity}")
        print(f"bits      {self.bits / self.samples:.2f} a sample")
        print(f"monitor   {self.tally}")


class Demonstration:
    """Iterate to run it. `summary` then compares what arrived with what the simulator made."""

    def __init__(self, seconds: float, speed: float, settings: Settings) -> None:
        if not 1 <= seconds <= MAX_SECONDS:
            raise UsageError(f"the demo lasts from 1 to {MAX_SECONDS:,} seconds, not {seconds:g}")
        self._spec = f"sim:?seconds={seconds}"
        self._speed = speed
        self._settings = settings
        twin = open_source(self._spec)  # the simulator is seeded, so this one gives the originals
        self._header = settings.header(twin.signal, "demo", live=True)
        self._originals = Cutter(twin.signal, self._header.segment).cut(twin)
        self.summary = Summary(self._header.bounds[0])

    def __iter__(self) -> Iterator[Observation]:
        compile_live([self._settings], decoding=True)  # so that the trace runs smoothly from its start
        compile_monitor()
        endpoints: queue.SimpleQueue[str] = queue.SimpleQueue()
        with Workers(1) as background:
            publishing = background.submit(self._publish, endpoints)
            publishing.add_done_callback(lambda _: endpoints.put(""))
            if endpoint := endpoints.get():
                for observation in observe(subscribe(endpoint), Thresholds()):
                    self._count(observation)
                    yield observation
            publishing.result()

    def _publish(self, endpoints: queue.SimpleQueue[str]) -> None:
        source = open_source(self._spec)
        bind = "tcp://127.0.0.1:*"
        publish(
            source, bind, self._settings, name="demo", speed=self._speed, wait_for=1, on_bound=endpoints.put
        )

    def _count(self, observation: Observation) -> None:
        summary = self.summary
        block = observation.block
        if block is not None and block.gap is None:
            original = next(segment for segment in self._originals if segment.start == block.start)
            errors = 1000 * (block.samples - original.samples)
            summary.samples += block.counts.size
            summary.rms = max(summary.rms, np.sqrt(np.mean(errors**2, axis=0)).max())
            summary.peak = max(summary.peak, abs(errors).max())
            summary.atoms += sum(map(len, block.atoms))
            summary.bits += block.bits
        summary.tally.add(observation.findings)
