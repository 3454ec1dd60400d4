"""The files of every format version decode as they always have. A failure here means a broken format."""

import hashlib
import io
import json
from pathlib import Path

import msgpack
import numpy as np
import pytest

from streamcoder.archive import Archive
from streamcoder.codec import Decoder, unpack
from streamcoder.codec.rangecoder import PROBABILITIES
from streamcoder.codec.weights import PRIORS_FILES

FOLDER = Path(__file__).parent
EXPECTED = {
    f"{version}/{name}": expected
    for version in ("v1", "v2")
    for name, expected in json.loads((FOLDER / version / "expected.json").read_text(encoding="utf-8")).items()
}
LOSSLESS = [name for name, expected in EXPECTED.items() if expected["source_sha256"]]


def decode(name, folder=FOLDER):
    data = (folder / name).read_bytes()
    if name.endswith(".ecgz"):
        with Archive(data) as archive:
            return archive.header, list(archive.blocks())
    unpacker = msgpack.Unpacker(io.BytesIO(data))
    messages = []
    at = 0
    for _ in unpacker:
        messages.append(unpack(data[at : unpacker.tell()]))
        at = unpacker.tell()
    decoder = Decoder(messages[0])
    return messages[0], [block for message in messages[1:] for block in decoder.decode_or_gap(message)]


def digest(*arrays):
    return hashlib.sha256(np.concatenate(arrays).astype("<i4").tobytes()).hexdigest()


def joined_gaps(blocks):
    gaps = []
    for block in blocks:
        if block.gap is not None:
            if gaps and gaps[-1][1] == block.start:
                start = gaps.pop()[0]
            else:
                start = block.start
            gaps.append([start, block.end])
    return gaps


def test_every_file_is_listed():
    found = {path.relative_to(FOLDER).as_posix() for path in FOLDER.glob("v?/*")}
    assert found == {*EXPECTED, "v1/expected.json", "v2/expected.json"}


@pytest.mark.parametrize("name", EXPECTED)
def test_file_decodes_as_expected(name, caplog):
    header, blocks = decode(name)
    found = {
        "profile": header.profile,
        "rate": header.signal.rate,
        "leads": header.signal.names,
        "first": blocks[0].start,
        "samples": sum(map(len, blocks)),
        "gaps": joined_gaps(blocks),
        "sha256": digest(*(block.counts for block in blocks)),
    }
    assert found == {key: EXPECTED[name][key] for key in found}
    warnings = [record for record in caplog.records if record.name != "streamcoder.kernels.cache"]
    assert bool(warnings) == ("/damaged" in name)
    assert name.startswith(f"v{header.version}/")


@pytest.mark.parametrize("name", LOSSLESS)
def test_lossless_file_equals_its_source(name):
    _, blocks = decode(name)
    assert digest(*(block.counts for block in blocks)) == EXPECTED[name]["source_sha256"]


def test_tables_that_no_header_hashes_are_unchanged():
    for version, expected in {1: "b1b236d2f6825954", 2: "69de39d3e1afd77b"}.items():
        tables = json.loads(PRIORS_FILES[version].read_text(encoding="utf-8"))
        rates = list(tables.pop("rates", {}).values())
        assert digest(*map(np.ravel, tables.values()), rates).startswith(expected)
    assert digest(PROBABILITIES).startswith("504cb478e338ca3d")
