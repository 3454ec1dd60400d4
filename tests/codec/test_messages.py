from dataclasses import replace
from datetime import datetime

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcoder import MISSING, Block, DataError, Lead, Settings, Signal, UsageError, build_dictionary
from streamcoder.archive import Archive
from streamcoder.codec import Bound, Cutter, Decoder, Encoder, End, Gap, Splitter, pack, unpack
from tests.codec.helpers import CONFORMANCE, PROFILES, block_of, decode, encode, joined, simulated


@pytest.fixture(scope="module")
def ecg():
    return simulated(25)


@pytest.mark.parametrize("version", [1, 2])
def test_the_header_keeps_the_bound_of_each_lead(version):
    leads = tuple(Lead(name, gain) for name, gain in zip("aabcd", [200, 200, 200, 7.5, 200], strict=True))
    header = replace(Settings(quality="diagnostic").header(Signal(500, leads)), version=version)
    for bounds in header.bounds, (Bound(prd=1), *header.bounds[:2], Bound(10, 50), Bound(max_error=0)):
        assert unpack(pack(replace(header, bounds=bounds))) == replace(header, bounds=bounds)


@pytest.mark.parametrize("live", [False, True])
def test_streams_and_archives_are_written_in_version_2(ecg, live):
    assert Settings().header(ecg.signal, live=live).version == 2


def test_the_adaptive_profile_of_version_1_is_not_encoded(ecg):
    header = replace(Settings().header(ecg.signal), version=1)
    with pytest.raises(UsageError, match="no longer encoded"):
        Encoder(header).encode(ecg)


def test_the_header_keeps_the_signal():
    leads = Lead("Ⅱ", 1234.5, -70_000, "uV"), Lead("Ⅱ")
    header = Settings(prd=2, family="Db4").header(
        Signal(130.1, leads, datetime(2020, 2, 29, 1, 2, 3, 4)), "bed"
    )
    assert unpack(pack(header)) == header


@pytest.mark.parametrize("profile", PROFILES)
@given(cuts=st.lists(st.integers(1, 8999), unique=True, max_size=30))
def test_messages_do_not_depend_on_block_sizes(ecg, profile, cuts):
    edges = [0, *sorted(cuts), len(ecg)]
    blocks = [ecg.between(start, end) for start, end in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    assert encode(blocks, Settings(profile=profile)) == encode([ecg], Settings(profile=profile))


@pytest.mark.parametrize("profile", PROFILES)
def test_a_message_depends_on_no_later_sample(ecg, profile):
    chosen = Settings(profile=profile)
    assert encode([ecg.between(0, 4000)], chosen)[1] == encode([ecg], chosen)[1][:8]


def test_blocks_must_follow_one_another(ecg):
    with pytest.raises(UsageError, match="starts at sample 11"):
        list(Cutter(ecg.signal, 500).cut([ecg.between(0, 10), ecg.between(11, 20)]))


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("bound", [{}, {"max_error": 0}])
def test_runs_split_into_the_live_messages(ecg, profile, bound):
    holed = block_of(np.where((np.arange(len(ecg))[:, None] // 700 == [2, 5]), MISSING, ecg.counts))
    header, runs = encode([holed], Settings(profile=profile, **bound), runs=True)
    splitter = Splitter(header)
    singles = [single for run in runs for single in splitter.split(run)]
    assert len(runs) < len(singles)
    assert singles == encode([holed], Settings(profile=profile, **bound))[1]


@pytest.mark.parametrize("name", ["adaptive-hum", "adaptive-lossless", "adaptive-32-bit-lossy"])
def test_runs_of_version_1_split_with_the_same_atoms_and_samples(name):
    with Archive(CONFORMANCE / f"v1/{name}.ecgz") as archive:
        header = archive.header
        runs = list(archive.messages())
    splitter = Splitter(header)
    singles = [single for run in runs for single in splitter.split(run)]
    assert len(runs) < len(singles)
    for old, new in zip(decode(header, runs), decode(header, singles), strict=True):
        assert np.array_equal(old.counts, new.counts)
        assert list(map(list, old.coefficients + old.atoms)) == list(map(list, new.coefficients + new.atoms))


def test_a_plain_payload_is_msgpack_whose_atoms_give_the_samples(ecg):
    header, messages = encode([ecg], Settings(profile="plain", rms=15))
    block = decode(header, messages[3:4])[0]
    for lead, (step, atoms, multiples, corrections) in enumerate(msgpack.unpackb(messages[3].payload)):
        coefficients = np.array(multiples) * step / 16
        assert (atoms, corrections) == (block.atoms[lead].tolist(), b"")
        assert np.array_equal(coefficients, block.coefficients[lead])
        assert abs(build_dictionary().atoms[:, atoms] @ coefficients - block.counts[:, lead]).max() < 0.6
        assert block.sr[lead] == 500 / len(atoms)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_gap_keeps_its_place_and_cause(ecg, profile):
    blocks = [ecg.between(0, 720), Block.missing(ecg.signal, 720, 1000, "lead off"), ecg.between(1720, 2600)]
    decoded = decode(*encode(blocks, Settings(profile=profile, max_error=0)))
    assert [(block.start, block.gap) for block in decoded] == [
        (0, None), (500, None), (720, "lead off"), (1720, None), (2000, None), (2500, None)
    ]  # fmt: skip
    assert np.array_equal(joined(decoded), joined(blocks))


@pytest.mark.parametrize(("profile", "resumes"), [("plain", 1500), ("adaptive", 3500)])
def test_after_a_lost_message_decoding_resumes_where_it_can(ecg, profile, resumes):
    header, messages = encode([ecg], Settings(profile=profile, restart=10))
    expected = joined(decode(header, messages))
    expected[1000:resumes] = MISSING
    assert np.array_equal(joined(decode(header, messages[:2] + messages[3:])), expected)


def test_an_early_end_is_a_gap_and_a_repeat_an_error(ecg):
    header, messages = encode([ecg], Settings(profile="plain"))
    assert decode(header, [messages[0], End(2000)])[-1].gap == "messages lost"
    with pytest.raises(DataError, match="goes back to sample 0"):
        decode(header, [messages[0], messages[0]])


def test_the_longest_list_of_missing_samples_fits_in_a_message():
    original = block_of(np.resize([[0] * 12, [MISSING] * 12], (290_000, 12)), rate=1000)
    assert np.array_equal(joined(decode(*encode([original], Settings(), runs=True))), original.counts)


def test_another_dictionary_is_refused(ecg):
    with pytest.raises(DataError, match="another dictionary"):
        Decoder(replace(Settings().header(ecg.signal), table_hash=bytes(8)))


def test_later_fields_are_ignored_and_later_versions_refused(ecg):
    header, (segment, *_) = encode([ecg], Settings())
    for message in header, segment, Gap(1, 2, "why"), End(3):
        assert unpack(msgpack.packb([*msgpack.unpackb(pack(message)), True])) == message
    with pytest.raises(DataError, match="version 3 is unknown here; upgrade"):
        unpack(msgpack.packb([0, 3]))


@pytest.mark.parametrize(
    "dictionary",
    [
        ["CDF97", 2**40, [3], 4, 10],
        ["CDF97", 8192, list(range(3, 12)), 4, 10],
        ["CDF97", 8192, [3], 1024, 10],
        ["CDF97", 8192, [3], 256, 256],
        ["CDF97", 500, [3], 4, 500],
        [[[1.0] * 1000, [1.0] * 1000], 500, [3], 4, 10],
    ],
)
def test_a_dictionary_past_the_limits_is_refused_before_it_is_built(ecg, dictionary):
    fields = msgpack.unpackb(pack(Settings().header(ecg.signal)))
    fields[8] = dictionary
    with pytest.raises(DataError, match="malformed header"):
        unpack(msgpack.packb(fields))


def test_a_segment_past_the_limits_is_refused_before_it_is_allocated(ecg):
    header, messages = encode([ecg], Settings())
    with pytest.raises(DataError, match="past the format's limits"):
        Decoder(header).decode(messages[0]._replace(length=2**40))
