"""Sections 2.1, 2.2 and 9.1: the four messages and their limits."""

from datetime import datetime
from typing import NamedTuple

from .atom_table import Atom, Dictionary, build_atoms, table_hash
from .conventions import InvalidError, require
from .values import MAX_SAMPLE, is_array, is_integer, is_name, is_number, leading, unpack_array

HEADER, SEGMENT, GAP, END = range(4)
PROFILES = ["plain", "adaptive"]


class Lead(NamedTuple):
    name: str
    gain: float | None
    baseline: float
    unit: str
    rms: float | None
    max_error: float | None
    prd: float | None
    prdn: float | None
    level_error: float | None = None


class Header(NamedTuple):
    version: int
    stream: str
    rate: float
    start_time: datetime | None
    leads: list[Lead]
    profile: str
    restart: int
    dictionary: Dictionary
    atoms: list[Atom]


class Segment(NamedTuple):
    number: int
    start: int
    length: int
    time: float | None
    depth: int
    missing: list[list[int]]
    payload: bytes
    annotations: bytes = b""


class Gap(NamedTuple):
    start: int
    length: int
    cause: str
    annotations: bytes = b""


class End(NamedTuple):
    start: int
    length: int = 0
    annotations: bytes = b""


def read_header(data):
    array = unpack_array(data)
    kind, version = leading(array, 2)
    require(is_integer(kind, HEADER, HEADER), "not a header")
    require(is_integer(version, 1, 2), "unknown version")
    stream, rate, start_time, leads, profile, restart, dictionary, expected_hash = leading(array[2:], 8)
    require(is_name(stream), "bad stream name")
    require(is_number(rate, 1 / 3600, 100_000), "bad rate")
    require(is_array(leads, 1, 256), "bad number of leads")
    require(is_integer(profile, 0, 1), "unknown profile")
    require(is_integer(restart, 1), "bad restart period")
    if start_time is None:
        start_time = None
    else:
        start_time = read_time(start_time)
    leads = read_leads(leads, version)
    dictionary = Dictionary(dictionary)
    require(dictionary.N * len(leads) <= 2**19, "segments too large")
    atoms = build_atoms(dictionary)
    require(table_hash(atoms) == expected_hash, "the atom table has another hash")
    return Header(version, stream, rate, start_time, leads, PROFILES[profile], restart, dictionary, atoms)


def read_time(text):
    try:
        return datetime.fromisoformat(text)
    except (TypeError, ValueError) as error:
        raise InvalidError("bad start time") from error


def read_leads(arrays, version):
    """In version 2, a lead takes the elements that its array lacks from the lead before."""
    leads = []
    for array in arrays:
        require(is_array(array), "bad lead")
        if version == 2 and leads:
            inherited = leads[-1][len(array) :]
        else:
            inherited = []
        leads.append(read_lead([*array, *inherited]))
    return leads


def read_lead(array):
    require(is_array(array, 8), "too few elements")
    lead = Lead(*array[:9])
    bounds = [lead.rms, lead.max_error, lead.prd, lead.prdn]
    require(is_name(lead.name) and is_name(lead.unit), "bad lead name or unit")
    require(lead.gain is None or (is_number(lead.gain) and 1e-30 < abs(lead.gain) < 1e30), "bad gain")
    require(is_number(lead.baseline), "bad baseline")
    require(all(bound is None or is_number(bound, 0) for bound in bounds), "bad bound")
    if is_number(lead.level_error, 0):
        return lead
    return lead._replace(level_error=None)


def read_message(data):
    """A segment, gap or end, checked against every limit that does not depend on the header."""
    array = unpack_array(data)
    [kind] = leading(array, 1)
    require(is_integer(kind, SEGMENT, END), "not a segment, gap or end")
    if kind == SEGMENT:
        return read_segment(array[1:])
    if kind == GAP:
        start, length, cause = leading(array[1:], 3)
        check_place(start, length)
        require(type(cause) is str, "bad cause")
        return Gap(start, length, cause[:255], annotations_at(array, 4))
    [start] = leading(array[1:], 1)
    require(is_integer(start, 0, MAX_SAMPLE), "bad start")
    return End(start)


def read_segment(array):
    segment = Segment(*leading(array, 7), annotations_at(array, 7))
    check_place(segment.start, segment.length)
    require(is_integer(segment.number), "bad number")
    require(segment.time is None or (type(segment.time) is float and is_number(segment.time)), "bad time")
    require(is_integer(segment.depth, 0), "bad depth")
    require(is_array(segment.missing), "bad missing runs")
    for run in segment.missing:
        require(is_array(run, 3, 3) and all(is_integer(e, 0) for e in run), "bad missing run")
        _, offset, count = run
        require(1 <= count <= segment.length - offset, "missing run outside the message")
    require(type(segment.payload) is bytes, "bad payload")
    return segment


def annotations_at(array, index):
    if len(array) > index and type(array[index]) is bytes:
        return array[index]
    return b""


def check_place(start, length):
    require(is_integer(start, 0) and is_integer(length, 1, MAX_SAMPLE - start), "bad start or length")


def check_fit(segment, header):
    """The limits of a segment message that do depend on the header."""
    N = header.dictionary.N
    L = len(header.leads)
    require(segment.number == segment.start // N, "the number is not that of the start")
    require(segment.length * L <= 2**22, "too many samples")
    require(segment.start % N == 0 or segment.start % N + segment.length <= N, "crosses a segment's end")
    require(all(lead < L for lead, _, _ in segment.missing), "missing run in no lead")
