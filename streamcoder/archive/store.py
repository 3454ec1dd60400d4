"""Where an archive's bytes are: in memory, in a file or behind a URL. Any thread may read any range."""

import logging
import os
import re
import threading
from typing import Any, Protocol

from streamcoder.errors import DataError, LinkError, UsageError, require

URL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")
_SECRETS = re.compile(r"(?<=//)[^/@]*@|\?\S*")  # a URL's password, and its query with the signature

log = logging.getLogger(__name__)


class Store(Protocol):
    name: str
    size: int

    def read(self, offset: int, count: int) -> bytes:
        """Fewer only at the end."""

    def close(self) -> None: ...


class MemoryStore:
    name = "the archive"

    def __init__(self, data: bytes) -> None:
        self._data, self.size = data, len(data)

    def read(self, offset: int, count: int) -> bytes:
        return self._data[offset : offset + count]

    def close(self) -> None:
        pass


class FileStore:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._file = open(path, "rb", buffering=0)  # noqa: PTH123, SIM115
        self.size = os.fstat(self._file.fileno()).st_size
        self._lock = threading.Lock()

    def read(self, offset: int, count: int) -> bytes:
        if self._file.closed:
            raise UsageError(
                f"{self.name} is closed; open it again, or use open_archive to read it many times"
            )
        if hasattr(os, "pread"):  # forked processes share a file's position
            return os.pread(self._file.fileno(), count, offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.read(count)

    def close(self) -> None:
        self._file.close()


class RemoteStore:
    """Any of fsspec's file systems."""

    def __init__(self, url: str) -> None:
        self._url = url
        self.name = _SECRETS.sub("", url.partition("?")[0])
        self._systems: dict[int, tuple[Any, str]] = {}  # by process, since none survives a fork
        self._whole: bytes | None = None
        self.size = self._ask("size")
        if self.size is None:
            self._keep(self._ask("cat_file"))

    def read(self, offset: int, count: int) -> bytes:
        if self._whole is None and (count := min(count, self.size - offset)) > 0:
            data = self._ask("cat_file", start=offset, end=offset + count)
            if len(data) == count:
                return data
            if len(data) != self.size:
                raise LinkError(f"{self.name} gave {len(data)} bytes for {count}; it may have been replaced")
            self._keep(data)
        return (self._whole or b"")[offset : offset + count]

    def close(self) -> None:
        self._whole = None

    def _keep(self, whole: bytes) -> None:
        log.warning("the server of %s does not send byte ranges, so the whole archive is fetched", self.name)
        self._whole, self.size = whole, len(whole)

    def _ask(self, method: str, **arguments: int) -> Any:
        fsspec = require("fsspec", "remote")
        try:
            if (process := os.getpid()) not in self._systems:
                self._systems[process] = fsspec.url_to_fs(self._url, **_options_for(self._url))
            system, path = self._systems[process]
            return getattr(system, method)(path, **arguments)
        except ImportError as error:
            failure: Exception = UsageError(f"cannot open {self.name}: {error}")
        except Exception as error:  # each file system has errors of its own
            failure = self._failure(error)
        raise failure  # out here, so that it does not carry the first error, which quotes the whole URL

    def _failure(self, error: Exception) -> Exception:
        cause = error.__cause__ or error  # over HTTP, any failure to ask for a size is "not found"
        reason = _SECRETS.sub("", str(cause))
        if isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404:
            return DataError(f"there is no file {self.name}")
        if isinstance(cause, ValueError):
            return UsageError(f"cannot open {self.name}: {reason}")
        return LinkError(f"cannot fetch {self.name}: {reason or type(cause).__name__}")


def _options_for(url: str) -> dict[str, Any]:
    """A signature covers the URL as it is written, so fsspec must not decode and encode it again."""
    # One with spaces or other letters has yet to be encoded, and so cannot be signed.
    if not re.fullmatch(r"[!-~]+", url):
        return {}
    protocol = url.partition("://")[0].rpartition("::")[2]
    return {protocol: {"encoded": True}} if protocol in ("http", "https") else {}
