"""The daemon over HTTP: the page, health, metrics, stored events, stays, annotations and reloads."""

import logging
import sys
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from typing import Any

import msgspec

from streamcoder.daemon.admissions import Admissions
from streamcoder.daemon.config import Config
from streamcoder.daemon.events import stored_events
from streamcoder.daemon.health import Status, problems_of
from streamcoder.daemon.metrics import Metrics
from streamcoder.daemon.served import ServedStream
from streamcoder.daemon.state import kept_token
from streamcoder.daemon.streams import Changes, Streams
from streamcoder.errors import UsageError
from streamcoder.record import Board
from streamcoder.source import Closing
from streamcoder.stream.publisher import Publisher
from streamcoder.views.web.replies import Query, RefusalError, Reply, Route, json_reply, posted
from streamcoder.views.web.routes import Page
from streamcoder.views.web.server import WebServer

log = logging.getLogger(__name__)


class PostedAnnotation(msgspec.Struct, forbid_unknown_fields=True):
    stream: str = ""
    label: str = ""
    text: str = ""
    length: int = 0


class Site(Closing):
    def __init__(
        self,
        config: Config,
        streams: Streams,
        publisher: Publisher,
        status: Status,
        board: Board | None,
        admissions: Admissions,
        reload: Callable[[], Changes],
    ) -> None:
        assert config.http
        self._streams = streams
        self._status = status
        self._reload = reload
        self._has_page = board is not None
        self._admitted = (_token_of(config), config.http.origins)

        routes: dict[str, Route] = {"/health": self._health, "/api/stays": admissions.stays}
        try:
            routes["/metrics"] = Metrics(streams, publisher, status).reply
        except UsageError as error:
            log.warning("there is no /metrics: %s", error)
        if status.database:
            routes["/api/events"] = partial(stored_events, streams, status.database)
        actions = {
            "/api/admit": admissions.admit,
            "/api/discharge": admissions.discharge,
            "/api/delete": admissions.delete,
            "/api/annotations": self._annotate,
            "/api/reload": self._reload_on_request,
        }
        token, origins = self._admitted
        self._server = WebServer(
            config.http.address,
            Page(board, stored_stay=admissions.record_of) if board else None,
            token=token,
            routes=routes,
            actions=actions,
            public={"/health": self._bare_health},
            origins=origins,
            tls=config.http.tls,
        )
        self._announce(config)

    def adopt(self, config: Config) -> None:
        """Take the token, the origins and the certificate of a reloaded configuration."""
        assert config.http
        if config.http.tls:
            self._server.renew_certificate(config.http.tls)
        admitted = (_token_of(config), config.http.origins)
        if admitted != self._admitted:
            self._server.admit_only(*admitted)
            self._admitted = admitted
            self._announce(config)

    def close(self) -> None:
        self._server.close()

    def _announce(self, config: Config) -> None:
        # Others may read a service's log, so only a terminal is shown the link.
        is_own_token = not (config.http and config.http.token)
        shows_link = sys.stderr.isatty() and is_own_token
        what = "the page, /metrics" if self._has_page else "/metrics"
        log.info("%s and /health are at %s", what, self._server.url if shows_link else self._server.address)
        if is_own_token:
            log.info("their token is in %s", config.token_file)

    def _health(self, _: Query) -> Reply:
        """200 if all is well, or else 503 with what is not."""
        streams = self._streams.all
        problems = problems_of(streams, self._status)
        answer = {
            "ok": not problems,
            "problems": problems,
            "streams": {stream.name: stream.state for stream in streams},
            "reload_error": _valid_text(self._status.reload_error),
        }
        return json_reply(answer, _status_for(problems))

    def _bare_health(self, _: Query) -> Reply:
        """For a probe without the token, which may not learn the streams' names."""
        problems = problems_of(self._streams.all, self._status)
        return json_reply({"ok": not problems}, _status_for(problems))

    def _annotate(self, fields: dict[str, Any]) -> Reply:
        """Another program, such as a patient's button, marks this moment of a stream."""
        stream = self._stream_named(fields.get("stream"))
        note = posted(fields, PostedAnnotation)
        if not stream.takes_annotations:
            raise RefusalError(HTTPStatus.FORBIDDEN, "This stream is configured to carry no annotations.")
        pipeline = stream.pipeline
        if not pipeline.channel.header or pipeline.channel.ended or pipeline.stopping.is_set():
            raise RefusalError(HTTPStatus.CONFLICT, "This stream has not begun, or has ended.")
        if stream.stay != stream.ledger.latest.id:  # or it would be stored with the last subject's samples
            raise RefusalError(HTTPStatus.CONFLICT, "No samples of the present stay have come yet.")
        try:
            annotation = pipeline.annotate(note.label, note.text, note.length)
        except UsageError as error:
            raise RefusalError.because(HTTPStatus.BAD_REQUEST, error) from error
        if stream.journaling:
            stream.journaling.journal.keep_until_written(annotation)
        return json_reply({"sample": annotation.sample}, HTTPStatus.ACCEPTED)

    def _stream_named(self, name: object) -> ServedStream:
        if isinstance(name, str) and (stream := self._streams.named(name)):
            return stream
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")

    def _reload_on_request(self, _: dict[str, Any]) -> Reply:
        try:
            return json_reply(self._reload())
        except Exception as error:  # which the reload has logged
            return json_reply({"error": _valid_text(str(error))}, HTTPStatus.BAD_REQUEST)


def _token_of(config: Config) -> str:
    assert config.http
    return config.http.token or kept_token(config.token_file)


def _status_for(problems: list[str]) -> int:
    return HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK


def _valid_text(message: str | None) -> str | None:
    """A message may quote a file's name, which need not be valid Unicode."""
    if message is None:
        return None
    return message.encode(errors="replace").decode()
