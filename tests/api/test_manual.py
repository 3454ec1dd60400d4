"""docs/python.md tells the truth."""

import inspect
import re
import subprocess
import sys
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from math import inf
from pathlib import Path

import streamcoder
from streamcoder.archive import Journal, Retention
from streamcoder.codec import Encoder

ROOT = Path(streamcoder.__file__).parents[1]
PYTHON = (ROOT / "docs/python.md").read_text(encoding="utf-8")


def journal_of_last_night(folder):
    began = (datetime.combine(date.today(), time(22)) - timedelta(days=1)).astimezone()
    block = replace(
        streamcoder.read("sim:?seconds=9"), annotations=(streamcoder.Annotation(9, label="button"),)
    )
    header = streamcoder.Settings().header(replace(block.signal, start_time=began), "bed1", live=True)
    journal = Journal(folder / "journal", "bed1", Retention())
    journal.resume(header)
    for message in Encoder(header).encode(block):
        journal.append(message)
    journal.close()


def test_the_examples_run_and_their_assertions_hold(tmp_path, monkeypatch):
    examples = re.findall(r"```python\n(.*?)```", PYTHON, re.DOTALL)
    # Sockets in the test's own folder, since a fixed port may be anybody's.
    script = re.sub(r"tcp://127\.0\.0\.1:(\d+)", r"ipc://\1.socket", "\n".join(examples))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    journal_of_last_night(tmp_path)
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert len(examples) >= 10
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr


def test_each_public_name_has_a_row():
    assert set(re.findall(r"^\| `(\w+)", PYTHON.partition("\n## Reference")[2], re.MULTILINE)) == set(
        streamcoder.__all__
    )


def test_each_signature_is_the_real_one():
    def plain(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    rows = re.findall(r"^\| `(\w+)\((.*?)\)` \|", PYTHON, re.MULTILINE)
    assert len(rows) >= 13
    for name, parameters in rows:
        assert plain(eval(f"lambda {parameters}: None", {"inf": inf})) == plain(getattr(streamcoder, name))
