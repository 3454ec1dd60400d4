"""The daemon's parts, started and stopped together."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from streamcoder.archive import Journal
from streamcoder.daemon.annotating import annotate
from streamcoder.daemon.config import Config, StreamConfig
from streamcoder.daemon.consumers import JournalConsumer, MonitorConsumer
from streamcoder.daemon.metrics import Metrics, health
from streamcoder.daemon.supervisor import Supervisor
from streamcoder.errors import LinkError, UsageError
from streamcoder.formats.disk import check_file_names
from streamcoder.source import Source
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers
from streamcoder.views.web.access import Route
from streamcoder.views.web.server import WebServer
from streamcoder.views.web.state import PageState

POLL_SECONDS = 0.25  # between looks at the journals' delay and the streams' silence
JOURNAL_WRITERS = 4  # threads, so that one slow file does not hold up the other streams'
STOP_SECONDS = 0.8  # for the streams to send what they hold and close their journals
FLUSH_SECONDS = 0.3  # and then for the journals of those that are blocked

log = logging.getLogger(__name__)


def run_daemon(config: Config, open_source: Callable[[StreamConfig], Source]) -> None:
    """Run until KeyboardInterrupt, and then flush and return, however blocked a part may be."""
    names = [stream.name for stream in config.streams]
    _allow_many_files()
    with contextlib.ExitStack() as stack:
        access: dict[str, Any] = {"key": config.key, "allow": config.allow, "insecure": config.insecure}
        publisher = Publisher(config.bind, names, history=config.history, lasting=True, **access)
        stack.enter_context(publisher)
        page = PageState() if config.http and config.thresholds else None
        encoders = stack.enter_context(Workers(config.workers))
        writers = stack.enter_context(Workers(JOURNAL_WRITERS, "journal"))
        monitors = stack.enter_context(Workers(config.workers, "monitor"))
        check_file_names(names if config.journal else ())
        streams = []
        for number, stream in enumerate(config.streams):
            pipeline = Pipeline(publisher.channels[stream.name], encoders, stream.speed)
            supervisor = Supervisor(stream, partial(open_source, stream), pipeline, number / len(names))
            if config.journal:
                journal = Journal(config.journal.folder, stream.name, config.journal.retention)
                supervisor.journaling = JournalConsumer(journal, pipeline, writers)
            if config.thresholds:
                supervisor.monitoring = MonitorConsumer(config.thresholds, page, pipeline, monitors)
            streams.append(supervisor)
        if config.http:
            routes, actions = _routes(streams, publisher), {"/api/annotations": partial(annotate, streams)}
            web = stack.enter_context(
                WebServer(config.http, page, token=config.token, routes=routes, actions=actions)
            )
            url = web.url.partition("?")[0] if config.token else web.url
            log.info("%s/metrics and /health are at %s", "the page, " * bool(page), url)
        log.info("publishing %d stream%s at %s", len(names), "s" * (len(names) > 1), publisher.endpoint)
        _run(streams, publisher, config)
    log.info("stopped")  # only now, since the log may be what is blocked


def _allow_many_files() -> None:
    """Each journal keeps a file open, and the usual soft limit of 1,024 is soon reached."""
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def _routes(streams: list[Supervisor], publisher: Publisher) -> dict[str, Route]:
    routes: dict[str, Route] = {"/health": lambda: health(streams, publisher)}
    try:
        routes["/metrics"] = Metrics(streams, publisher).reply
    except UsageError as error:
        log.warning("there is no /metrics: %s", error)
    return routes


def _run(streams: list[Supervisor], publisher: Publisher, config: Config) -> None:
    stopping = threading.Event()
    journals = [stream.journaling.journal for stream in streams if stream.journaling]
    interval = config.journal.flush if config.journal else threading.TIMEOUT_MAX
    keeper = threading.Thread(target=_keep, args=(journals, interval, stopping), name="journals", daemon=True)
    keeper.start()
    try:
        for stream in streams:
            stream.thread.start()
        while publisher.alive:
            time.sleep(POLL_SECONDS)
            for stream in streams:
                for consumer in stream.consumers:
                    consumer.poll()
        raise LinkError("the publisher has stopped")
    except KeyboardInterrupt:
        pass
    finally:
        deadline = time.monotonic() + STOP_SECONDS
        for stream in streams:
            stream.stop()
        for stream in streams:
            if stream.thread.is_alive():
                stream.thread.join(max(deadline - time.monotonic(), 0))
        stopping.set()
        keeper.join(FLUSH_SECONDS)


def _keep(journals: list[Journal], interval: float, stopping: threading.Event) -> None:
    """Flush and expire at each interval, and once more at the end."""
    due, last = time.monotonic(), False
    while not last:
        due = max(due + interval, time.monotonic())
        last = stopping.wait(min(due - time.monotonic(), threading.TIMEOUT_MAX))
        for journal in journals:
            journal.flush()
            journal.expire()
