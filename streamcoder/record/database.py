"""An SQLite database of findings that any thread may use. This one is in memory; see also `disk`."""

import sqlite3
import threading
from collections.abc import Callable, Iterable
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.errors import OutputError
from streamcoder.record.schema import MIGRATIONS, VERSION
from streamcoder.source import Closing

MAX_VALUES = 999  # in one statement, for any SQLite


class Insertion(NamedTuple):
    """`statement` has {} for the rows, each of which is like `row`."""

    statement: str
    row: str


Row = tuple[Any, ...]
Insertions = dict[Insertion, list[Row]]
Transaction = Callable[[sqlite3.Connection], object] | Insertions  # it is run again if its commit fails


class Database(Closing):
    """In memory, where a write is done at once."""

    def __init__(self) -> None:
        self._connection: sqlite3.Connection | None = connect(":memory:")
        self._using = threading.Lock()  # that connection

    @property
    def errors(self) -> int:
        return 0

    @property
    def problem(self) -> str | None:
        return None

    def write(self, transaction: Transaction, vital: bool = False) -> None:
        """One that is `vital` is among the last to be given up, if a disk makes too many wait."""
        with self._using:
            if self._connection:
                with self._connection:
                    perform(self._connection, [transaction])

    def commit(self, patience: float) -> bool:
        """Wait until all that was written so far can be read, and survives a kill. Says whether it does."""
        return True

    def erase_deleted(self) -> None:
        """Soon after the next commit, leave no trace of what has been deleted."""

    def query(self, sql: str, **values: Any) -> list[Any]:
        try:
            with self._using:
                if self._connection is None:
                    raise sqlite3.OperationalError("the database is not open")
                return self._connection.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise OutputError(f"cannot read the findings: {error}") from error

    def close(self) -> None:
        with self._using:
            if self._connection:
                self._connection.close()
            self._connection = None


def perform(connection: sqlite3.Connection, transactions: Iterable[Transaction]) -> None:
    """Insertions in a row share their statements, since each of those waits for Python's lock anew."""
    for _, alike in groupby(transactions, callable):
        joined: Insertions = {}
        for transaction in alike:
            if callable(transaction):
                transaction(connection)
                continue
            for insertion, rows in transaction.items():
                joined.setdefault(insertion, []).extend(rows)
        for insertion, rows in joined.items():
            _insert(connection, insertion, rows)


def _insert(connection: sqlite3.Connection, insertion: Insertion, rows: list[Row]) -> None:
    most_rows = MAX_VALUES // insertion.row.count("?")
    for first in range(0, len(rows), most_rows):
        some = rows[first : first + most_rows]
        placeholders = ",".join([insertion.row] * len(some))
        connection.execute(insertion.statement.format(placeholders), list(chain(*some)))


def connect(path: Path | str) -> sqlite3.Connection:
    """A connection to a database that has the tables."""
    connection = sqlite3.connect(path, isolation_level="IMMEDIATE", check_same_thread=False)
    try:
        [version] = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise sqlite3.OperationalError("a later release has written it")
        if not version:
            connection.executescript("PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL")
        if version < VERSION:
            steps = "".join(MIGRATIONS[version:])
            connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {VERSION}; COMMIT")
        # Or what is deleted could still be read in the file.
        connection.execute("PRAGMA secure_delete = ON")
        # A commit then reaches the operating system, and a checkpoint the disk.
        connection.executescript("PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 0")
    except BaseException:
        connection.close()
        raise
    return connection
