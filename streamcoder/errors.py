"""The package's errors. Each says whose fault it is, and its message names cause and cure."""

import contextlib
import errno
import importlib
from collections.abc import Iterator
from types import ModuleType

from streamcoder.spelling import spelled


class StreamcoderError(Exception):
    """Base of every error that streamcoder raises on purpose."""

    def __str__(self) -> str:
        return spelled(super().__str__())


class UsageError(StreamcoderError, ValueError):
    """The caller is at fault: an argument, option or configuration value cannot work."""


class DataError(StreamcoderError):
    """The input is at fault: a file or message is missing, malformed or past a limit."""


class NoRecordingError(DataError):
    """The file is sound, and plainly something else than a recording, such as a list of labels."""


class ReadError(DataError):
    """The system could not read a file, which says nothing about what the file holds."""


class LinkError(StreamcoderError):
    """The other end is at fault: a publisher, device or port cannot be reached or used."""


class OutputError(StreamcoderError):
    """A result cannot be written."""


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Report the system's errors as a failure to read `name`."""
    try:
        yield
    except OSError as error:
        raise ReadError(f"cannot read {error.filename or name}: {error.strerror or error}") from error


@contextlib.contextmanager
def writing(target: object) -> Iterator[None]:
    """Report the system's errors as a failure to write `target`."""
    try:
        yield
    except BrokenPipeError:  # the reader has had enough, which is no failure to report
        raise
    except OSError as error:
        raise OutputError(f"cannot write {target}: {error.strerror or error}") from error


def is_shortage(error: BaseException) -> bool:
    """Whether the system was out of file descriptors or memory, which passes and is no file's fault."""
    shortages = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
    return any(getattr(one, "errno", None) in shortages for one in (error, error.__cause__))


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of the distribution brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'this needs the extra "{extra}" ({error}); add it with: pip install "streamcoder[{extra}]"'
        ) from error
