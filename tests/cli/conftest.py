import subprocess
import sys
from pathlib import Path

import pytest

import streamcoder
from streamcoder.cli import run
from tests.cli.helpers import Result


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(streamcoder.__file__).parents[1]), prepend=":")


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, and checks its exit status."""

    def call(line, *more, status=0):
        capsys.readouterr()
        ended = run([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert ended == status, err
        return Result(out, "".join(line for line in err.splitlines(True) if "compiling" not in line))

    return call


@pytest.fixture
def spawn():
    """Starts a module as a child process, which is gone when the test is."""
    children = []

    def start(line, module="streamcoder", **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        children.append(subprocess.Popen([sys.executable, "-m", module, *line.split()], text=True, **streams))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()


@pytest.fixture
def archive():
    """A minute of two simulated leads, as a.ecgz."""
    streamcoder.encode("sim:?seconds=60", "a.ecgz", streamcoder.Settings(restart=10))
    return Path("a.ecgz")
