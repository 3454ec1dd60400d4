"""The kernels' disk cache and their helpers, on a copy of the tooling in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamcoder
from tests.processes import Child

PACKAGE = Path(streamcoder.__file__).parent
KEPT = "later runs start at once"
CALLEE = """
from streamcoder.kernels import routine
@routine
def value() -> int:
    return {}
"""
CALLER = """
from streamcoder.kernels import kernel
from .callee import value
@kernel
def answer() -> int:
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
    for module in ("errors.py", "helper.py", "interrupts.py", "spelling.py"):
        shutil.copy(PACKAGE / module, layer.parent)
    (layer.parent / "__init__.py").touch()
    (layer / "callee.py").write_text(CALLEE.format(1))
    (layer / "caller.py").write_text(CALLER)
    return layer


def run(layer, prelude="", **environment):
    """The kernel's answer, and False, or what was said of later runs if it had to be compiled."""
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
    return int(result.stdout), "compiling" in result.stderr and result.stderr.partition("; ")[2].strip()


def test_only_the_first_run_compiles_until_a_callee_changes(layer):
    assert [run(layer), run(layer)] == [(1, KEPT), (1, False)]
    (layer / "callee.py").write_text(CALLEE.format(2))
    assert run(layer) == (2, KEPT)


@pytest.mark.parametrize("damage", ["cut", "zeroed in the middle"])
def test_a_damaged_cache_is_replaced(layer, damage):
    run(layer)
    (file,) = layer.parent.glob("__pycache__/*.nbc")
    content = file.read_bytes()
    middle = file.stat().st_size // 2
    file.write_bytes(content[:middle] + (b"" if damage == "cut" else bytes(64) + content[middle + 64 :]))
    assert [run(layer), run(layer)] == [(1, KEPT), (1, False)]


def test_without_a_writable_folder_it_names_the_cure(layer):
    # Files in place of folders stop root too, which permissions would not.
    (layer.parent / "__pycache__").touch()
    for nowhere in ({"HOME": str(layer / "callee.py")}, {"NUMBA_CACHE_DIR": str(layer / "callee.py")}):
        answer, said = run(layer, **nowhere)
        assert answer == 1
        assert "every run does" in said and "NUMBA_CACHE_DIR" in said and "streamcoder compile" in said


def test_a_read_only_install_uses_what_its_owner_compiled_and_else_the_users_folder(layer, tmp_path):
    read_only = """
import tempfile
def refuse(dir, real=tempfile.TemporaryFile):
    if dir.name == "__pycache__":
        raise PermissionError
    return real(dir=dir)
tempfile.TemporaryFile = refuse
"""
    home = {"HOME": str(tmp_path / "home")}
    assert [run(layer, **home), run(layer, read_only, **home)] == [(1, KEPT), (1, False)]
    assert not list(tmp_path.glob("home/**/*.nbc"))
    (layer / "callee.py").write_text(CALLEE.format(2))
    assert [run(layer, read_only, **home), run(layer, read_only, **home)] == [(2, KEPT), (2, False)]
    assert list(tmp_path.glob("home/**/*.nbc"))


# The main process compiles nothing until a helper has taken a routine, and each process notes what it did.
HELPED = """
import os, threading
from streamcoder.kernels import building
building.core_count, taken, take = lambda: 2, threading.Event(), building._take
def take_in_turn(finished, timeout):
    if timeout is None:
        assert taken.wait(200)
    variant = take(finished, timeout and 200)
    taken.set()
    return variant
building._take = take_in_turn
os.environ["MAIN"] = str(os.getpid())
"""
HELPER_IMPORTS = """
import os
if os.environ["MAIN"] != str(os.getpid()):
    open("helped", "w").close()
    {}
"""


@pytest.mark.parametrize("fate", ["pass", "os._exit(1)", "raise ImportError", "print('noise', flush=True)"])
def test_a_helper_compiles_and_what_it_fails_to_do_is_done_without_it(layer, fate):
    (layer / "caller.py").write_text(HELPER_IMPORTS.format(fate) + CALLER)
    assert run(layer, HELPED) == (1, KEPT)
    assert (layer.parents[1] / "helped").exists()


def test_with_bounds_checks_an_index_error_in_a_routine_reaches_the_caller(layer):
    (layer / "caller.py").write_text(
        EVERYTHING.replace("return dot(", "return weights[outer.count + 13] + dot(")
    )
    with pytest.raises(subprocess.CalledProcessError) as failure:
        run(layer, NUMBA_BOUNDSCHECK="1")
    assert "IndexError" in failure.value.stderr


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
def weigh(outer, weights) -> float:
    return dot(outer.inner.values, weights, len(weights))

@kernel
def work(outer, weights) -> float:
    add(outer, 1)
    add(outer, bit_length(5) - 1)
    return weigh(outer, weights) * (outer.inner.values.shape[0] // 16)

def answer():
    outer = Outer(Inner(np.arange(16.0)))
    return int(work(outer, np.full(16, 2.0))) + outer.count
"""


def test_every_part_of_the_tooling_works_when_compiled_and_when_loaded(layer):
    (layer / "caller.py").write_text(EVERYTHING)
    assert [run(layer), run(layer)] == [(243, KEPT), (243, False)]


def test_only_one_module_imports_numbas_internals():
    users = [path.name for path in PACKAGE.rglob("*.py") if "numba.core" in path.read_text("utf-8")]
    assert users == ["internals.py"]


def test_with_the_compiler_switched_off_a_command_runs_or_says_why_not(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with Child("info", "sim") as child:
        assert (child.wait(), child.log) == (0, "")
    for words in (["encode", "-o", tmp_path / "a.ecgz"], ["monitor"], ["model"]):
        with Child(*words, "sim:?seconds=3") as child:
            assert child.wait() == 2
            (line,) = child.log.splitlines()
            assert "unset NUMBA_DISABLE_JIT" in line
