"""The one way from a source to its messages and their consumers, for `publish`, `serve` and `demo`.

    source -> segments -> queue -> encoder -+-> queue -> journal
                                            +-> queue -> monitor
                                            +-> channel -> each subscriber, at its own place

A pool of its own works off each kind of queue, and these rules bound them:

- A file or pipe waits for the encoder. A device cannot, so what does not fit is a gap for all.
- A consumer is *late* once a message has waited for longer than its patience. If it is late and its queue
  is full, it alone gets a gap, up to the next restart point.
- A gateway or a feed can wait. It pauses for a consumer that is slow, but not for one that is stuck.
- A recording that plays faster than real time slows down for its consumers, but never below real time.
- Until the journal is late, subscribers get only what it has written, so that none has what a crash loses.

In a busy daemon, each release of the GIL costs more than a small NumPy operation, and NumPy releases it for
any of over 500 values. So code on this way makes few such calls.
"""

import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

from streamcoder.annotation import Annotation, Annotations, Inbox
from streamcoder.block import Block
from streamcoder.codec import Body, Encoder, End, Gap, Segment, is_restart
from streamcoder.codec.annotations import with_annotations
from streamcoder.codec.cutter import UNSAMPLED
from streamcoder.codec.messages import as_gap
from streamcoder.signal import Signal
from streamcoder.source import Source
from streamcoder.stream.channel import Channel
from streamcoder.stream.producer import paced, segments
from streamcoder.stream.workers import SerialQueue, Workers

Other = TypeVar("Other")

OVERRUN = "the encoder fell behind"
BACKLOG_SECONDS = 120.0  # of a device, before the encoder
FIRST_BACKLOG_SECONDS = 900.0  # until the encoder has once caught up: a slow machine compiles for minutes
REPLAY_BACKLOG = 8  # segments; a source that can wait needs no more
CONSUMER_BACKLOG = 512  # messages, before a late consumer: 12 minutes by default
ANNOTATED_GAPS = 2048  # more in a full queue, since an annotation outlives its samples
STUCK_SECONDS = 30.0  # without any progress, after which a sender no longer waits for a consumer
USUAL_AGE = 5.0  # seconds by which samples may be late on their way, before their stream is behind

log = logging.getLogger(__name__)


class Consumer(SerialQueue[Body | Other], Generic[Other]):
    """`consume` gets each message of a stream, or a gap of `cause` in its place. It must not raise.

    Its owner may `put` other things in between.
    """

    def __init__(
        self, consume: Callable[[Body | Other], None], workers: Workers, patience: float, cause: str
    ) -> None:
        super().__init__(consume, workers)
        self.patience = patience
        self.is_waited_for = False  # the stream's sender pauses for it, unless it is stuck
        self._cause = cause
        self._dropping = False

    @property
    def late(self) -> bool:
        return self.delay > self.patience

    @property
    def is_full(self) -> bool:
        if self.depth < CONSUMER_BACKLOG:
            return False
        return self.is_stuck if self.is_waited_for else self.late

    @property
    def is_stuck(self) -> bool:
        return self.standstill > STUCK_SECONDS

    def offer(self, message: Body) -> None:
        # After a gap, only a restart point can be decoded.
        self._dropping = self.is_full or (self._dropping and not is_restart(message))
        if not self._dropping or isinstance(message, End):
            self.put(message)
        elif message.annotations and self.depth < CONSUMER_BACKLOG + ANNOTATED_GAPS:
            self.put(as_gap(message, self._cause))
        else:
            self.put_gap(message.start, message.end, lambda start, end: Gap(start, end - start, self._cause))


@dataclass
class Totals:
    """What a pipeline has sent."""

    samples: int = 0
    bits: int = 0
    gap_samples: Counter[str] = field(default_factory=Counter)
    lag: float = 0.0  # seconds from the latest segment's end to its message
    last_sent: float = field(default_factory=time.monotonic)


class Pipeline:
    """One stream, whose recordings play at `speed` times real time. Open its channel, and then `play`."""

    def __init__(self, channel: Channel, encoders: Workers, speed: float) -> None:
        self.channel = channel
        self.speed = speed
        self.totals = Totals()
        self.stopping = threading.Event()
        self.clock_offset = 0.0  # what to add to a segment's stamp, to get that time on this machine's clock
        self.encoding: SerialQueue[Block] | None = None
        self.before_segment: Callable[[], None] = lambda: None  # may hold a recording back
        self._encoders = encoders
        self._consumers: list[Consumer[Any]] = []
        self._journal: Consumer[Any] | None = None
        self._held: deque[Body] = deque()  # not yet released to the subscribers
        self._releasing = threading.Lock()
        self._position = 0
        self._max_backlog = 0  # segments that may wait for the encoder
        self._is_paced = False  # it plays a recording, at `speed`
        self._inbox = Inbox()
        self._annotating = threading.Lock()  # so that none is posted for a sample that has just gone out
        self._stamp: tuple[int, float] | None = None  # the latest sample whose time is known

    @property
    def position(self) -> int:
        """The sample after the last message."""
        return max(self._position, self.channel.end)

    @property
    def waiting_segments(self) -> int:
        return self.encoding.depth if self.encoding else 0

    @property
    def _samples_a_second(self) -> float:
        """On the clock."""
        assert self.channel.header
        if self._is_paced:
            return self.channel.header.signal.rate * self.speed
        return self.channel.header.signal.rate

    def age_of(self, stamp: float, samples: int) -> float:
        """The seconds since the last of so many `samples` was taken, if the first has this `stamp`."""
        taken = stamp + self.clock_offset + samples / self._samples_a_second
        return max(time.time() - taken, 0.0)

    def behind(self, age: float) -> float:
        """The `age` of samples that have just come, or 0 if that is no more than usual."""
        header = self.channel.header
        if header is None or age <= header.delay + USUAL_AGE:
            return 0.0
        return age

    def attach(self, consumer: Consumer[Any], write_ahead: bool = False) -> None:
        """With `write_ahead`, subscribers get a message once the consumer calls `release`, or is late."""
        self._consumers.append(consumer)
        if write_ahead:
            self._journal = consumer

    def play(self, source: Source, began: float | None = None) -> None:
        """Code `source` from the present position, until it ends or `stopping` is set.

        A recording is paced from when it `began` on the monotonic clock, or else from now.
        """
        header = self.channel.header
        assert header
        is_device = source.live and source.endless
        self._is_paced = not source.live
        if source.live:
            self._max_backlog = self._segments_in(FIRST_BACKLOG_SECONDS)
        else:
            self._max_backlog = REPLAY_BACKLOG
        queue = SerialQueue(partial(self._encode, Encoder(header), source.live), self._encoders)
        self.encoding = queue
        is_overrun = False  # since the queue was last empty
        try:
            for piece in segments(source, header, self.speed, self.stopping, self.position, began):
                if not source.live:
                    self._wait_for_consumers(len(piece) / header.signal.rate)
                is_full = queue.depth >= self._max_backlog
                if is_full and is_device:
                    if not is_overrun:
                        log.warning("%s: %s; what does not fit becomes a gap", header.stream, OVERRUN)
                    is_overrun = True
                    self._put_gap_for(piece, queue)
                    continue
                if is_full:
                    queue.drain(down_to=self._max_backlog // 2)
                if not queue.depth:
                    is_overrun = False
                queue.put(piece)
        finally:
            queue.drain()

    def forward(self, messages: Iterable[Segment | Gap]) -> None:
        """Like `play`, for a recording that is coded already."""
        assert self.channel.header
        rate = self.channel.header.signal.rate
        self._is_paced = True
        for message, clock in paced(messages, rate, self.speed, self.stopping):
            self._wait_for_consumers(message.length / rate)
            if isinstance(message, Segment):
                message = message._replace(time=clock)
            self.emit(message)

    def annotate(self, label: str, text: str, length: int) -> Annotation:
        """Mark the sample that is being taken now, whether or not the source delivers."""
        with self._annotating:
            sample = self.position
            if self._stamp and self._samples_a_second < math.inf:
                stamped, stamp = self._stamp
                sample = max(stamped + round(self.age_of(stamp, 0) * self._samples_a_second), sample)
            return self._inbox.post(sample, length, label, text)

    def restore(self, annotations: Annotations) -> None:
        """Before the first message: those that an earlier run accepted and never sent."""
        self._inbox.waiting += annotations

    def flush_annotations(self) -> None:
        """No more samples come, so a gap carries the annotations that wait for them."""
        if waiting := self._inbox.waiting:
            self.emit(Gap(self.position, max(waiting[-1].sample - self.position, 0) + 1, UNSAMPLED))

    def emit(self, message: Body) -> None:
        with self._annotating:
            if self._inbox.waiting and not isinstance(message, End):
                message = with_annotations(message, self._inbox.take(message.start, message.end))
            self._position = message.end
        self._count(message)
        self._held.append(message)
        for consumer in self._consumers:
            consumer.offer(message)
        self.release_if_late()

    def release(self, end: float) -> None:
        """Let the subscribers have the messages up to sample `end`."""
        with self._releasing:
            while self._held and self._held[0].end <= end:
                self.channel.append(self._held.popleft())

    def release_if_late(self) -> None:
        """Call this several times a second."""
        if self._held and (self._journal is None or self._journal.late):
            self.release(math.inf)

    def end(self) -> None:
        """Mark the stream as complete, and wait for its consumers."""
        self.flush_annotations()
        self.emit(End(self.position))
        for consumer in self._consumers:
            consumer.drain()

    def close(self) -> None:
        """Once all is drained. It is then freed without a collection, which would stop every stream."""
        for queue in filter(None, [self.encoding, *self._consumers]):
            queue.close()
        self._consumers = []
        self._journal = None

    def _put_gap_for(self, piece: Block, queue: SerialQueue[Block]) -> None:
        if piece.annotations and queue.depth < self._max_backlog + ANNOTATED_GAPS:
            gap = _overrun(piece.signal, piece.start, piece.end)
            queue.put(replace(gap, annotations=piece.annotations))
        else:
            queue.put_gap(piece.start, piece.end, partial(_overrun, piece.signal))

    def _encode(self, encoder: Encoder, live: bool, piece: Block) -> None:
        for message in encoder.encode(piece):
            self.emit(message)
        if live and self.encoding and self.encoding.depth == 1:
            self._max_backlog = self._segments_in(BACKLOG_SECONDS)

    def _segments_in(self, seconds: float) -> int:
        header = self.channel.header
        assert header
        return max(round(seconds * header.signal.rate / header.segment), REPLAY_BACKLOG)

    def _wait_for_consumers(self, seconds: float) -> None:
        """Before `seconds` of a recording, which are the most that it is held up."""
        self.before_segment()
        if self.speed <= 1:
            return
        deadline = time.monotonic() + seconds
        for consumer in self._consumers:
            if consumer.depth > REPLAY_BACKLOG:
                consumer.drain(REPLAY_BACKLOG // 2, deadline - time.monotonic())

    def _count(self, message: Body) -> None:
        totals = self.totals
        if isinstance(message, Gap):
            totals.gap_samples[message.cause] += message.length
        elif isinstance(message, Segment) and message.time:
            self._stamp = message.start, message.time
            totals.last_sent = time.monotonic()
            totals.lag = self.age_of(message.time, message.length)
            totals.samples += message.length
            totals.bits += 8 * len(message.payload)


def _overrun(signal: Signal, start: int, end: int) -> Block:
    return Block.missing(signal, start, end - start, OVERRUN)
