"""The daemon's side of its gateways and feeds: which streams they may send, and where those go.

A stream's name belongs to the gateway's key that first used it. The note `origin.json`, beside its journal,
says so, and which timeline it is in. At its start, the daemon opens every stream that has such a note and
whose sender is still configured. So the page shows those that do not come back, and subscribers get their
history.

All of this runs in the daemon's `changes` thread, except `admit`, `has_ended` and `fed`, which the links
call.
"""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from msgspec.structs import replace as replace_fields

from streamcoder.archive import Journal
from streamcoder.archive.notes import read_note, write_note
from streamcoder.archive.stays import MAX_SUBJECT, Stay, new_stay_id
from streamcoder.archive.timeline import journal_files, time_of
from streamcoder.codec import Gap, Header, Segment, pack, unpack
from streamcoder.codec.chain import check_dictionary
from streamcoder.daemon.assembly import journal_for
from streamcoder.daemon.config import Config
from streamcoder.daemon.health import Status
from streamcoder.daemon.inlets import FinishedInlet, StayInlet
from streamcoder.daemon.ledger import LINKED
from streamcoder.daemon.relayed import ORIGIN_FILE, Origin, RelayedStream
from streamcoder.daemon.streams import REPLACE_SECONDS, Streams, stop
from streamcoder.errors import DataError, LinkError, OutputError, ReadError, UsageError
from streamcoder.formats.disk import check_file_names
from streamcoder.stream.channel import Channel
from streamcoder.stream.links.ends import Inlet, Offer
from streamcoder.stream.links.feed import Feed
from streamcoder.stream.links.gateways import GatewayPort
from streamcoder.stream.protocol import MAX_STREAMS, matches
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers
from streamcoder.timelines import new_timeline

FEED_STOP_SECONDS = 0.5

log = logging.getLogger(__name__)


def known_origins(config: Config) -> list[Origin]:
    """Of the streams that earlier runs were sent, those that this one will open at its start."""
    if config.journal is None or not (config.gateways or config.feeds):
        return []
    coded = {stream.name for stream in config.streams}
    origins = []
    for path in sorted(config.journal.folder.glob(f"*/{ORIGIN_FILE}")):
        try:
            origin = read_note(path, Origin)
        except DataError as error:
            log.error("%s", error)
            continue
        if origin is None or origin.name in coded:
            continue
        if _is_expected(origin, config):
            origins.append(origin)
        else:
            log.info("%s is not served, since its sender is not allowed; its journal stays", origin.name)
    return origins[: MAX_STREAMS - len(coded)]


def _is_expected(origin: Origin, config: Config) -> bool:
    """Whether `config` has a way for that stream to come."""
    if origin.is_fed:
        return any(feed.patterns is None or matches(origin.name, feed.patterns) for feed in config.feeds)
    if config.gateways is None:
        return False
    return config.gateways.keys is None or origin.owner.encode() in config.gateways.keys


def _is_unwanted(stream: RelayedStream, config: Config) -> bool:
    """A stream whose sender has gone is retired by deleting its note."""
    is_retired = stream.state != "running" and not (stream.ledger.folder / ORIGIN_FILE).exists()
    return is_retired or not _is_expected(stream.origin, config)


def _noted_origin(folder: Path) -> Origin | None:
    try:
        return read_note(folder / ORIGIN_FILE, Origin)
    except DataError as error:  # which is not the sender's fault
        raise ReadError(str(error)) from error


class Intake:
    """It is the `Receiver` of the daemon's links."""

    def __init__(
        self, config: Config, streams: Streams, publisher: Publisher, status: Status, changes: Workers
    ) -> None:
        self._config = config
        self._streams = streams
        self._publisher = publisher
        self._status = status
        self._changes = changes
        self._inlets: dict[str, StayInlet] = {}  # of the relayed streams

    def start(self, origins: Sequence[Origin]) -> None:
        """Open the port at once. What gateways offer waits behind the streams of earlier runs."""
        status = self._status
        self._changes.submit(self._restore_all, origins)
        if gateways := self._config.gateways:
            key = None if gateways.keys is None else self._config.key
            status.port = GatewayPort(gateways.bind, key, gateways.keys or (), self, status.guard)
            log.info("gateways can connect to %s", status.port.endpoint)

    def stop(self) -> None:
        """From any thread. No more messages come afterwards."""
        if self._status.port:
            self._status.port.close()
        _stop_feeds(self._status.feeds)

    def adopt(self, config: Config) -> list[str]:
        """Cut off the senders that `config` no longer has. Returns the names of their streams."""
        self._config = config
        status = self._status
        if status.port and config.gateways:
            status.port.allow(config.gateways.keys or ())
        _stop_feeds([feed for feed in status.feeds if feed.config not in config.feeds])
        status.feeds = [feed for feed in status.feeds if feed.config in config.feeds]

        relayed = self._streams.relayed
        leaving = [name for name, stream in relayed.items() if _is_unwanted(stream, config)]
        stop([relayed.pop(name) for name in leaving], REPLACE_SECONDS, for_good=leaving)
        for name in leaving:
            del self._inlets[name]
        self._streams.withdraw(leaving)
        self._start_feeds()
        return leaving

    def check(self, config: Config) -> None:
        """Raise if `config` would code a stream here whose name a sender has."""
        for stream in config.streams:
            relayed = self._streams.relayed.get(stream.name)
            if relayed and _is_expected(relayed.origin, config):
                raise UsageError(f"a gateway or a feed sends a stream {stream.name!r}; choose another name")

    def admit(self, offer: Offer, owner: str, is_fed: bool) -> Future[Inlet]:
        origin = Origin(offer.stream, owner, is_fed, offer.timeline, stay="", own_timeline=offer.timeline)
        return self._changes.submit(self._admit_or_explain, offer, origin)

    def has_ended(self, stream: str, timeline: str) -> bool:
        relayed = self._streams.relayed.get(stream)
        return relayed is not None and relayed.origin.timeline == timeline and relayed.has_ended

    def fed(self, patterns: Sequence[str] | None) -> dict[str, tuple[str, int]]:
        return {
            name: (inlet.stream.origin.timeline, inlet.resume_position)
            for name, inlet in self._inlets.copy().items()
            if inlet.stream.origin.is_fed and (patterns is None or matches(name, patterns))
        }

    def give_up_stay(self, name: str, stay: str) -> None:
        """It is about to be deleted. Whatever of it is still to come goes to a stay without a subject."""
        ledger = self._streams.assembly.ledger_of(name)
        inlet = self._inlets.get(name)
        origin = inlet.stream.origin if inlet else _noted_origin(ledger.folder)
        if origin is None or not ledger.get(stay):
            return
        if ledger.comes_after(stay, origin.stay):
            ledger.stand_in_for(stay)
        elif stay == origin.stay and inlet:
            stand_in = ledger.stand_in_for(stay)
            inlet.hold()
            self._cut(inlet, stand_in.id)
        elif stay == origin.stay:  # its sender is not configured now, but may be again
            stand_in = ledger.stand_in_for(stay)
            write_note(ledger.folder / ORIGIN_FILE, replace_fields(origin, stay=stand_in.id, header=b""))

    def _start_feeds(self) -> None:
        status = self._status
        running = [feed.config for feed in status.feeds]
        for wanted in self._config.feeds:
            if wanted not in running and not self._streams.is_stopping:
                feed = Feed(wanted, self, status.guard)
                status.feeds = [*status.feeds, feed]
                feed.start()

    def _restore_all(self, origins: Sequence[Origin]) -> None:
        for origin in origins:
            with self._status.guard.running(f"{origin.name}: opening its journal"):
                self._restore(origin)
        self._streams.withdraw([one.name for one in origins if one.name not in self._streams.relayed])
        self._start_feeds()

    def _restore(self, origin: Origin) -> None:
        journal = self._journal_of(origin.name)
        files = [file for file in journal_files(journal.folder) if file.timeline == origin.own_timeline]
        if not (origin.header and (files or origin.cut)) or self._streams.is_stopping:
            return
        header = unpack(origin.header)
        assert isinstance(header, Header)
        own_header = origin.own_header(header)
        stored = journal.follow(own_header, origin.own_timeline, files[0].first if files else origin.first)
        stream = self._open(origin, own_header, journal, stored, self._publisher.channels[origin.name])
        self._let_in(header, stream)

    def _admit_or_explain(self, offer: Offer, origin: Origin) -> Inlet:
        try:
            return self._admit(offer, origin)
        except (ReadError, OutputError, LinkError) as error:
            log.error("cannot take %r now: %s", offer.stream, error)
            raise
        except (UsageError, DataError) as error:
            log.warning("refused %r: %s", offer.stream, error)
            raise UsageError(str(error)) from error
        except Exception as error:
            self._status.guard.report(f"{offer.stream}: opening its journal", error)
            raise

    def _admit(self, offer: Offer, origin: Origin) -> Inlet:
        name = offer.stream
        header = replace(offer.header, stream=name)
        streams = self._streams
        if streams.is_stopping:
            raise LinkError("the daemon is stopping")
        present = streams.relayed.get(name)
        journal = self._journal_of(name)
        noted = present.origin if present else _noted_origin(journal.folder)
        self._check_name(origin, noted)
        if noted and noted.previous and noted.previous[0] == offer.timeline:
            return FinishedInlet(noted.previous[1])
        check_dictionary(header)
        origin = self._settled(origin, noted, offer)
        inlet = self._inlets.get(name)
        if inlet and inlet.stream.origin == origin and inlet.can_go_on(header):
            return inlet

        origin = replace_fields(origin, header=pack(header))
        if noted != origin:
            write_note(journal.folder / ORIGIN_FILE, origin)
        stream = self._replace(origin, header, origin.first if origin.cut else offer.first)
        log.info("%s: taking timeline %s from sample %d", name, offer.timeline, stream.position)
        return self._let_in(header, stream)

    def _settled(self, origin: Origin, noted: Origin | None, offer: Offer) -> Origin:
        """`origin`, with the stay and the journal's timeline for what is offered."""
        if noted and noted.timeline == offer.timeline:
            return replace_fields(noted, owner=origin.owner, is_fed=origin.is_fed, ended=False)

        stay = offer.header.signal.stay
        subject = offer.subject and offer.subject[:MAX_SUBJECT]
        inlet = self._inlets.get(offer.stream)
        clock_offset = inlet.stream.pipeline.clock_offset if inlet else 0
        began = min(time_of(offer.timeline) + clock_offset, time.time())
        offered = Stay(stay or new_stay_id(), began, subject=subject, source=LINKED + (stay or origin.owner))
        ledger = self._streams.assembly.ledger_of(offer.stream)
        present = noted.stay if noted else None
        origin = replace_fields(origin, stay=ledger.follow_sender(present, offered))
        if noted and offer.timeline <= noted.own_timeline:  # readers take a journal's files by their names
            origin = replace_fields(origin, own_timeline=new_timeline(after=noted.own_timeline))
        if noted and inlet:
            origin = replace_fields(origin, previous=(noted.timeline, inlet.position))
        return origin

    def _replace(self, origin: Origin, header: Header, first: int) -> RelayedStream:
        """Open the stream of `origin`, in place of any of that name. `header` is the sender's."""
        name = origin.name
        streams = self._streams
        present = streams.relayed.get(name)
        if present:
            stop([present], REPLACE_SECONDS)
        header = origin.own_header(header)
        journal = self._journal_of(name)
        try:
            stored = journal.follow(header, origin.own_timeline, first)
        except Exception:
            self._inlets.pop(name, None)
            if streams.relayed.pop(name, None):
                streams.withdraw([name])
            raise
        return self._open(origin, header, journal, stored, self._publisher.open_soon(name))

    def _let_in(self, header: Header, stream: RelayedStream) -> StayInlet:
        inlet = StayInlet(header, stream, lambda asking: self._changes.submit(self._cut_if_due, asking))
        self._inlets[stream.name] = inlet
        return inlet

    def _cut_if_due(self, inlet: StayInlet) -> None:
        stream = inlet.stream
        held_time = inlet.held_time
        if held_time is None:  # `give_up_stay` has come first
            return
        stay = stream.ledger.later_stay(stream.stay, held_time)
        if stay is None or self._inlets.get(stream.name) is not inlet or self._streams.is_stopping:
            inlet.give_up()
            return
        with self._status.guard.running(f"{stream.name}: passing on to a new stay"):
            try:
                self._cut(inlet, stay.id)
            except OutputError as error:
                log.error("%s: the new stay cannot begin yet: %s", stream.name, error)

    def _cut(self, inlet: StayInlet, stay: str) -> None:
        """The old stay is safe first, since its sender is about to be told that all before the cut is."""
        old = inlet.stream
        try:
            old.secure(REPLACE_SECONDS)
            timeline = new_timeline(after=old.origin.own_timeline)
            origin = replace_fields(old.origin, stay=stay, own_timeline=timeline, cut=inlet.cut_here())
            write_note(old.ledger.folder / ORIGIN_FILE, origin)
            stream = self._replace(origin, inlet.header, origin.first)
        except BaseException:
            inlet.give_up()
            raise
        inlet.go_on(stream)

    def _check_name(self, origin: Origin, noted: Origin | None) -> None:
        """Raise UsageError unless the sender of `origin` may use the name, of which this is `noted`."""
        name = origin.name
        streams = self._streams
        if name not in streams.relayed:
            if streams.named(name):
                raise UsageError("the daemon codes a stream of this name itself; give it another")
            if len(streams.all) >= MAX_STREAMS:
                raise UsageError(f"the daemon has its limit of {MAX_STREAMS} streams")
            check_file_names([*self._publisher.channels.copy(), name])
        if noted is None or (noted.owner, noted.is_fed) == (origin.owner, origin.is_fed):
            return
        if noted.is_fed:
            # A publisher may move to another address, so a feed has a name only while it is configured.
            if any(feed.address == noted.owner for feed in self._config.feeds):
                raise UsageError("a feed has a stream of this name; give it another")
        elif noted.owner:  # which it is not if the hub had no keys then
            raise UsageError("the name belongs to another gateway's key; give the stream another")

    def _journal_of(self, stream: str) -> Journal:
        journal = journal_for(self._config, stream)
        assert journal
        return journal

    def _open(
        self, origin: Origin, header: Header, journal: Journal, stored: list[Segment | Gap], channel: Channel
    ) -> RelayedStream:
        streams = self._streams
        parts = streams.parts_for(channel, origin.stay, journal)
        if earlier := streams.relayed.get(origin.name):
            parts.count_on_from(earlier.parts)
        stream = RelayedStream(origin, streams.assembly.ledger_of(origin.name), parts)
        stream.open(header, stored)
        self._streams.relayed[origin.name] = stream
        return stream


def _stop_feeds(feeds: Sequence[Feed]) -> None:
    for feed in feeds:
        feed.stop(0)
    for feed in feeds:
        feed.stop(FEED_STOP_SECONDS)
