"""A second Python process, for work that one interpreter cannot spread over the cores.

Questions and answers are pickles on its standard input and output. It holds nothing that must be saved, and
ends when its input does, so it never outlives the process that it helps.
"""

import contextlib
import os
import pickle
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import IO, Any, Generic, TypeVar

from streamcoder.interrupts import ending_signals

Question = TypeVar("Question")
Answer = TypeVar("Answer")

PIPE_BYTES = 2**20  # so that a large question is written in one go, on Linux
# A program that embeds Python cannot be started as a helper.
CAN_START_HELPERS = Path(sys.executable or "").name.startswith("python")
_PROGRAM = (
    f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as m; m.serve()"
)


class HelperError(Exception):
    """A helper could not be started, or has ended."""


class Helper(Generic[Question, Answer]):
    """A running helper process, which answers one question at a time.

    It first calls `prepare`, which returns the function that answers. Making a Helper waits until it has.
    """

    def __init__(self, prepare: Callable[[], Callable[[Question], Answer]]) -> None:
        command = [sys.executable, "-I"]
        if sys.dont_write_bytecode:
            command.append("-B")
        try:
            self._process = Popen(
                [*command, "-c", _PROGRAM], stdin=PIPE, stdout=PIPE, stderr=DEVNULL, pipesize=PIPE_BYTES
            )
        except OSError as error:
            raise HelperError(f"a helper process could not be started: {error}") from None
        self._exchange(sys.path, prepare)

    def ask(self, question: Question) -> Answer:
        answer: Answer = self._exchange(question)
        return answer

    def close(self) -> None:
        with contextlib.suppress(OSError), self._process:  # which closes its pipes, and waits for it
            self._process.kill()

    def _exchange(self, *messages: object) -> Any:
        process = self._process
        assert process.stdin and process.stdout
        try:
            for message in messages:
                _send(message, process.stdin)
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            raise HelperError(f"a helper process has ended, with status {process.returncode}") from None


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))  # at once, since each write gives up the GIL
    pipe.flush()


def serve() -> None:
    """Run in the helper process: prepare, and then answer questions until the input ends."""
    # A terminal or a service manager signals all of a program's processes, and the main one may need this
    # one to finish its work.
    for number in ending_signals():
        signal.signal(number, signal.SIG_IGN)
    prepare = pickle.load(sys.stdin.buffer)
    answer = prepare()
    _send(None, sys.stdout.buffer)
    while True:
        try:
            question = pickle.load(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        _send(answer(question), sys.stdout.buffer)
