"""Where an archive's bytes are: in memory, in a file or behind a URL. Any thread may read any range."""

import logging
import os
import re
import threading
from typing import Any, Protocol

from streamcoder.errors import DataError, LinkError, UsageError, require

URL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")  # with any of fsspec's prefixes, such as simplecache::
_SECRETS = re.compile(r"(?<=//)[^/@]*@|\?\S*")  # a URL's password, and its query with the signature
_PRINTABLE_ASCII = re.compile(r"[!-~]+")

log = logging.getLogger(__name__)


class Store(Protocol):
    """The bytes of one archive. `name` is for messages to the user, and holds no secret."""

    name: str
    size: int

    def read(self, offset: int, count: int) -> bytes:
        """Return `count` bytes from `offset`, and fewer only at the end."""

    def close(self) -> None: ...


class MemoryStore:
    """An archive that is given as bytes."""

    name = "the archive"

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self._data = data

    def read(self, offset: int, count: int) -> bytes:
        return self._data[offset : offset + count]

    def close(self) -> None:
        pass


class FileStore:
    """A local file. Its size is taken when it is opened, so one that still grows is read up to there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._file = open(path, "rb", buffering=0)  # noqa: PTH123, SIM115
        self.size = os.fstat(self._file.fileno()).st_size
        self._lock = threading.Lock()  # for the file's position, where there is no `pread`

    def read(self, offset: int, count: int) -> bytes:
        if self._file.closed:
            raise UsageError(
                f"{self.name} is closed; open it again, or use open_archive to read it many times"
            )
        # `pread` leaves the file's position alone. That matters, since forked processes share it.
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), count, offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.read(count)

    def close(self) -> None:
        self._file.close()


class RemoteStore:
    """A file on any of fsspec's file systems, read by ranges of bytes.

    If the server does not tell the size, or answers a range with the whole file, the whole is kept in memory.
    """

    def __init__(self, url: str) -> None:
        self.name = _SECRETS.sub("", url.partition("?")[0])
        self._url = url
        # A file system and the path in it, by process id, since no file system survives a fork.
        self._systems: dict[int, tuple[Any, str]] = {}
        self._whole: bytes | None = None
        self.size = self._ask("size")
        if self.size is None:
            self._keep_whole(self._ask("cat_file"))

    def read(self, offset: int, count: int) -> bytes:
        whole = self._whole
        if whole is not None:
            return whole[offset : offset + count]
        count = min(count, self.size - offset)
        if count <= 0:
            return b""

        data = self._ask("cat_file", start=offset, end=offset + count)
        if len(data) == count:
            return data
        if len(data) != self.size:
            raise LinkError(f"{self.name} gave {len(data)} bytes for {count}; it may have been replaced")
        self._keep_whole(data)
        return data[offset : offset + count]

    def close(self) -> None:
        self._whole = None

    def _keep_whole(self, whole: bytes) -> None:
        log.warning("the server of %s does not send byte ranges, so the whole archive is fetched", self.name)
        self._whole = whole
        self.size = len(whole)

    def _ask(self, method: str, **arguments: int) -> Any:
        """Call a method of the file system with the file's path. No error from here quotes a secret."""
        fsspec = require("fsspec", "remote")
        failure: Exception
        try:
            process = os.getpid()
            if process not in self._systems:
                self._systems[process] = fsspec.url_to_fs(self._url, **_options_for(self._url))
            system, path = self._systems[process]
            return getattr(system, method)(path, **arguments)
        except ImportError as error:
            failure = UsageError(f"cannot open {self.name}: {error}")
        except Exception as error:  # each file system has errors of its own
            failure = self._own_error(error)
        raise failure  # out here, so that it does not carry the first error, which quotes the whole URL

    def _own_error(self, error: Exception) -> Exception:
        """The error to raise in place of a file system's."""
        cause = error.__cause__ or error  # over HTTP, any failure to ask for a size is "not found"
        reason = _SECRETS.sub("", str(cause))
        if isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404:
            return DataError(f"there is no file {self.name}")
        if isinstance(cause, ValueError):
            return UsageError(f"cannot open {self.name}: {reason}")
        return LinkError(f"cannot fetch {self.name}: {reason or type(cause).__name__}")


def _options_for(url: str) -> dict[str, Any]:
    """The options for fsspec that keep it from decoding an HTTP URL and encoding it again.

    A signature covers the URL as it is written, and would not survive that.
    """
    # A URL with spaces or other letters has yet to be encoded, and so cannot be signed.
    if not _PRINTABLE_ASCII.fullmatch(url):
        return {}
    prefixes = url.partition("://")[0]
    protocol = prefixes.rpartition("::")[2]
    if protocol not in ("http", "https"):
        return {}
    return {protocol: {"encoded": True}}
