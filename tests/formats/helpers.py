"""What the tests of sources and sinks share."""

import numpy as np

from streamcoder.api.outputs import open_sink
from streamcoder.api.sources import open_source


def collect(source):
    """All of a source's counts and samples, after checking that its blocks follow on."""
    blocks = list(source)
    assert [block.start for block in blocks] == [0, *(block.end for block in blocks[:-1])]
    assert source.length in (None, blocks[-1].end)
    return np.concatenate([b.counts for b in blocks]), np.concatenate([b.samples for b in blocks])


def read(spec, **options):
    """The signal and the samples of a source."""
    with open_source(spec, **options) as source:
        return source.signal, collect(source)[1]


def copy(source, target):
    with open_sink(target, source.signal) as sink:
        for block in source:
            sink.write(block)
    return target


def simulated(seconds=10, rate=360, leads=2):
    """Simulated millivolts, in steps of 0.005."""
    return read(f"sim:?seconds={seconds}&leads={leads}", rate=rate)[1]
