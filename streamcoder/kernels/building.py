"""A kernel's routines, compiled on all cores and linked into this process.

numba and LLVM each hold one lock while they work, so the other cores need processes of their own. Those only
help: whatever one fails to do is done here.
"""

import contextlib
import gc
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import cache
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from llvmlite import binding

from streamcoder.kernels import internals
from streamcoder.kernels.routines import MachineCode, Variant, compile_routine, make_target_machine

MOST_HELPERS = 3  # a kernel has too few large routines for more
IDLE_SECONDS = 2.0  # after which a helper leaves
_IS_PYTHON = Path(sys.executable or "").name.startswith("python")  # and no program that embeds it
_HELPER = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {0}; {0}.serve()"

ObjectFiles = dict[str, bytes]  # by symbol

_changed = threading.Condition()
_waiting: deque[Variant] = deque()
_compiled: dict[Variant, MachineCode | None] = {}  # None while it waits or is being compiled
_helpers: list[threading.Thread] = []
_linked: set[str] = set()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_helpers() -> None:
    """They take a second to start, so call this as soon as it is known that a kernel must be compiled."""
    _helpers[:] = filter(threading.Thread.is_alive, _helpers)
    while len(_helpers) < min(core_count() - 1, MOST_HELPERS) and _IS_PYTHON:
        _helpers.append(threading.Thread(target=_employ_helper, name="compiler", daemon=True))
        _helpers[-1].start()


def build(root: Variant) -> ObjectFiles:
    """The routine `root`, and all that it calls."""
    collecting = gc.isenabled()
    gc.disable()  # it would search numba's objects again and again
    try:
        want([root])
        while variant := _take(lambda: all(_compiled.values()), None):
            _deliver(variant, compile_routine(variant))
    except BaseException:
        with _changed:
            _waiting.clear()
            _compiled.clear()
        raise
    finally:
        if collecting:
            _resume_collecting()
    files, unseen = {}, [root]
    while unseen:
        if (variant := unseen.pop()).symbol not in files and (code := _compiled[variant]):
            files[variant.symbol] = code.object_file
            unseen += code.callees
    return files


def _resume_collecting() -> None:
    if not gc.get_freeze_count():  # this leaves all that is new to the next full collection
        gc.freeze()
        gc.unfreeze()
    gc.enable()


def link(files: ObjectFiles) -> None:
    """Make the routines callable. The first is the one that numba's code calls."""
    for symbol in files.keys() - _linked:
        _engine().add_object_file(binding.ObjectFileRef.from_data(files[symbol]))
    _linked.update(files)
    _engine().finalize_object()
    binding.add_symbol(root := next(iter(files)), _engine().get_function_address(root))


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), make_target_machine())


def want(variants: list[Variant]) -> None:
    """A helper may begin on them."""
    with _changed:
        for variant in variants:
            if variant not in _compiled:
                _compiled[variant] = None
                _waiting.append(variant)
        _changed.notify_all()


def _take(finished: Callable[[], bool], timeout: float | None) -> Variant | None:
    with _changed:
        _changed.wait_for(lambda: _waiting or finished(), timeout)
        return _waiting.popleft() if _waiting else None


def _deliver(variant: Variant, code: MachineCode) -> None:
    with _changed:
        _compiled[variant] = code
        want(code.callees)


def _employ_helper() -> None:
    isolated = "-IB" if sys.dont_write_bytecode else "-I"
    command, variant = [sys.executable, isolated, "-c", _HELPER.format(__name__)], None
    with contextlib.suppress(Exception), Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) as helper:

        def ask(question: object) -> Any:
            assert helper.stdin and helper.stdout
            pickle.dump(question, helper.stdin)
            helper.stdin.flush()
            return pickle.load(helper.stdout)

        ask(sys.path)
        while variant := _take(lambda: False, IDLE_SECONDS):
            _deliver(variant, ask(variant))
    with _changed:
        if variant and variant in _compiled:
            _waiting.append(variant)
            _changed.notify_all()


def serve() -> None:
    """Be a helper: compile each variant that comes on standard input."""
    gc.disable()
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # numba would import it, for nothing
    internals.prepare()
    answer: MachineCode | None = None
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        try:
            answer = compile_routine(pickle.load(sys.stdin.buffer))
        except EOFError:
            os._exit(0)
