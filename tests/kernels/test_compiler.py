"""The kernels' disk cache and their fallbacks, on a copy of the tooling in a process of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamcoder
from tests.processes import Child

PACKAGE = Path(streamcoder.__file__).parent
CALLEE = """
from streamcoder.kernels import routine
@routine
def value():
    return {}
"""
CALLER = """
from streamcoder.kernels import kernel
from .callee import value
@kernel
def answer():
    return value()
"""


@pytest.fixture
def layer(tmp_path):
    """A package with the tooling, and a layer with one kernel that calls into another file."""
    layer = tmp_path / "streamcoder" / "layer"
    layer.mkdir(parents=True)
    shutil.copytree(
        PACKAGE / "kernels", layer.parent / "kernels", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copy(PACKAGE / "errors.py", layer.parent)
    (layer.parent / "__init__.py").touch()
    (layer / "callee.py").write_text(CALLEE.format(1))
    (layer / "caller.py").write_text(CALLER)
    return layer


def run(layer, prelude="", **environment):
    """The kernel's answer, and whether it had to be compiled."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    result = subprocess.run(
        [
            sys.executable,
            "-B",
            "-c",
            f"{prelude}\nfrom streamcoder.layer.caller import answer; print(answer())",
        ],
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


# Every part of the tooling in one kernel: sum(0..15) * 2 + bit_length(5), with a count kept in a struct.
EVERYTHING = """
import numpy as np
from streamcoder.kernels import Struct, bit_length, inline, kernel, routine
from streamcoder.kernels.lanes import dot

class Inner(Struct):
    values: np.ndarray

class Outer(Struct):
    inner: Inner
    count: int = 0

@inline
def add(outer, amount):
    outer.count += amount

@routine
def weigh(outer, weights):
    return dot(outer.inner.values, weights, len(weights))

@kernel
def work(outer, weights):
    add(outer, 1)
    add(outer, bit_length(5) - 1)
    return weigh(outer, weights)

def answer():
    outer = Outer(Inner(np.arange(16.0)))
    return int(work(outer, np.full(16, 2.0))) + outer.count
"""
# numba needs most of these itself, so they are hidden from the tooling alone, as if they had been renamed.
HIDING = """
import pkgutil, sys
def resolve_name(name, real=pkgutil.resolve_name):
    if name.startswith({hidden!r}):
        open("asked", "w").close()
        raise AttributeError(name)
    return real(name)
pkgutil.resolve_name = resolve_name
"""
INTERNALS = [
    "caching:FunctionCache",
    "serialize:dumps",
    "compiler:Compiler",
    "codegen:JITCodeLibrary",
    "dispatcher:Dispatcher._compile_for_args",
    "dispatcher:Dispatcher.get_call_template",
    "types:unliteral",
    "typing.templates:AttributeTemplate",
    *(f"cpu:CPUTargetOptions.{name}" for name in ("_nrt", "forceinline", "no_cpython", "no_cfunc")),
]


@pytest.mark.parametrize("hidden", [*INTERNALS, pytest.param("", id="all")])
def test_kernels_are_right_without_each_of_numbas_internals(layer, hidden):
    (layer / "caller.py").write_text(EVERYTHING)
    assert run(layer, HIDING.format(hidden=f"numba.core.{hidden}")) == (243, True)
    assert (layer.parents[1] / "asked").exists()


def test_internals_are_only_looked_up_and_each_is_listed_above():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.glob("kernels/*.py"))
    assert set(re.findall(r"^\s*(?:from|import) (numba[\w.]*)", source, re.M)) == {"numba", "numba.extending"}
    used = set(re.findall(r'"([a-z.]+:[A-Za-z]+)[\w.{}]*"', source))
    assert used == {re.match(r"[a-z.]+:[A-Za-z]+", name)[0] for name in INTERNALS}


def test_with_the_compiler_switched_off_a_command_runs_or_says_why_not(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with Child("info", "sim") as child:
        assert (child.wait(), child.log) == (0, "")
    for words in (["encode", "-o", tmp_path / "a.ecgz"], ["monitor"], ["model"]):
        with Child(*words, "sim:?seconds=3") as child:
            assert child.wait() == 2
            (line,) = child.log.splitlines()
            assert "unset NUMBA_DISABLE_JIT" in line
