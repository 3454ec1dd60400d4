import contextlib

from streamcoder.monitor import Monitor
from streamcoder.views.holter.report import Report
from streamcoder.record.spool import SampleSpool
from streamcoder.record import RecordingRecord

HOSTILE = "<img src=x onerror=alert(1)>\x1b[2J\u202e"


@contextlib.contextmanager
def studied(*blocks, name="record"):
    signal, first = blocks[0].signal, blocks[0].start
    with SampleSpool(signal, first) as spool, Study(name, signal, spool, first, first) as study:
        monitor = Monitor(signal)
        for block in blocks:
            spool.add(block)
            study.add(block, monitor.feed(block), monitor.heart_rate)
        study.add(None, monitor.finish(), None)
        study.finished = True
        yield study


def report_of(*blocks, name="record"):
    with studied(*blocks, name=name) as study:
        return Report(study).html()
