"""POST /api/annotations: another program, such as a patient's button, marks this moment of a stream."""

import json
from http import HTTPStatus
from typing import Any

from streamcoder.daemon.supervisor import Supervisor
from streamcoder.errors import UsageError
from streamcoder.views.web.access import RefusalError, Reply


def annotate(streams: list[Supervisor], fields: dict[str, Any]) -> Reply:
    if unknown := fields.keys() - {"stream", "label", "text", "length"}:
        reason = f"{min(unknown)[:40]!r} is unknown; the keys are stream, label, text and length."
        raise RefusalError(HTTPStatus.BAD_REQUEST, reason)
    stream = next((one for one in streams if one.name == fields.get("stream")), None)
    if stream is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
    pipeline = stream.pipeline
    if not stream.config.options.get("annotations", True):
        raise RefusalError(HTTPStatus.FORBIDDEN, "This stream is configured to carry no annotations.")
    if not pipeline.channel.header or pipeline.channel.ended or pipeline.stopping.is_set():
        raise RefusalError(HTTPStatus.CONFLICT, "This stream has not begun, or has ended.")
    try:
        mark = pipeline.annotate(fields.get("label", ""), fields.get("text", ""), fields.get("length", 0))
    except UsageError as error:
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"{str(error).capitalize()}.") from error
    if stream.journaling:
        stream.journaling.journal.keep_until_written(mark)
    return HTTPStatus.ACCEPTED, "application/json", json.dumps({"sample": mark.sample}).encode()
