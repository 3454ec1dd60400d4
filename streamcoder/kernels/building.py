"""A kernel's routines, compiled on all cores and linked into this process.

Routines wait in one queue. Whoever is free takes the next, compiles it, and queues the routines that it turns
out to call. The build is over when nothing waits and nothing is being compiled.

numba and LLVM each hold one lock while they work, so the other cores need processes of their own. Each such
*helper* is fed by a thread here. Helpers only help: a routine that one fails to deliver goes back into the
queue, and is compiled here.

`_changed` guards `_waiting` and `_compiled`, which the building thread and the helpers' threads share.
"""

import contextlib
import gc
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding

from streamcoder.helper import CAN_START_HELPERS, Helper
from streamcoder.kernels import internals
from streamcoder.kernels.routines import MachineCode, Variant, compile_routine, make_target_machine

MOST_HELPERS = 3  # A kernel has too few large routines for more.
IDLE_SECONDS = 2.0  # A helper leaves after this long without work.

ObjectFiles = dict[str, bytes]  # by symbol

_changed = threading.Condition()
_waiting: deque[Variant] = deque()
_compiled: dict[Variant, MachineCode | None] = {}  # None while a routine waits or is being compiled
_helpers: list[threading.Thread] = []
_linked: set[str] = set()


def core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def start_helpers() -> None:
    """Start the helpers. That takes a second, so call this as soon as it is known that they are needed."""
    if not CAN_START_HELPERS:
        return
    _helpers[:] = filter(threading.Thread.is_alive, _helpers)
    while len(_helpers) < min(core_count() - 1, MOST_HELPERS):
        thread = threading.Thread(target=_employ_helper, name="compiler", daemon=True)
        _helpers.append(thread)
        thread.start()


def build(root: Variant) -> ObjectFiles:
    """Compile the routine `root` and all that it calls. Its own object file comes first in the result."""
    collecting = gc.isenabled()
    gc.disable()  # The collector would search numba's objects again and again.
    try:
        want([root])
        while variant := _take(_all_compiled, None):
            _deliver(variant, compile_routine(variant))
    except BaseException:
        # The next build must not wait for a routine that will never come.
        with _changed:
            _waiting.clear()
            _compiled.clear()
        raise
    finally:
        if collecting:
            _resume_collecting()
    return _files_needed_by(root)


def _all_compiled() -> bool:
    return all(_compiled.values())


def _files_needed_by(root: Variant) -> ObjectFiles:
    files: ObjectFiles = {}
    unseen = [root]
    while unseen:
        variant = unseen.pop()
        code = _compiled[variant]
        if code and variant.symbol not in files:
            files[variant.symbol] = code.object_file
            unseen += code.callees
    return files


def _resume_collecting() -> None:
    # Freezing and thawing leaves all that is new to the next full collection. A program that has frozen
    # objects of its own must keep them so.
    if not gc.get_freeze_count():
        gc.freeze()
        gc.unfreeze()
    gc.enable()


def link(files: ObjectFiles) -> None:
    """Make the routines callable. The first is the one that numba's code calls."""
    engine = _engine()
    for symbol in files.keys() - _linked:
        engine.add_object_file(binding.ObjectFileRef.from_data(files[symbol]))
    _linked.update(files)
    engine.finalize_object()
    root = next(iter(files))
    binding.add_symbol(root, engine.get_function_address(root))


@cache
def _engine() -> Any:
    """The LLVM engine that holds the machine code of all routines."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), make_target_machine())


def want(variants: list[Variant]) -> None:
    """Queue those of the routines that are new, so that a helper may begin on them."""
    with _changed:
        for variant in variants:
            if variant not in _compiled:
                _compiled[variant] = None
                _waiting.append(variant)
        _changed.notify_all()


def _take(finished: Callable[[], bool], timeout: float | None) -> Variant | None:
    """Wait for a routine to compile. Return None if `finished()` or the timeout comes first."""
    with _changed:
        _changed.wait_for(lambda: _waiting or finished(), timeout)
        if _waiting:
            return _waiting.popleft()
        return None


def _deliver(variant: Variant, code: MachineCode) -> None:
    with _changed:
        _compiled[variant] = code
        want(code.callees)


def _employ_helper() -> None:
    """Start a helper process, and feed it routines until none comes for a while or it fails."""
    variant = None
    with contextlib.suppress(Exception), contextlib.closing(Helper(_prepare_helper)) as helper:
        while variant := _take(lambda: False, IDLE_SECONDS):
            _deliver(variant, helper.ask(variant))
    # If the helper failed with a routine in hand, somebody else must compile that.
    with _changed:
        if variant and variant in _compiled:
            _waiting.append(variant)
            _changed.notify_all()


def _prepare_helper() -> Callable[[Variant], MachineCode]:
    gc.disable()
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # numba would import it, for nothing.
    internals.prepare()
    return compile_routine
