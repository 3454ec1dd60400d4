"""Stays over HTTP: admitting and discharging, and listing, showing and deleting the earlier ones."""

import contextlib
import logging
import time
from functools import lru_cache
from http import HTTPStatus
from typing import Annotated, Any

import msgspec

from streamcoder.archive.stays import MAX_SUBJECT, delete_files, files_by_stay
from streamcoder.daemon.health import Status
from streamcoder.daemon.intake import Intake
from streamcoder.daemon.ledger import Ledger
from streamcoder.daemon.streams import Streams
from streamcoder.errors import OutputError
from streamcoder.record import Board
from streamcoder.record.journal import StaySamples
from streamcoder.record.recordings import Provenance, StayRecord
from streamcoder.record.writing import FindingWriter
from streamcoder.stream.workers import Workers
from streamcoder.views.web.replies import Query, RefusalError, Reply, json_reply, posted

PASSING_SECONDS = 4.0  # for which an answer waits until the stream is in the new stay
DELETING_SECONDS = 10.0  # for the findings' disk
OPEN_RECORDS = 8  # of stays that pages look at
RELISTING_SECONDS = 30  # after which such a record is opened anew, since its files may have expired

log = logging.getLogger(__name__)


class PostedDischarge(msgspec.Struct, forbid_unknown_fields=True):
    stream: str


class PostedAdmission(PostedDischarge):
    subject: Annotated[str, msgspec.Meta(max_length=MAX_SUBJECT)] | None = None


class PostedDeletion(PostedDischarge):
    stay: str


class Admissions:
    """The routes may be called by any thread. What changes a stream is done in that of the `changes`."""

    def __init__(
        self, streams: Streams, intake: Intake, status: Status, board: Board | None, changes: Workers
    ) -> None:
        self._streams = streams
        self._intake = intake
        self._status = status
        self._board = board
        self._changes = changes
        self._cached_record = lru_cache(OPEN_RECORDS)(self._open_record)

    def admit(self, fields: dict[str, Any]) -> Reply:
        admission = posted(fields, PostedAdmission)
        return self._begin_stay(admission.stream, (admission.subject or "").strip() or None)

    def discharge(self, fields: dict[str, Any]) -> Reply:
        return self._begin_stay(posted(fields, PostedDischarge).stream, subject=None)

    def stays(self, query: Query) -> Reply:
        ledger = self._ledger_of(query.get("stream", ""))
        held = files_by_stay(ledger.folder)
        return json_reply({"stays": [stay.as_json() | {"held": stay.id in held} for stay in ledger.listed()]})

    def delete(self, fields: dict[str, Any]) -> Reply:
        deletion = posted(fields, PostedDeletion)
        self._changes.submit(self._delete, deletion.stream, deletion.stay).result()
        return json_reply({"deleted": deletion.stay})

    def record_of(self, stream: str, stay: str, is_growing: bool) -> StayRecord | None:
        """What the journal holds of any stay, if anything."""
        if is_growing:
            return self._open_record(stream, stay)
        return self._cached_record(stream, stay, time.monotonic() // RELISTING_SECONDS)

    def _open_record(self, stream: str, stay: str, _period: float = 0) -> StayRecord | None:
        """`_period` is only part of the cache's key, so that a cached record expires."""
        folder = self._ledger_of(stream).folder
        database = self._status.database
        thresholds = self._streams.config.thresholds
        if not (database and thresholds and stay in files_by_stay(folder)):
            return None
        samples = StaySamples(folder, stay)
        return StayRecord(stream, stay, samples, database, thresholds, Provenance(samples.quality))

    def _ledger_of(self, stream: str) -> Ledger:
        """Its stream need no longer be configured."""
        assembly = self._streams.assembly
        if not (self._streams.named(stream) or (stream and assembly.has_stays(stream))):
            raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
        return assembly.ledger_of(stream)

    def _begin_stay(self, name: str, subject: str | None) -> Reply:
        def begin() -> dict[str, Any]:
            stream = self._streams.named(name)
            if stream is None:
                raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
            stay = stream.ledger.begin(subject)
            log.info("%s: stay %s begins", name, stay.id)
            stream.expect_stay()
            return stay.as_json()

        stay = self._changes.submit(begin).result()
        self._await_latest_stay(name)
        return json_reply(stay)

    def _await_latest_stay(self, name: str) -> None:
        deadline = time.monotonic() + PASSING_SECONDS
        while (stream := self._streams.named(name)) and time.monotonic() < deadline:
            if stream.stay == stream.ledger.latest.id:
                return
            time.sleep(0.02)

    def _delete(self, name: str, stay: str) -> None:
        ledger = self._ledger_of(name)
        if not any(listed.id == stay for listed in ledger.listed()):
            raise RefusalError(HTTPStatus.NOT_FOUND, "This stream has no such stay.")
        if self._streams.named(name) and stay == ledger.latest.id:
            raise RefusalError(HTTPStatus.CONFLICT, "This stay goes on; discharge first.")
        self._intake.give_up_stay(name, stay)
        self._check_is_over(name, stay)

        # The ledger comes last, so that a deletion which is cut short is still listed, and can be repeated.
        self._delete_findings(name, stay)
        delete_files(ledger.folder, stay)
        self._cached_record.cache_clear()
        ledger.remove([stay])
        log.info("%s: stay %s is deleted", name, stay)

    def _check_is_over(self, name: str, stay: str) -> None:
        """Raise unless nothing more is written to that stay, or read from it for a hub."""
        stream = self._streams.named(name)
        if (stream and stay == stream.stay) or self._streams.assembly.is_monitoring(name, stay):
            raise RefusalError(HTTPStatus.CONFLICT, "Its last samples are still being worked on; try again.")
        if stream is None:
            return
        files = files_by_stay(stream.ledger.folder).get(stay, [])
        if stream.journaling and not all(map(stream.journaling.journal.delivered, files)):
            raise RefusalError(HTTPStatus.CONFLICT, "The hub does not have all of this stay yet.")

    def _delete_findings(self, name: str, stay: str) -> None:
        status = self._status
        if self._board:
            self._board.alarms.forget_stay(name, stay)
        if status.alerts:
            status.alerts.forget_stay(name, stay)
        with contextlib.ExitStack() as stack:
            database = status.database or self._streams.assembly.findings_of_earlier_runs(stack)
            if database is None:
                return
            FindingWriter(database, name).delete_stay(stay)
            if not database.commit(DELETING_SECONDS):
                raise OutputError("the stay's findings cannot be deleted now")
