"""The kernels' disk cache, on a copy of the package in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamcoder

CALLEE = """
from streamcoder.jit import routine
@routine
def value():
    return {}
"""
CALLER = """
from streamcoder.jit import kernel
from .callee import value
@kernel
def answer():
    return value()
"""


@pytest.fixture
def layer(tmp_path):
    """A package with jit.py, and a layer with one kernel that calls into another file."""
    layer = tmp_path / "streamcoder" / "layer"
    layer.mkdir(parents=True)
    shutil.copy(Path(streamcoder.__file__).with_name("jit.py"), layer.parent)
    (layer.parent / "__init__.py").touch()
    (layer / "callee.py").write_text(CALLEE.format(1))
    (layer / "caller.py").write_text(CALLER)
    return layer


def run(layer, **environment):
    """The kernel's answer, and whether it had to be compiled."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    result = subprocess.run(
        [sys.executable, "-B", "-c", "from streamcoder.layer.caller import answer; print(answer())"],
        cwd=layer.parents[1],
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return int(result.stdout), "compiling" in result.stderr


def test_only_the_first_run_compiles_until_a_callee_changes(layer):
    assert [run(layer), run(layer)] == [(1, True), (1, False)]
    (layer / "callee.py").write_text(CALLEE.format(2))
    assert run(layer) == (2, True)


@pytest.mark.parametrize("damage", ["cut", "zeroed in the middle"])
def test_a_damaged_cache_is_replaced(layer, damage):
    run(layer)
    (file,) = layer.glob("__pycache__/*.nbc")
    content, middle = file.read_bytes(), file.stat().st_size // 2
    file.write_bytes(content[:middle] + (b"" if damage == "cut" else bytes(64) + content[middle + 64 :]))
    assert [run(layer), run(layer)] == [(1, True), (1, False)]


def test_no_writable_folder_and_no_home(layer):
    # Files in place of folders stop root too, which permissions would not.
    (layer / "__pycache__").touch()
    assert run(layer, HOME=str(layer / "callee.py")) == (1, True)
