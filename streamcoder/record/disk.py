"""The database of findings on a disk, which holds up nobody who writes to it.

A write only joins a list. The database's own thread commits that list each second, or at once if someone
waits for it, and syncs every `flush` seconds. Queries use a second connection, in the thread that asks.

Three things can go wrong, and each is logged, counted in `errors` and shown in /health:

    the disk fails        the list stays, and is tried again every 2 s
    the file is damaged   it is put aside, and a new one begins
    a transaction fails   that one is dropped, so that it cannot hold back the others for ever
"""

import contextlib
import logging
import math
import sqlite3
import threading
import time
from pathlib import Path

from streamcoder.formats.disk import make_private_folder, sync_file, withdraw_from_public
from streamcoder.guard import LoopGuard
from streamcoder.record.database import Database, Transaction, connect, perform

COMMIT_SECONDS = 1.0
RETRY_SECONDS = 2.0
STUCK_SECONDS = 5.0
LONG_QUERY_SECONDS = 10.0  # of another program, before it is reported
MAX_WAITING = 50_000  # transactions; as many again of those that are `vital`

_SUFFIXES = ("", "-wal", "-shm")  # of a database's files
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_OF_THE_DISK = (
    *_DAMAGED,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_PROTOCOL,
    sqlite3.SQLITE_READONLY,
)

log = logging.getLogger(__name__)


class DiskDatabase(Database):
    def __init__(self, path: Path, flush: float, guard: LoopGuard | None = None) -> None:
        self.path = path
        self.flush = flush
        self._guard = guard or LoopGuard()
        self._connection = None  # for queries
        self._using = threading.Lock()

        # Shared between the threads, under `_changed`.
        self._changed = threading.Condition()
        self._waiting: list[Transaction] = [lambda _: None]  # so that `commit` waits for it to open
        self._committed = 0  # transactions
        self._errors = 0
        self._hurried = False
        self._closing = False
        self._failing = False
        self._dropping = False

        # Written by the database's own thread.
        self._must_erase = False
        self._writer: sqlite3.Connection | None = None
        self._busy_since: float | None = None
        self._synced_at = time.monotonic()
        self._held_up_since: float | None = None

        self._thread = threading.Thread(target=self._run, name="findings", daemon=True)
        self._thread.start()

    @property
    def errors(self) -> int:
        return self._errors

    @property
    def problem(self) -> str | None:
        if self._failing:
            return "the findings cannot be stored"
        if self._busy_for > STUCK_SECONDS:
            return "the findings' disk does not keep up"
        return None

    def write(self, transaction: Transaction, vital: bool = False) -> None:
        most = 2 * MAX_WAITING if vital else MAX_WAITING
        with self._changed:
            if len(self._waiting) < most:
                self._waiting.append(transaction)
                return
            if self._dropping:
                return
            self._dropping = True
            self._errors += 1
        log.error("too many findings wait for %s; until they are written, new ones are lost", self.path)

    def commit(self, patience: float) -> bool:
        with self._changed:
            due = self._committed + len(self._waiting)
            self._hurried = True
            self._changed.notify_all()
            # A disk that has hung for that long already is not waited for again.
            self._changed.wait_for(lambda: self._committed >= due or self._failing, patience - self._busy_for)
            return self._committed >= due

    def erase_deleted(self) -> None:
        self.write(self._note_need_to_erase, vital=True)

    def close(self, patience: float = 0.3) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(patience)

    @property
    def _busy_for(self) -> float:
        since = self._busy_since
        if since is None:
            return 0.0
        return time.monotonic() - since

    # The rest runs in the database's own thread.

    def _run(self) -> None:
        is_last = False
        while not is_last:
            batch, is_last = self._await_batch()
            self._busy_since = time.monotonic()
            with self._guard.running("the store of findings"):
                try:
                    self._store(batch)
                except Exception as error:
                    self._fail(error)
            self._busy_since = None
        self._disconnect()

    def _await_batch(self) -> tuple[list[Transaction], bool]:
        """What is waiting when the next commit is due, and whether that is the last."""
        with self._changed:
            if self._failing:
                self._changed.wait_for(lambda: self._closing, RETRY_SECONDS)
            elif self._writer:
                self._changed.wait_for(lambda: self._hurried or self._closing, COMMIT_SECONDS)
            self._hurried = False
            return self._waiting[:], self._closing

    def _store(self, batch: list[Transaction]) -> None:
        writer = self._writer or self._open()
        self._commit_sound(writer, batch)
        if self._must_erase:
            self._empty_log(writer)
        with self._changed:
            has_recovered = self._failing
            self._failing = False
            self._dropping = False
            self._changed.notify_all()
        if has_recovered:
            log.info("the findings in %s are being written again", self.path)
        if time.monotonic() - self._synced_at >= self.flush:
            self._sync(writer)
            self._synced_at = time.monotonic()

    def _commit_sound(self, writer: sqlite3.Connection, batch: list[Transaction]) -> None:
        """Commit `batch`, the front of the list. Halving it finds a transaction that always fails."""
        try:
            with writer:
                perform(writer, batch)
        except Exception as error:
            if _code_of(error) in _OF_THE_DISK or not batch:
                raise
            if len(batch) > 1:
                half = len(batch) // 2
                self._commit_sound(writer, batch[:half])
                self._commit_sound(writer, batch[half:])
                return
            self._guard.report("storing a finding", error)
            with self._changed:
                self._errors += 1
        with self._changed:
            del self._waiting[: len(batch)]
            self._committed += len(batch)

    def _note_need_to_erase(self, _: sqlite3.Connection) -> None:
        self._must_erase = True

    def _empty_log(self, writer: sqlite3.Connection) -> None:
        """The log holds earlier states of the rows. While a query is open, this is left to a later commit."""
        _, logged, copied = writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if copied == logged:
            was_blocked, _, _ = writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            self._must_erase = bool(was_blocked)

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
            log.warning("another program keeps a query open on %s, whose log grows meanwhile", self.path)

    def _open(self) -> sqlite3.Connection:
        make_private_folder(self.path.parent)
        with contextlib.suppress(FileExistsError):
            self.path.touch(0o600, exist_ok=False)  # SQLite gives its other files the same permissions
        for suffix in _SUFFIXES:
            withdraw_from_public(Path(f"{self.path}{suffix}"))
        reader = self._connection or connect(self.path)
        with self._using:
            self._connection = reader
        self._writer = connect(self.path)
        return self._writer

    def _fail(self, error: Exception) -> None:
        with self._changed:
            is_first = not self._failing
            self._failing = True
            self._errors += 1
            self._changed.notify_all()
        if is_first:
            log.error("cannot write the findings in %s: %s; monitoring goes on", self.path, error)
        if _code_of(error) in _DAMAGED:
            self._put_aside()

    def _put_aside(self) -> None:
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


def _code_of(error: Exception) -> int:
    """SQLite's primary result code, or 0 for an error that is not SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
