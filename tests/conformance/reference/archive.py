"""Section 8: the archive, read from its start, whole or damaged."""

from itertools import islice
from zlib import crc32

from .annotations import annotations_in
from .conventions import InvalidError, require
from .messages import End, Gap, Segment, read_header
from .stream import Decoder, readable
from .values import MAX_BYTES, MAX_SAMPLE, is_array, is_integer, leading, unpack_array

MAGIC = b"ECGZ"
MARK = 0xEC
OPENING = 0x90
MESSAGE = 0x91
INDEX = 0x92
PREFIX = 9
TRAILER = 4


def little_endian(data):
    return int.from_bytes(data, "little")


# 8.1 Frames


def sound_body(data, at, kind, seed):
    """The body of the sound frame of this kind at this offset, or None. Its checksum goes on from `seed`."""
    if at < 0 or data[at : at + 2] != bytes([MARK, kind]):
        return None
    size = little_endian(data[at + 2 : at + 5])
    checksum = little_endian(data[at + 5 : at + PREFIX])
    if not 1 <= size <= min(MAX_BYTES, len(data) - at - PREFIX):
        return None
    body = data[at + PREFIX : at + PREFIX + size]
    if crc32(body, seed) == checksum:
        return body
    return None


# 8.2 Reading, and recovery from damage


def scan(data, kind, seed=0):
    at = 0
    while at < len(data):
        if body := sound_body(data, at, kind, seed):
            yield body
            at += PREFIX + len(body)
        else:
            at += 1


def find_opening(data):
    usual = sound_body(data, len(MAGIC), OPENING, 0)
    if usual and index_body(data, crc32(usual)):
        return usual
    openings = list(islice(scan(data, OPENING), 8))
    require(openings, "no opening frame")
    return max(openings, key=lambda body: sum(map(len, scan(data, MESSAGE, crc32(body)))))


def index_body(data, seed):
    return sound_body(data, len(data) - TRAILER - little_endian(data[-TRAILER:]), INDEX, seed)


def read_opening(body):
    first, planned_end, header = leading(unpack_array(body), 3)
    require(is_integer(first, 0, MAX_SAMPLE), "bad first sample")
    require(planned_end is None or is_integer(planned_end, first, MAX_SAMPLE), "bad planned end")
    require(type(header) is bytes, "bad header")
    return first, planned_end, read_header(header)


def indexed_end(index, first):
    """The index's `end`, or None if there is no sound and valid index."""
    try:
        end, steps = leading(unpack_array(index or b""), 2)
        require(is_integer(end, first, MAX_SAMPLE), "bad end")
        require(is_array(steps) and all(is_integer(step, 0) for step in steps), "bad steps")
    except InvalidError:
        return None
    return end


def stored_messages(data, seed, first):
    """The messages in order. Those between a loss and the next restart point become Gaps."""
    position = first
    lost = False
    for message in sorted(readable(scan(data, MESSAGE, seed)), key=lambda message: message.start):
        if message.start < position:
            continue
        goes_on = isinstance(message, Segment) and message.depth != 0
        lost = goes_on and (lost or message.start > position)
        yield Gap(message.start, message.length, "no restart point", message.annotations) if lost else message
        position = message.start + message.length


def decode_archive(data):
    """The header of an .ecgz file, and an iterator over its Samples and Gaps."""
    opening = find_opening(data)
    seed = crc32(opening)
    return decode_stream(data, opening, seed, index_body(data, seed))


def decode_stream(data, opening, seed, index):
    first, planned_end, header = read_opening(opening)
    end = indexed_end(index, first)
    if end is None:
        if planned_end is None:
            end = first
        else:
            end = planned_end
    # The decoder stops at the first End, so this one counts only if the file has lost its own.
    # It also drops an End that lies before `position`, so this one never cuts samples off.
    messages = [*stored_messages(data, seed, first), End(end)]
    return header, Decoder(header, position=first).follow(messages)


def archive_annotations(data):
    """Each (sample, Kind) of an .ecgz file."""
    opening = find_opening(data)
    return annotations_in(stored_messages(data, crc32(opening), read_opening(opening)[0]))


# 8.3 Other channels


def optional_array(body, position):
    """The array at this position in a frame's body, or an empty one."""
    elements = unpack_array(body) if body else []
    if len(elements) > position and is_array(elements[position]):
        return elements[position]
    return []


def decode_other_channels(data):
    """For each: its place, its header, and an iterator over its Samples and Gaps."""
    opening = find_opening(data)
    offsets = optional_array(index_body(data, crc32(opening)), 4)
    for number, own_opening in enumerate(optional_array(opening, 5)):
        seed = crc32(own_opening, crc32(opening))
        index = None
        if number < len(offsets):
            index = sound_body(data, offsets[number], INDEX, seed)
        place = leading(unpack_array(own_opening), 4)[3]
        yield place, *decode_stream(data, own_opening, seed, index)
