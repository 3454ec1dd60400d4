"""From one segment to its findings."""

import numpy as np

from streamcoder.monitor.findings import Beat, Sparsity
from streamcoder.monitor.ledger import Ledger
from streamcoder.monitor.segments import Segment
from streamcoder.monitor.sparsity import dictionary_at, pursue
from streamcoder.monitor.thresholds import Thresholds
from streamcoder.signal import Signal


class Analysis:
    """Local sr, beats from the steepest slopes, and the events that follow from their intervals."""

    def __init__(self, signal: Signal, thresholds: Thresholds, ledger: Ledger) -> None:
        self.heart_rate: float | None = None
        self._signal, self._thresholds, self._ledger = signal, thresholds, ledger
        self._dictionary = dictionary_at(signal.rate)
        self._peaks: list[float] = []
        self._beats: list[int] = []

    def add(self, segment: Segment) -> None:
        ledger, rate = self._ledger, self._signal.rate
        found = pursue(self._dictionary, segment.samples, np.ones(len(segment.samples)))
        for lead, name in enumerate(self._signal.names):
            if segment.present[lead] >= 0.5:
                sr = (segment.end - segment.start) / len(found.indices[lead])
                ledger.news.append(Sparsity(ledger.stream, name, lead, segment.start, segment.end, sr))
        lag = max(1, round(0.02 * rate))
        slope = np.abs(segment.samples[:, lag:] - segment.samples[:, :-lag]).sum(axis=0)
        self._peaks = [*self._peaks[-14:], slope.max()]
        for sample in (segment.origin + np.flatnonzero(slope > 0.5 * np.median(self._peaks))).tolist():
            if not self._beats or sample - self._beats[-1] > 0.25 * rate:
                self._beats = [*self._beats[-7:], sample]
                ledger.news.append(Beat(ledger.stream, sample, False))
                ledger.end("pause", sample)
        if len(self._beats) > 2:
            self.heart_rate = 60 * rate * (len(self._beats) - 1) / (self._beats[-1] - self._beats[0])
            if (seconds := (segment.end - self._beats[-1]) / rate) >= self._thresholds.pause:
                ledger.begin("pause", self._beats[-1], {"seconds": round(seconds, 1)})
            limits = self._thresholds
            for kind, beyond in (
                ("fast", self.heart_rate > limits.fast),
                ("slow", self.heart_rate < limits.slow),
            ):
                if beyond:
                    ledger.begin(kind, self._beats[0], {"rate": round(self.heart_rate)})
                else:
                    ledger.end(kind, self._beats[-1])

    def interrupt(self) -> None:
        self.heart_rate, self._beats = None, []
