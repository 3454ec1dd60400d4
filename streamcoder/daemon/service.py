"""The daemon's parts, started and stopped together. The package's docstring says which thread does what."""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import TYPE_CHECKING

from streamcoder import descriptors
from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.config import Config, StreamConfig, check_reloadable
from streamcoder.daemon.disk_space import DiskSpace
from streamcoder.daemon.findings import end_abandoned_events
from streamcoder.daemon.health import Status
from streamcoder.daemon.intake import Intake, known_origins
from streamcoder.daemon.service_manager import notify, tell_reloader
from streamcoder.daemon.state import owning
from streamcoder.daemon.streams import Changes, Streams
from streamcoder.errors import LinkError, OutputError, StreamcoderError
from streamcoder.formats.disk import check_file_names
from streamcoder.record import Board
from streamcoder.record.database import Database
from streamcoder.record.disk import DiskDatabase
from streamcoder.source import Source
from streamcoder.stream.links.senders import open_sender
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

if TYPE_CHECKING:
    from streamcoder.daemon.site import Site

TICK_SECONDS = 0.25  # between looks at the journals' delay and the streams' silence
SIGNAL_SECONDS = 0.05  # between looks at what signals have asked for
EXPIRY_SECONDS = 5.0  # without a journal
CHORES = 2  # threads: for the ticks and the upkeep, neither of which may hold up the other
STOP_SECONDS = 0.8  # without progress, while the streams send what they hold and close their journals
FLUSH_SECONDS = 0.3  # and then for the journals of those that are blocked, and for the link to a hub

log = logging.getLogger(__name__)


class Daemon:
    """`load` reads the configuration again. It is told the present one, and raises if the new is unusable."""

    def __init__(
        self, config: Config, open_source: Callable[[StreamConfig], Source], load: Callable[[Config], Config]
    ) -> None:
        self._config = config
        self._open_source = open_source
        self._load = load
        self._status = Status()
        self._site: Site | None = None
        self._refusal: str | None = None  # the hub's, as it was last logged
        # Plain flags, since a signal's handler may take no lock.
        self._is_asked_to_stop = False
        self._is_asked_to_reload = False
        self._stopping = threading.Event()
        self.progressed_at = 0.0  # when its stop last moved on, on the monotonic clock

    def ask_to_stop(self) -> None:
        """Safe in a signal's handler. It raises nothing, so it cannot strike in the middle of a step."""
        self._is_asked_to_stop = True
        self._note_progress()

    def ask_to_reload(self) -> None:
        """Safe in a signal's handler."""
        self._is_asked_to_reload = True

    def run(self) -> None:
        """Until it is asked to stop. Then it flushes and returns, however blocked a part may be."""
        descriptors.allow_many()
        gc.collect()  # what compiling has left
        guard = self._status.guard
        with contextlib.ExitStack() as stack:
            self._open(stack)
            self._streams.start()
            self._chores.submit(guard.repeat, "the ticking", self._tick, TICK_SECONDS, self._stopping)
            upkeep = self._chores.submit(self._keep_up)
            notify("READY=1")
            try:
                self._await_stop()
            finally:
                notify("STOPPING=1")
                self._intake.stop()
                self._streams.stop_all(STOP_SECONDS, self._note_progress)
                self._stopping.set()
                wait([upkeep], FLUSH_SECONDS)
        log.info("stopped")  # only now, since the log may be what is blocked

    def _note_progress(self) -> None:
        self.progressed_at = time.monotonic()

    def _await_stop(self) -> None:
        """The main thread does nothing else, so that no disk or log can keep it from stopping the rest."""
        while not self._is_asked_to_stop:
            if not self._publisher.alive:
                raise LinkError("the publisher has stopped")
            if self._is_asked_to_reload:
                self._is_asked_to_reload = False
                self._changes.submit(self._reload_and_tell)
            time.sleep(SIGNAL_SECONDS)

    def _open(self, stack: contextlib.ExitStack) -> None:
        config = self._config
        status = self._status
        if config.journal:
            check_file_names(stream.name for stream in config.streams)
            stack.enter_context(owning(config.journal.folder))  # before anything in it is touched
            status.disk_space = DiskSpace(config.journal.folder)
        elif config.webhook:
            log.warning("without a [journal], alerts that are still waiting do not outlast a restart")

        origins = known_origins(config)
        self._first_names = [stream.name for stream in config.streams] + [origin.name for origin in origins]
        self._publisher = stack.enter_context(_publisher_for(config, self._first_names))
        self._chores = stack.enter_context(Workers(CHORES, "chores"))
        self._changes = stack.enter_context(Workers(1, "changes"))
        if hub := config.hub:
            status.sender = open_sender(hub.endpoint, hub.key, hub.server_key, config.insecure, status.guard)
            stack.callback(status.sender.close, FLUSH_SECONDS)
        board = None
        if config.thresholds:
            self._open_findings(stack)
            if config.http:
                board = Board(status.database)
        self._streams = stack.enter_context(
            Streams(config, self._open_source, self._publisher, status, board)
        )
        self._intake = Intake(config, self._streams, self._publisher, status, self._changes)

        self._board = board
        self._changes.submit(self._streams.assembly.end_stays_but_of, self._first_names)

        if config.http:
            from streamcoder.daemon.admissions import Admissions
            from streamcoder.daemon.site import Site  # aiohttp is slow to import

            admissions = Admissions(self._streams, self._intake, status, board, self._changes)
            site = Site(config, self._streams, self._publisher, status, board, admissions, self._reload_now)
            self._site = stack.enter_context(site)
        stack.callback(self._intake.stop)
        self._intake.start(origins)
        self._say_where()

    def _say_where(self) -> None:
        config = self._config
        count = "1 stream" if len(self._first_names) == 1 else f"{len(self._first_names)} streams"
        if config.journal and (config.hub or config.gateways or config.feeds):
            log.info("messages are kept in %s", config.journal.folder)
        if self._status.sender:
            log.info("sending %s to %s", count, self._status.sender.address)
        if self._publisher.broadcast:
            log.info("the PUB socket is at %s", self._publisher.broadcast.endpoint)
        if config.bind:
            log.info("publishing %s at %s", count, self._publisher.endpoint)

    def _open_findings(self, stack: contextlib.ExitStack) -> None:
        journal = self._config.journal
        status = self._status
        if journal:
            database: Database = DiskDatabase(journal.findings_file, journal.flush, status.guard)
        else:
            database = Database()
        status.database = stack.enter_context(database)
        status.alerts = stack.enter_context(Alerts(self._config.webhook, database, status.guard))

    # From here to the reloads, it runs in the threads of the chores.

    def _tick(self) -> None:
        notify("WATCHDOG=1")
        refusal = self._status.sender.refusal if self._status.sender else None
        if refusal and refusal != self._refusal:
            log.error("%s; the messages wait, and it is tried again", refusal)
        self._refusal = refusal
        for stream in self._streams.all:
            with self._status.guard.running(f"{stream.name}: the ticking"):
                stream.tick()

    def _keep_up(self) -> None:
        """Flush and expire at each interval, and once more at the end."""
        status = self._status
        if self._config.journal and status.database and status.alerts:
            with status.guard.running("ending the events of earlier streams"):
                end_abandoned_events(set(self._first_names), status.database, status.alerts)
                if self._board:
                    with contextlib.suppress(OutputError):  # which the database reports
                        self._board.alarms.recall()
        kept_at = time.monotonic()
        is_last = False
        while not is_last:
            interval = self._config.journal.flush if self._config.journal else EXPIRY_SECONDS
            due = kept_at + interval
            # For at most a second at a time, since a reload may shorten the interval.
            is_last = self._stopping.wait(min(due - time.monotonic(), 1.0))
            if is_last or time.monotonic() >= due:
                kept_at = max(due, time.monotonic() - interval)
                self._keep_once()

    def _keep_once(self) -> None:
        journal = self._config.journal
        guard = self._status.guard
        streams = self._streams.all
        for stream in streams:
            with guard.running(f"{stream.name}: the upkeep"):
                stream.keep(journal.retention if journal else None)
        if self._status.disk_space:
            with guard.running("measuring the disk"):
                self._status.disk_space.update(streams)

    def _reload_now(self) -> Changes:
        """From any thread: wait for a reload, and raise what it does."""
        return self._changes.submit(self._reload_and_tell).result()

    # The rest runs in the thread of the changes.

    def _reload_and_tell(self) -> Changes:
        try:
            return self._reload()
        finally:
            tell_reloader(self._status.reload_error)

    def _reload(self) -> Changes:
        """All is read and checked before anything changes."""
        status = self._status
        try:
            config = self._load(self._config)
            check_reloadable(self._config, config)
            self._intake.check(config)
            if config.journal:
                check_file_names(stream.name for stream in config.streams)
        except Exception as error:
            self._note_failure("was not reloaded, so nothing has changed", error)
            raise
        try:
            changes = self._apply(config)
        except Exception as error:
            status.is_half_reloaded = True
            self._note_failure("was reloaded only in part", error)
            raise
        status.is_half_reloaded = False
        status.reload_error = None  # first, so that health agrees with the log
        listed = "; ".join(f"{how} {', '.join(names)}" for how, names in changes.items() if names)
        log.info("the configuration is reloaded: %s", listed or "the streams are as before")
        return changes

    def _note_failure(self, outcome: str, error: Exception) -> None:
        self._status.reload_error = str(error)
        log.error(
            "the configuration %s: %s", outcome, error, exc_info=not isinstance(error, StreamcoderError)
        )

    def _apply(self, config: Config) -> Changes:
        """Each step compares with what is running, so a second try does what the first left undone."""
        self._config = config
        self._publisher.allow(config.allowed_keys)
        if self._site:
            self._site.adopt(config)
        if self._status.alerts:
            self._status.alerts.configure(config.webhook)
        if isinstance(self._status.database, DiskDatabase) and config.journal:
            self._status.database.flush = config.journal.flush
        unrelayed = self._intake.adopt(config)
        changes = self._streams.adopt(config)
        changes["removed"] += unrelayed
        return changes


def _publisher_for(config: Config, streams: list[str]) -> Publisher:
    return Publisher(
        config.bind,
        streams,
        history=config.history,
        key=config.key if config.allow else None,
        allow=config.allow,
        insecure=config.insecure,
        lasting=True,
        pub=config.pub,
        findings=config.thresholds is not None,
    )
