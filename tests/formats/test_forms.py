"""The files that devices and spreadsheets save, as they are and in other spellings."""

import gzip
import json
import re

import numpy as np
import pytest

from streamcoder.errors import StreamcoderError
from tests.formats.helpers import read

CAUSES = "add rate=HZ|no ECG waveform|an excerpt, such as a beat|recordings"


def cases(data):
    for folder in (data / "forms", data / "exports", data / "hospital", data / "layouts"):
        for name, expected in json.loads((folder / "expected.json").read_text("utf-8")).items():
            if "refused" in expected or "rate" in expected:
                yield folder / name, expected


def check(path, expected):
    words = expected["args"].split()
    given = dict(zip(words[::2], words[1::2], strict=True))
    options = {"leads": [given["--lead"]] if "--lead" in given else [], "unit": given.get("--unit")}
    options |= {"rate": float(given.get("--rate", 0)) or None, "format": given.get("--format")}
    if expected.get("refused"):
        with pytest.raises(StreamcoderError, match=expected.get("says", CAUSES)):
            read(path, **options)
        return
    signal, samples = read(path, **options)
    first = samples[:, 0]
    assert signal.rate == pytest.approx(expected["rate"], rel=1e-4), path
    assert [name.lower() for name in expected.get("names", signal.names)] == list(
        map(str.lower, signal.names)
    ), path
    assert samples.shape == (expected["samples"], expected["leads"]), path
    assert np.isnan(first).sum() == expected["missing"], path
    assert ("mV" if signal.leads[0].counts_per_mv else "counts") == expected["unit"], path
    found = [first[0], np.nanmean(first), np.nanstd(first)]
    assert found == pytest.approx([expected[key] for key in ("first", "mean", "std")], abs=1e-6), path
    assert not re.search("Person|1990", repr(signal)), path


def test_every_form_reads_as_expected(data):
    for path, expected in cases(data):
        check(path, expected)


@pytest.mark.parametrize(
    "respell",
    [
        pytest.param(
            lambda text: text.upper().replace("\u039c", "µ").encode("utf-16"), id="capitals in UTF-16"
        ),
        pytest.param(
            lambda text: text.replace("\n", "\r").encode("cp1252" if max(text) < "Ā" else "utf-8"),
            id="old line ends and code page",
        ),
        pytest.param(
            lambda text: gzip.compress(f"Ward 3\n\n{text}\n\nEnd".encode("utf-8-sig")), id="titled, gzip"
        ),
    ],
)
def test_other_spellings_read_the_same(data, tmp_path, respell):
    for path, expected in cases(data):
        if path.suffix in (".csv", ".txt"):
            text = path.read_text("utf-16" if "utf16" in path.name else "utf-8")
            (tmp_path / path.name).write_bytes(respell(text))
            check(tmp_path / path.name, expected)
