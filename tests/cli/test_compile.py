"""What is compiled ahead leaves nothing for later."""

import subprocess
import sys

from tests.daemon.helpers import MONITORED, Ward
from tests.processes import ROOT, Child

# Each kernel that is needed for the first time goes through its cache.
NOTING = """
from streamcoder.kernels.cache import KernelCache
needed, load = [], KernelCache.load_overload
KernelCache.load_overload = lambda self, *rest: needed.append(self._name) or load(self, *rest)
from pathlib import Path
import numpy as np, streamcoder as s
from streamcoder.api import compiling
from streamcoder.archive import Archive
from streamcoder.codec import Decoder, Encoder, Splitter
from streamcoder.monitor import Monitor
from streamcoder.monitor.sparsity import explain
block = s.read("sim:?seconds=20&leads=3")
block.counts.flags.writeable = False

def live(settings):
    header = settings.header(block.signal, live=True)
    Decoder(header).decode(Encoder(header).encode(block)[0])
    monitor = Monitor(block.signal)
    monitor.feed(block), monitor.idle(9.0), monitor.finish(), explain(block.between(0, 500), 1)
"""


def needed_after(ahead, work):
    program = f"{NOTING}\n{ahead}\nassert needed\nneeded.clear()\n{work}\nprint(*needed)"
    return subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()


def test_compile_covers_every_command():
    work = """
for profile in ("plain", "adaptive"):
    settings = s.Settings(profile=profile, quality="diagnostic")
    live(settings), list(s.watch(s.encode("sim:?seconds=3", settings=settings, verify=True)))
    header = settings.header(block.signal)
    Splitter(header).split(Encoder(header, runs=True).encode(block)[0])
with Archive(Path("tests/conformance/v1/adaptive-lossless.ecgz")) as old:
    list(old.blocks()), Splitter(old.header).split(next(old.messages()))
s.approximate(block.samples[:, 0], s.build_dictionary(), 1e-6)
"""
    assert needed_after("compiling.compile_all()", work) == []


def test_a_daemon_has_compiled_what_its_streams_need_and_no_more(tmp_path):
    ward = Ward(tmp_path, {"name": "a", "source": "sim", "profile": "adaptive"}, monitor=MONITORED)
    start = f"""
from streamcoder.api import serving
from streamcoder.daemon.config import load_config
from pathlib import Path
serving.Daemon.run = lambda *_: None
serving.serve(lambda: load_config(Path({str(ward.path)!r}), False), bool)
"""
    assert needed_after(start, 'live(s.Settings(profile="adaptive"))') == []
    assert needed_after(start, "live(s.Settings())")[0].endswith("write_plain")


def test_compile_refuses_where_nothing_can_be_kept(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    with Child("compile") as child:
        assert child.wait() == 1
        assert "set NUMBA_CACHE_DIR" in child.log
