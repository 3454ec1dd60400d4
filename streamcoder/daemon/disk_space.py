"""When the journal's disk will be full, at the pace at which the streams write."""

import logging
import math
import shutil
import time
from collections import deque
from pathlib import Path

from streamcoder.daemon.served import ServedStream

WARNING_SECONDS = 86400.0
PACE_SECONDS = 3600.0  # over which a stream's pace is measured
MARK_SECONDS = 60.0  # between the measurements that are remembered
SHORTEST_SECONDS = 4.0  # less than a few segments show no pace

log = logging.getLogger(__name__)


class DiskSpace:
    """`update` it now and then. Any thread may read the result."""

    def __init__(self, folder: Path) -> None:
        self.free_bytes = math.nan
        self.seconds_left = math.inf
        self._folder = folder
        self._paces: dict[ServedStream, _WritingPace] = {}

    @property
    def problem(self) -> str | None:
        if self.seconds_left > WARNING_SECONDS:
            return None
        return f"the journal's disk will be full in {self.seconds_left / 3600:.1f} hours"

    def update(self, streams: list[ServedStream]) -> None:
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:  # which the journals report
            return
        self._paces = {stream: self._paces.get(stream) or _WritingPace() for stream in streams}
        total_pace = 0.0
        total_growth = 0.0  # until the limits, if any, stop it
        for stream, pace in self._paces.items():
            if stream.journaling is None or stream.state == "ended":
                continue
            journal = stream.journaling.journal
            findings_size = stream.monitoring.findings.record.writer.size if stream.monitoring else 0
            bytes_a_second = pace.measure(journal.written + findings_size)
            if bytes_a_second and (growth := journal.room_to_grow(bytes_a_second, findings_size)):
                total_pace += bytes_a_second
                total_growth += growth
        was_well = self.problem is None
        self.free_bytes = free
        self.seconds_left = free / total_pace if total_growth > free else math.inf
        if was_well and self.problem:
            log.warning("%s; make room, or set max_days or max_megabytes in [journal]", self.problem)


class _WritingPace:
    def __init__(self) -> None:
        self._marks: deque[tuple[float, int]] = deque()  # a time, and the bytes written until then

    def measure(self, written: int) -> float:
        """Bytes a second, or 0 if that is not known yet."""
        now = time.monotonic()
        # The first header is no part of the pace, so measuring begins after it.
        if written and (not self._marks or now - self._marks[-1][0] >= MARK_SECONDS):
            self._marks.append((now, written))
        if not self._marks:
            return 0.0
        while now - self._marks[0][0] > PACE_SECONDS and len(self._marks) > 1:
            self._marks.popleft()
        then, earlier = self._marks[0]
        if now - then < SHORTEST_SECONDS:
            return 0.0
        return max(written - earlier, 0) / (now - then)
