"""Section 8.3: the package and the reference decoder agree with the files."""

import json
from pathlib import Path

import pytest

from streamcoder import open_archive
from tests.conformance import reference, test_reference
from tests.conformance.test_files import digest

FOLDER = Path(__file__).with_name("channels")
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_both_decoders_give_every_channel(name):
    expected = EXPECTED[name]
    data = (FOLDER / name).read_bytes()
    for stream in [expected, *expected["others"]]:
        block = open_archive(data).read(leads=stream["leads"])
        assert (block.signal.rate, len(block)) == (stream["rate"], stream["samples"])
        assert digest(block.counts) == stream["sha256"]

    assert test_reference.digest(*reference.decode_archive(data)) == expected["sha256"]
    theirs = [(place, test_reference.digest(*rest)) for place, *rest in reference.decode_other_channels(data)]
    assert theirs == [(other["place"], other["sha256"]) for other in expected["others"]]
