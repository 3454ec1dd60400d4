"""Made-up observations for a page, without a monitor."""

from streamcoder.monitor.watcher import Observation
from streamcoder.record import Board
from streamcoder.signal import Lead, Signal
from streamcoder.views.web.routes import Page

SIGNAL = Signal(360, (Lead("I", 200), Lead("V5", 200)))


class Streams(Board):
    def __init__(self):
        super().__init__()
        self.page = Page(self)

    def observe(self, stream, block, findings, heart_rate, last=False):
        record = self.get(stream)
        latest = block or (record and record.history.recent)
        signal, position = (latest.signal, latest.end) if latest else (SIGNAL, 0)
        self.follow(Observation(stream, signal, position, block, findings, heart_rate, last=last))

    def end(self, stream):
        self.observe(stream, None, [], None, last=True)

    @property
    def histories(self):
        return {record.name: history for record, history in self.snapshot()[1]}
