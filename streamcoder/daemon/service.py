"""The daemon's parts, started, reconfigured and stopped together."""

import contextlib
import gc
import json
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from http import HTTPStatus
from typing import Any

from streamcoder import descriptors
from streamcoder.archive import Journal
from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.annotating import annotate
from streamcoder.daemon.config import Config, StreamConfig, check_reloadable
from streamcoder.daemon.consumers import JournalConsumer, MonitorConsumer
from streamcoder.daemon.disk_space import DiskSpace
from streamcoder.daemon.events import stored_events
from streamcoder.daemon.findings import StreamFindings, end_abandoned_events
from streamcoder.daemon.journal_review import JournalReview
from streamcoder.daemon.metrics import Metrics, Status, bare_health, health
from streamcoder.daemon.state import kept_token, owning, token_file
from streamcoder.daemon.supervisor import DOWNTIME, RECONFIGURED, Supervisor
from streamcoder.errors import LinkError, StreamcoderError, UsageError
from streamcoder.formats.disk import check_file_names
from streamcoder.source import Source
from streamcoder.store.database import Database, DiskDatabase
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers
from streamcoder.views.web.access import Action, Reply, Route
from streamcoder.views.web.server import WebServer
from streamcoder.views.web.state import PageState

FINDINGS_FILE = "findings.sqlite"  # no stream's folder has a dot in its name
POLL_SECONDS = 0.25  # between looks at the journals' delay and the streams' silence
EXPIRY_SECONDS = 5.0  # without a journal
JOURNAL_WRITERS = 4  # threads, so that one slow file does not hold up the other streams'
STOP_SECONDS = 0.8  # for the streams to send what they hold and close their journals
FLUSH_SECONDS = 0.3  # and then for the journals of those that are blocked
REPLACE_SECONDS = 5.0  # for a stream to stop, before a reload goes on without it

log = logging.getLogger(__name__)


class Daemon:
    """`load` reads the configuration again. It is told the present one, and raises if the new is unusable."""

    def __init__(
        self, config: Config, open_source: Callable[[StreamConfig], Source], load: Callable[[Config], Config]
    ) -> None:
        self._config, self._open_source, self._load = config, open_source, load
        self._streams: list[Supervisor] = []  # changed only as a whole, since the routes read it
        self._status = Status()
        self._page = PageState() if config.http and config.thresholds else None
        self._web: WebServer | None = None
        self._stopping = threading.Event()

    def run(self, reload_asked: Callable[[], bool]) -> None:
        """Until KeyboardInterrupt. Then it flushes and returns, however blocked a part may be."""
        descriptors.allow_many()
        gc.collect()  # what compiling has left
        keeper, last_flush = Workers(1, "journals"), threading.Event()
        with contextlib.ExitStack() as stack, keeper:
            self._open(stack)
            keeping = keeper.submit(self._keep, last_flush)
            try:
                for stream in self._streams:
                    stream.thread.start()
                while self._publisher.alive:
                    time.sleep(POLL_SECONDS)
                    if reload_asked():
                        self._reloader.submit(self._reload)
                    for stream in self._streams[:]:
                        stream.poll()
                raise LinkError("the publisher has stopped")
            except KeyboardInterrupt:
                pass
            finally:
                self._stopping.set()
                _stop(self._streams[:], STOP_SECONDS)
                last_flush.set()
                with contextlib.suppress(TimeoutError):
                    keeping.result(FLUSH_SECONDS)
        log.info("stopped")  # only now, since the log may be what is blocked

    def _open(self, stack: contextlib.ExitStack) -> None:
        config, status, names = self._config, self._status, [stream.name for stream in self._config.streams]
        if config.journal:  # before anything in it is touched
            stack.enter_context(owning(config.journal.folder))
            status.disk_space = DiskSpace(config.journal.folder)
        options: dict[str, Any] = {"key": config.key, "allow": config.allow, "insecure": config.insecure}
        options |= {"history": config.history, "pub": config.pub, "findings": bool(config.thresholds)}
        self._publisher = stack.enter_context(Publisher(config.bind, names, lasting=True, **options))
        self._encoders = stack.enter_context(Workers(config.workers))
        self._writers = stack.enter_context(Workers(JOURNAL_WRITERS, "journal"))
        self._monitors = stack.enter_context(Workers(config.workers, "monitor", yielding=True))
        self._reloader = stack.enter_context(Workers(1, "reload"))
        check_file_names(names if config.journal else ())
        if config.thresholds:
            journal = config.journal
            database = DiskDatabase(journal.folder / FINDINGS_FILE, journal.flush) if journal else Database()
            status.database = stack.enter_context(database)
            status.alerts = stack.enter_context(Alerts(config.webhook, database, names))
            if journal:
                self._reloader.submit(end_abandoned_events, names, database, status.alerts)
        if config.webhook and not config.journal:
            log.warning("without a [journal], alerts that are still waiting do not outlast a restart")
        self._streams[:] = self._supervise(config.streams)
        if config.http:
            self._web = stack.enter_context(self._serve(config.http))
            self._announce(self._web)
        if self._publisher.broadcast:
            log.info("the PUB socket is at %s", self._publisher.broadcast.endpoint)
        log.info("publishing %d stream%s at %s", len(names), "s" * (len(names) > 1), self._publisher.endpoint)

    def _announce(self, web: WebServer) -> None:
        # Others may read a service's log, so only a terminal is shown the link.
        shows_link = sys.stderr.isatty() and not self._config.token
        what = "the page, /metrics" if self._page else "/metrics"
        log.info("%s and /health are at %s", what, web.url if shows_link else web.address)
        if not self._config.token:
            log.info("their token is in %s", token_file(self._config))

    def _supervise(self, streams: list[StreamConfig], downtime: str = DOWNTIME) -> list[Supervisor]:
        config, database, alerts, made = self._config, self._status.database, self._status.alerts, []
        for number, stream in enumerate(streams):
            channel = self._publisher.channels[stream.name]
            pipeline = Pipeline(channel, self._encoders, stream.speed)
            opener, stagger = partial(self._open_source, stream), number / len(streams)
            made.append(one := Supervisor(stream, opener, pipeline, stagger, downtime))
            if config.journal:
                journal = Journal(config.journal.folder, stream.name, config.journal.retention)
                one.journaling = JournalConsumer(journal, pipeline, self._writers)
            if config.thresholds and database and alerts:
                findings = StreamFindings(channel, database, alerts)
                one.monitoring = MonitorConsumer(
                    config.thresholds, self._page, findings, pipeline, self._monitors
                )
                if self._page:
                    review = (
                        JournalReview(journal.folder, channel, one.monitoring) if config.journal else None
                    )
                    self._page.add(stream.name, review)
        return made

    def _serve(self, address: str) -> WebServer:
        streams, publisher, status = self._streams, self._publisher, self._status
        routes: dict[str, Route] = {"/health": lambda _: health(streams[:], publisher, status)}
        try:
            routes["/metrics"] = Metrics(streams, publisher, status).reply
        except UsageError as error:
            log.warning("there is no /metrics: %s", error)
        if status.database:
            routes["/api/events"] = partial(stored_events, streams, status.database)
        actions: dict[str, Action] = {
            "/api/annotations": partial(annotate, streams),
            "/api/reload": self._reload_on_request,
        }
        public: dict[str, Route] = {"/health": lambda _: bare_health(streams[:], publisher, status)}
        token = _token_of(self._config)
        return WebServer(address, self._page, token=token, routes=routes, actions=actions, public=public)

    def _keep(self, last_flush: threading.Event) -> None:
        """Flush and expire at each interval, and once more at the end."""
        kept, last = time.monotonic(), False
        while not last:
            interval = self._config.journal.flush if self._config.journal else EXPIRY_SECONDS
            last = last_flush.wait(min(kept + interval - time.monotonic(), 1.0))  # a reload may shorten it
            if last or time.monotonic() >= kept + interval:
                kept = max(kept + interval, time.monotonic() - interval)
                for stream in self._streams[:]:
                    stream.keep()
                if self._status.disk_space:
                    self._status.disk_space.update(self._streams[:])

    def _reload_on_request(self, _: dict[str, Any]) -> Reply:
        outcome: Future[dict[str, Any]] = self._reloader.submit(self._reload)
        status = HTTPStatus.BAD_REQUEST if "error" in outcome.result() else HTTPStatus.OK
        return status, "application/json", json.dumps(outcome.result()).encode()

    def _reload(self) -> dict[str, Any]:
        """All is read and checked before anything changes."""
        outcome = "was not reloaded, so nothing has changed"
        try:
            config = self._load(self._config)
            check_reloadable(self._config, config)
            check_file_names([stream.name for stream in config.streams] if config.journal else ())
            outcome = "was reloaded only in part"
            changes = self._apply(config)
        except Exception as error:
            log.error(
                "the configuration %s: %s", outcome, error, exc_info=not isinstance(error, StreamcoderError)
            )
            self._status.reload_error = str(error)
            return {"error": str(error)}
        self._status.reload_error = None
        listed = "; ".join(f"{how} {', '.join(names)}" for how, names in changes.items() if names)
        log.info("the configuration is reloaded: %s", listed or "the streams are as before")
        return changes

    def _apply(self, config: Config) -> dict[str, list[str]]:
        old, self._config = self._config, config
        self._publisher.allow(config.allowed_keys)
        if self._web and config.token != old.token:
            self._web.set_token(_token_of(config))
            self._announce(self._web)
        if self._status.alerts:
            self._status.alerts.configure(config.webhook, [stream.name for stream in config.streams])
        if isinstance(self._status.database, DiskDatabase) and config.journal:
            self._status.database.flush = config.journal.flush
        changes = self._change_streams(old.streams, config.streams)
        for stream in self._streams:
            stream.adopt(config)
        return changes

    def _change_streams(self, old: list[StreamConfig], new: list[StreamConfig]) -> dict[str, list[str]]:
        before, after = ({stream.name: stream for stream in streams} for streams in (old, new))
        added, removed = (
            [name for name in after if name not in before],
            [name for name in before if name not in after],
        )
        changed = [name for name in after if name in before and before[name] != after[name]]
        # Before any stream ends, or a subscriber of all would leave. And all stop before any starts, since a
        # device may have moved to another name.
        self._publisher.open_anew(added)
        gone = {*removed, *changed}
        _stop([one for one in self._streams if one.name in gone], REPLACE_SECONDS, for_good=removed)
        self._publisher.remove(removed)
        self._publisher.open_anew(changed)
        if self._page:
            self._page.remove(gone)
        fresh = self._supervise([after[name] for name in added + changed], RECONFIGURED)
        self._streams[:] = [one for one in self._streams if one.name not in gone] + fresh
        for stream in fresh if not self._stopping.is_set() else ():
            stream.thread.start()
        return {"added": added, "changed": changed, "removed": removed}


def _token_of(config: Config) -> str:
    return config.token or kept_token(token_file(config))


def _stop(streams: list[Supervisor], patience: float, for_good: Iterable[str] = ()) -> None:
    deadline, ending = time.monotonic() + patience, set(for_good)
    for stream in streams:
        stream.stop(for_good=stream.name in ending)
    for stream in streams:
        stream.join(max(deadline - time.monotonic(), 0))
