import contextlib

from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Ended, Watcher
from streamcoder.record import RecordingRecord
from streamcoder.record.spool import SampleSpool
from streamcoder.views.holter.report import Report

HOSTILE = "<img src=x onerror=alert(1)>\x1b[2J\u202e"


@contextlib.contextmanager
def studied(*blocks, name="record"):
    signal, first = blocks[0].signal, blocks[0].start
    with RecordingRecord(name, SampleSpool(signal, first)) as study:
        watcher = Watcher(name, Thresholds())
        for step in [*blocks, Ended(name)]:
            for observation in watcher.take(step):
                study.add(observation)
        study.finished = True
        yield study


def report_of(*blocks, name="record"):
    with studied(*blocks, name=name) as study:
        return Report(study).html()
