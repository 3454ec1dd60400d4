"""Signal processing: local sparsity, beats and events from blocks of samples."""

from streamcoder.monitor.findings import Beat, Event, Finding, Sparsity, Thresholds
from streamcoder.monitor.monitor import Monitor

__all__ = ["Beat", "Event", "Finding", "Monitor", "Sparsity", "Thresholds"]
