"""The reference decoder, written from docs/format.md alone, agrees with the files and with the package."""

import hashlib
import struct
import subprocess
import sys
import zlib

import msgpack
import numpy as np
import pytest

from streamcoder import MISSING, Settings
from streamcoder.archive import Archive
from streamcoder.codec import pack
from tests.codec.helpers import PROFILES, block_of, decode, encode, joined
from tests.conformance.reference import Gap, decode_archive, decode_capture
from tests.conformance.reference.atom_table import Dictionary, build_atoms, table_hash
from tests.conformance.reference.tables import FAMILIES
from tests.conformance.test_files import EXPECTED, FOLDER


def rows(header, output):
    """The counts of all leads, sample by sample."""
    found = []
    for piece in output:
        leads = [[None] * piece.length] * len(header.leads) if isinstance(piece, Gap) else piece.leads
        found += [[MISSING if count is None else count for count in row] for row in zip(*leads, strict=True)]
    return found


def digest(header, output):
    counts = [count for row in rows(header, output) for count in row]
    return hashlib.sha256(struct.pack(f"<{len(counts)}i", *counts)).hexdigest()


def joined_gaps(output):
    gaps = []
    for piece in output:
        if isinstance(piece, Gap):
            start = gaps.pop()[0] if gaps and gaps[-1][1] == piece.start else piece.start
            gaps.append([start, piece.start + piece.length])
    return gaps


@pytest.mark.parametrize("name", EXPECTED)
def test_file_decodes_as_expected(name):
    read = decode_archive if name.endswith(".ecgz") else decode_capture
    header, output = read((FOLDER / name).read_bytes())
    output = list(output)
    found = {
        "profile": header.profile,
        "rate": header.rate,
        "leads": [lead.name for lead in header.leads],
        "first": output[0].start,
        "samples": sum(piece.length for piece in output),
        "gaps": joined_gaps(output),
        "sha256": digest(header, output),
    }
    assert found == {key: EXPECTED[name][key] for key in found}


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    "bounds", [{"rms": 25}, {"prdn": 9, "max_error": 60}, {"rms": 4}, {"max_error": 0}], ids=str
)
def test_real_ecg_decodes_as_in_the_package(real_ecg, profile, bounds):
    first, other = real_ecg[:5200], real_ecg[20_000:25_200]
    block = block_of(np.column_stack([first, first // 2 + other // 8]))
    header, messages = encode([block], Settings(profile=profile, **bounds))
    found = rows(*decode_capture(b"".join(map(pack, [header, *messages]))))
    assert found == joined(decode(header, messages)).tolist()
    assert (found == block.counts.tolist()) == (bounds == {"max_error": 0})


def changed(message, at, value):
    return [*message[:at], value, *message[at + 1 :]]


def archive_of(header, messages, planned_end):
    def frame(kind, body, seed):
        checksum = struct.pack("<I", zlib.crc32(body, seed))
        return bytes([0xEC, kind]) + len(body).to_bytes(3, "little") + checksum + body

    opening = msgpack.packb([0, planned_end, pack(header)])
    frames = [frame(0x91, msgpack.packb(message), zlib.crc32(opening)) for message in messages]
    return b"".join([b"ECGZ", frame(0x90, opening, 0), *frames])


DAMAGE = {
    "a repeat": lambda a, b, c: [a, b, a, c],
    "a moved message": lambda a, b, c: [a, c, b],
    "an early end": lambda a, b, c: [a, [3, 500], b, c],
    "an end that goes back": lambda a, b, c: [a, b, [3, 500], c],
    "an unknown type": lambda a, b, c: [a, [9], b, c],
    "a malformed message, then its good copy": lambda a, b, c: [a, changed(b, 5, -1), b, c],
    "a wrong number, then its good copy": lambda a, b, c: [a, changed(b, 1, -1), b, c],
    "a loss, then a depth": lambda a, b, c: [changed(b, 5, 1), changed(c, 5, 2)],
    "a loss, a gap, then a depth": lambda a, b, c: [[2, 500, 500, ""], changed(c, 5, 2)],
}


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_archive_decodes_as_in_the_package(real_ecg, profile, damage):
    header, messages = encode([block_of(real_ecg[:1500])], Settings(profile=profile, rms=25))
    arrays = [msgpack.unpackb(pack(message)) for message in messages]
    data = archive_of(header, DAMAGE[damage](*arrays), planned_end=2000)
    with Archive(data) as archive:
        assert rows(*decode_archive(data)) == joined(list(archive.blocks())).tolist()


def test_all_17_families_are_read():
    assert len(FAMILIES) == 17


@pytest.mark.parametrize("family", FAMILIES)
def test_atom_table_has_the_hash_of_the_package(family):
    header = Settings(family=family).header(block_of([0]).signal)
    dictionary, expected = msgpack.unpackb(pack(header))[8:10]
    assert table_hash(build_atoms(Dictionary(dictionary))) == expected


def test_importing_it_imports_neither_the_package_nor_numpy():
    program = "import sys, tests.conformance.reference; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], cwd=FOLDER.parents[1], text=True)
    assert "tests.conformance.reference.adaptive" in modules.split()
    assert not {"streamcoder", "numpy"} & set(modules.split())
