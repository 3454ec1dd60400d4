"""Section 2.5: the package and the reference decoder agree with the files, and with each other."""

import json
import random
from pathlib import Path

import pytest

from streamcoder import Annotation, DataError
from streamcoder.codec import Gap
from streamcoder.codec.annotations import MAX_KINDS, annotations_of, pack_annotations
from tests.conformance import reference, test_reference
from tests.conformance.reference.annotations import annotations_in
from tests.conformance.test_files import decode, digest

FOLDER = Path(__file__).with_name("annotated")
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


def ours(annotations):
    return [[one.sample, one.length, one.label, one.text, one.annotator] for one in annotations]


def theirs(annotations):
    return [[sample, kind.length, kind.label, kind.text, kind.annotator] for sample, kind in annotations]


@pytest.mark.parametrize("name", EXPECTED)
def test_both_decoders_give_what_is_expected(name, caplog):
    expected = EXPECTED[name]
    data = (FOLDER / name).read_bytes()
    (_, blocks) = decode(name, FOLDER)
    assert ours(one for block in blocks for one in block.annotations) == expected["annotations"]
    assert digest(*(block.counts for block in blocks)) == expected["sha256"]
    assert caplog.text.count("are malformed") == 11 * name.startswith("damaged")
    if name.endswith(".ecgz"):
        kind = "archive"
    else:
        kind = "capture"
    assert theirs(getattr(reference, f"{kind}_annotations")(data)) == expected["annotations"]
    assert test_reference.digest(*getattr(reference, f"decode_{kind}")(data)) == expected["sha256"]


def test_any_annotations_survive_and_any_damage_is_read_alike():
    generator = random.Random(3)
    for _ in range(300):
        reach = generator.choice([3, 1000, 2**52])
        samples = sorted(generator.randrange(-reach, reach) for _ in range(generator.randint(1, 30)))
        annotations = tuple(
            Annotation(
                sample, generator.choice([0, reach]), generator.choice("NNV"), generator.choice(["", "é"])
            )
            for sample in samples
        )
        packed = bytearray(pack_annotations(annotations, reach))
        assert annotations_of(Gap(reach, 1, "", bytes(packed))) == annotations
        for _ in range(10):
            packed[generator.randrange(len(packed))] = generator.randrange(256)
            message = Gap(reach, 1, "", bytes(packed))
            assert ours(annotations_of(message)) == theirs(annotations_in([message]))


def test_too_many_for_a_message_are_refused_with_the_cure():
    with pytest.raises(DataError, match="annotations=False"):
        pack_annotations(tuple(Annotation(0, text=str(number)) for number in range(MAX_KINDS + 1)), 0)
