"""watch, on sources that keep their own time."""

from itertools import count
from types import SimpleNamespace

from streamcoder import Event, PushSource, Sparsity, Thresholds, read, watch
from streamcoder.api import watching
from tests.processes import Child


def test_a_silent_source_goes_stale_until_it_sends_again():
    source, samples = PushSource(360, ["II", "V1"], "mV"), read("sim:?seconds=4").samples
    source.push(samples)
    findings = watch(source, Thresholds(stale=0.3))
    stale = (finding for finding in findings if isinstance(finding, Event) and finding.kind == "stale")
    raised = next(stale)
    source.push(samples)
    source.close()
    assert (raised.start, raised.end, next(stale).end) == (1440, None, 1440)
    assert [finding.end for finding in findings if isinstance(finding, Sparsity)][-1] == 2880


def test_a_slow_reader_is_not_taken_for_a_silent_source(monkeypatch):
    clock = SimpleNamespace(monotonic=count(step=10).__next__)  # as if each step were held up for long
    monkeypatch.setattr(watching, "time", clock)
    source = PushSource(360, ["II", "V1"], "mV")
    for block in read("sim:?seconds=10").pieces(500):
        source.push(block.samples)
    source.close()
    kinds = [type(finding) for finding in watch(source)]
    assert kinds.count(Sparsity) == 16
    assert Event not in kinds


def test_watch_imports_no_web_server():
    code = "import sys, streamcoder; list(streamcoder.watch('sim:?seconds=3')); print(*sys.modules)"
    with Child(code, program=["-c"]) as child:
        assert child.wait() == 0
        modules = set(child.out.split())
    assert "streamcoder.monitor" in modules
    assert not modules & {"http.server", "socketserver", "streamcoder.views.web", "streamcoder.daemon"}
