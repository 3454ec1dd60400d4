"""The whole path in one process: simulator, publisher, loopback, decoder, monitor."""

import queue
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamcoder.api.compiling import compile_live, compile_monitor
from streamcoder.api.publishing import publish
from streamcoder.api.sources import open_source
from streamcoder.api.subscribing import subscribe
from streamcoder.api.watching import Observation, observe
from streamcoder.codec import Bound, Cutter, Settings
from streamcoder.errors import UsageError
from streamcoder.monitor import Thresholds
from streamcoder.stream.workers import Workers
from streamcoder.views.text import Tally

MAX_SECONDS = 10**7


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


class Demonstration:
    """Iterate to run it. `summary` then compares what arrived with what the simulator made."""

    def __init__(self, seconds: float, speed: float, settings: Settings) -> None:
        if not 1 <= seconds <= MAX_SECONDS:
            raise UsageError(f"the demo lasts from 1 to {MAX_SECONDS:,} seconds, not {seconds:g}")
        self._spec, self._speed = f"sim:?seconds={seconds}", speed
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
        source, bind = open_source(self._spec), "tcp://127.0.0.1:*"
        publish(
            source, bind, self._settings, name="demo", speed=self._speed, wait_for=1, on_bound=endpoints.put
        )

    def _count(self, observation: Observation) -> None:
        summary, block = self.summary, observation.block
        if block is not None and block.gap is None:
            original = next(segment for segment in self._originals if segment.start == block.start)
            errors = 1000 * (block.samples - original.samples)
            summary.samples += block.counts.size
            summary.rms = max(summary.rms, np.sqrt(np.mean(errors**2, axis=0)).max())
            summary.peak = max(summary.peak, abs(errors).max())
            summary.atoms += sum(map(len, block.atoms))
            summary.bits += block.bits
        summary.tally.add(observation.findings)
