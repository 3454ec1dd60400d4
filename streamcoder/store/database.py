"""An SQLite database that any thread may use, and whose disk holds up nobody who writes."""

import contextlib
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.errors import OutputError
from streamcoder.formats.disk import make_private_folder, sync_file, withdraw_from_public
from streamcoder.source import Closing
from streamcoder.store.schema import TABLES, VERSION


class Insertion(NamedTuple):
    """`statement` has {} for the rows, each of which is like `row`."""

    statement: str
    row: str


Insertions = dict[Insertion, list[tuple[Any, ...]]]
Transaction = Callable[[sqlite3.Connection], object] | Insertions  # it is run again if its commit fails

COMMIT_SECONDS = 1.0
RETRY_SECONDS = 2.0
STUCK_SECONDS = 5.0
LONG_QUERY_SECONDS = 10.0
MAX_WAITING = 50_000  # transactions; as many again of those that are `vital`
MAX_VALUES = 999  # in one statement, for any SQLite
_SUFFIXES = ("", "-wal", "-shm")  # of a database's files
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

log = logging.getLogger(__name__)


class Database(Closing):
    """In memory, where a write is done at once."""

    errors = 0

    def __init__(self) -> None:
        self._reader: sqlite3.Connection | None = _connect(":memory:")
        self._reading = threading.Lock()

    @property
    def problem(self) -> str | None:
        return None

    def write(self, transaction: Transaction, vital: bool = False) -> None:
        with self._reading:
            if self._reader:
                with self._reader:
                    perform(self._reader, [transaction])

    def commit(self, patience: float) -> bool:
        """Wait until all that was written so far can be read, and survives a kill. Says whether it does."""
        return True

    def query(self, sql: str, **values: Any) -> list[Any]:
        try:
            with self._reading:
                if self._reader is None:
                    raise sqlite3.OperationalError("the database is not open")
                return self._reader.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise OutputError(f"cannot read the findings: {error}") from error

    def close(self) -> None:
        with self._reading:
            if self._reader:
                self._reader.close()
            self._reader = None


class DiskDatabase(Database):
    """A thread of its own commits each second, and syncs every `flush` seconds.

    While the disk fails, writes wait and are tried again. That is logged, counted and shown by `problem`.
    """

    def __init__(self, path: Path, flush: float) -> None:
        self.path, self.flush = path, flush
        self._reader, self._reading = None, threading.Lock()
        self._writer: sqlite3.Connection | None = None
        self._waiting: list[Transaction] = [lambda _: None]  # so that `commit` waits for it to open
        self._committed = 0  # transactions
        self._changed = threading.Condition()
        self._hurried = self._closing = self._failing = self._dropping = False
        self._busy_since: float | None = None
        self._synced_at = time.monotonic()
        self._held_up_since: float | None = None
        self._thread = threading.Thread(target=self._run, name="findings", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        if self._failing:
            return "the findings cannot be stored"
        return "the findings' disk does not keep up" if self._busy_for > STUCK_SECONDS else None

    def write(self, transaction: Transaction, vital: bool = False) -> None:
        with self._changed:
            if len(self._waiting) < MAX_WAITING * (1 + vital):
                self._waiting.append(transaction)
                return
            first, self._dropping = not self._dropping, True
            self.errors += first
        if first:
            log.error("too many findings wait for %s; until they are written, new ones are lost", self.path)

    def commit(self, patience: float) -> bool:
        with self._changed:
            due, self._hurried = self._committed + len(self._waiting), True
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._committed >= due or self._failing, patience - self._busy_for)
            return self._committed >= due

    def close(self, patience: float = 0.3) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(patience)

    @property
    def _busy_for(self) -> float:
        return 0.0 if (since := self._busy_since) is None else time.monotonic() - since

    def _run(self) -> None:
        last = False
        while not last:
            with self._changed:
                if self._failing:
                    self._changed.wait_for(lambda: self._closing, RETRY_SECONDS)
                elif self._writer:
                    self._changed.wait_for(lambda: self._hurried or self._closing, COMMIT_SECONDS)
                batch, last, self._hurried = self._waiting[:], self._closing, False
            self._busy_since = time.monotonic()
            try:
                self._store(batch)
            except Exception as error:
                self._fail(error)
            self._busy_since = None
        self._disconnect()

    def _store(self, batch: list[Transaction]) -> None:
        writer = self._writer or self._open()
        with writer:
            perform(writer, batch)
        with self._changed:
            del self._waiting[: len(batch)]
            self._committed += len(batch)
            recovered, self._failing, self._dropping = self._failing, False, False
            self._changed.notify_all()
        if recovered:
            log.info("the findings in %s are being written again", self.path)
        if time.monotonic() - self._synced_at >= self.flush:
            self._sync(writer)
            self._synced_at = time.monotonic()

    def _sync(self, writer: sqlite3.Connection) -> None:
        """A checkpoint syncs the log, but SQLite skips it while another program's query is open."""
        _, logged, copied = writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if copied == logged >= 0:
            self._held_up_since = None
            return
        # SQLite has no lock on this file, which closing it would drop.
        with Path(f"{self.path}-wal").open("r+b") as write_ahead_log:
            sync_file(write_ahead_log.fileno())
        self._held_up_since = self._held_up_since or time.monotonic()
        if time.monotonic() - self._held_up_since >= LONG_QUERY_SECONDS:
            self._held_up_since = math.inf  # once is enough
            log.warning(
                "another program keeps a query open on %s, whose log grows until that ends", self.path
            )

    def _open(self) -> sqlite3.Connection:
        make_private_folder(self.path.parent)
        with contextlib.suppress(FileExistsError):
            self.path.touch(0o600, exist_ok=False)  # SQLite gives its other files the same permissions
        for suffix in _SUFFIXES:
            withdraw_from_public(Path(f"{self.path}{suffix}"))
        reader = self._reader or _connect(self.path)
        with self._reading:
            self._reader = reader
        self._writer = _connect(self.path)
        return self._writer

    def _fail(self, error: Exception) -> None:
        with self._changed:
            first, self._failing = not self._failing, True
            self.errors += 1
            self._changed.notify_all()
        if first:
            log.error("cannot write the findings in %s: %s; monitoring goes on", self.path, error)
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED:
            self._disconnect()
            aside = f"{self.path}.damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
            for suffix in _SUFFIXES:
                with contextlib.suppress(OSError):
                    Path(f"{self.path}{suffix}").rename(aside + suffix)
            log.error("%s is damaged; it is now %s, and a new one begins", self.path, aside)

    def _disconnect(self) -> None:
        super().close()
        if self._writer:
            self._writer.close()
        self._writer = None


def perform(connection: sqlite3.Connection, transactions: Iterable[Transaction]) -> None:
    """Insertions in a row share their statements, since each of those waits for the GIL anew."""
    for _, alike in groupby(transactions, callable):
        joined: Insertions = {}
        for transaction in alike:
            if callable(transaction):
                transaction(connection)
                continue
            for insertion, rows in transaction.items():
                joined.setdefault(insertion, []).extend(rows)
        for (statement, row), rows in joined.items():
            for first in range(0, len(rows), most := MAX_VALUES // row.count("?")):
                some = rows[first : first + most]
                connection.execute(statement.format(",".join([row] * len(some))), [*chain(*some)])


def _connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level="IMMEDIATE", check_same_thread=False)
    try:
        [version] = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise sqlite3.OperationalError("a later release has written it")
        if not version:
            connection.executescript(
                "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;"
                f"BEGIN; {TABLES} PRAGMA user_version = {VERSION}; COMMIT"
            )
        # A commit then reaches the operating system, and a checkpoint the disk.
        connection.executescript("PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 0")
    except BaseException:
        connection.close()
        raise
    return connection
