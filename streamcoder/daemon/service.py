"""The daemon's parts, started and stopped together."""

import contextlib
import logging
import threading
import time

from streamcoder.daemon.config import Config
from streamcoder.daemon.metrics import Metrics, health
from streamcoder.daemon.supervisor import Supervisor
from streamcoder.daemon.web import Board, WebServer
from streamcoder.errors import LinkError
from streamcoder.formats.archive import Journal
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

TICK_SECONDS = 0.5
EXPIRY_SECONDS = 10.0
STOP_SECONDS = 1.0  # for the streams to send what they hold

log = logging.getLogger(__name__)


def serve(config: Config) -> None:
    """Run until KeyboardInterrupt, and then flush and return, however blocked a part may be."""
    names, journal = [stream.name for stream in config.streams], config.journal
    with contextlib.ExitStack() as stack:
        publisher = Publisher(
            config.bind,
            names,
            history=config.history,
            key=config.key,
            allow=config.allow,
            insecure=config.insecure,
            lasting=True,
        )
        stack.enter_context(publisher)
        workers = stack.enter_context(Workers(config.workers))
        board = Board() if config.http and config.thresholds else None
        streams = [
            Supervisor(
                stream,
                publisher.channels[stream.name],
                workers,
                Journal(journal.folder, stream.name, journal.retention) if journal else None,
                config.thresholds,
                board,
                stagger=number / len(names),
            )
            for number, stream in enumerate(config.streams)
        ]
        if config.http:
            routes = {
                "/metrics": Metrics(streams, publisher).reply,
                "/health": lambda: health(streams, publisher),
            }
            web = stack.enter_context(WebServer(config.http, board, token=config.token, routes=routes))
            log.info("the page and metrics are at %s", web.url.partition("?")[0] if config.token else web.url)
        log.info("publishing %d streams at %s", len(streams), publisher.endpoint)
        _run(streams, publisher, config)


def _run(streams: list[Supervisor], publisher: Publisher, config: Config) -> None:
    stopping, started = threading.Event(), []
    if config.journal:
        journals = [stream.journal for stream in streams if stream.journal]
        threading.Thread(
            target=_keep_journals, args=(journals, config.journal.flush, stopping), daemon=True
        ).start()
    try:
        for stream in streams:
            stream.start()
            started.append(stream)
        while publisher.alive:
            time.sleep(TICK_SECONDS)
            for stream in streams:
                stream.tick()
        raise LinkError("the publisher has stopped")
    except KeyboardInterrupt:
        log.info("stopping")
    finally:
        stopping.set()
        deadline = time.monotonic() + STOP_SECONDS
        for stream in started:
            stream.stop()
        for stream in started:
            stream.join(max(deadline - time.monotonic(), 0))


def _keep_journals(journals: list[Journal], flush: float, stopping: threading.Event) -> None:
    expired = 0.0
    while not stopping.wait(min(flush, threading.TIMEOUT_MAX)):
        expire = time.monotonic() - expired >= EXPIRY_SECONDS
        expired = time.monotonic() if expire else expired
        for journal in journals:
            journal.flush()
            if expire:
                journal.expire()
