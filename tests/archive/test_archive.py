"""The archive: what it keeps, and what is left of it after damage."""

import io
import random
import tracemalloc
import zlib
from datetime import UTC, datetime
from functools import cache
from itertools import pairwise

import msgpack
import numpy as np
import pytest

from streamcoder import (
    MISSING,
    ArraySource,
    DataError,
    Settings,
    StreamcoderError,
    decode,
    encode,
    open_source,
    read,
)
from streamcoder.archive import Archive, ArchiveSource, ArchiveWriter
from streamcoder.archive.frames import INDEX, MAGIC, MARK, MESSAGE, OPENING, frame
from streamcoder.cli.describing import describe_source
from streamcoder.codec import Decoder, Encoder, Gap, is_restart, pack
from streamcoder.devices.push import PushSource

PROFILES = ["plain", "adaptive"]


@cache
def specimen(profile, seed=0, planned=True):
    """A minute, as a subscriber stores it: a frame for each segment, and here a restart point every 10 s."""
    original = read(f"sim:?seconds=60&seed={seed}")
    header = Settings(profile=profile, restart=10).header(original.signal, f"bed{seed}")
    file = io.BytesIO()
    writer = ArchiveWriter(file, header, end=original.end if planned else None)
    for message in Encoder(header).encode(original):
        writer.append(message)
    writer.finish()
    return file.getvalue()


def frames_of(data):
    with Archive(data) as archive:
        return [(data[found.offset : found.end], message) for found, message in archive.stored()]


def recoverable(data, damaged):
    """Which samples lie in a frame that is still there, as are those before it since a restart point."""
    held, chained = [], False
    for raw, message in frames_of(data)[:-1]:
        chained = raw in damaged and (chained or is_restart(message))
        held += [chained] * message.length
    return np.array(held)


def test_it_keeps_rate_names_scales_and_start_time():
    start = datetime(2024, 2, 29, 23, 59, 58, 250000, UTC)
    counts = np.random.default_rng(0).integers(-(2**23), 2**23, (700, 3))
    source = ArraySource(counts, 130.1, "uV", ["Ⅱ", "V1", "V1"], [0.3, -200, 1e5], [1024, -0.5, 0], start)
    block = read(encode(source, settings=Settings(max_error=0)))
    assert block.signal == source.signal
    assert np.array_equal(block.counts, counts)


def test_it_keeps_gaps_with_their_causes():
    source = PushSource(360, ["I", "II"], "mV")
    samples = np.zeros((1000, 2))
    samples[400:650, 1] = np.nan
    source.push(samples)
    source.skip(333)
    source.push(samples[:100])
    source.close()
    with ArchiveSource(encode(source)) as archive:
        assert describe_source(archive)["gaps"] == [
            {"start": 400, "end": 650, "cause": "missing in the source", "leads": [1]},
            {"start": 1000, "end": 1333, "cause": "skipped by the sender", "leads": [0, 1]},
        ]
        assert np.count_nonzero(read(archive).counts == MISSING) == 250 + 2 * 333


@pytest.mark.parametrize("rate", [100, 360, 1000])
@pytest.mark.parametrize(("quality", "count"), [("diagnostic", 5), ("monitor", 4)])
def test_restart_points_are_at_most_five_minutes_apart(rate, quality, count):
    source = ArraySource(np.zeros(700 * rate), rate, "mV")
    with Archive(encode(source, settings=Settings(quality=quality))) as archive:
        restarts = [message.start for _, message in archive.stored() if is_restart(message)]
    assert len(restarts) == count  # with the end
    assert max(b - a for a, b in pairwise(restarts)) <= 300 * rate


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("index", ["sound", "lost", "astray"])
def test_a_time_range_decodes_without_the_rest(profile, index, monkeypatch):
    data = specimen(profile)
    whole, third = read(data), frames_of(data)[2][0]
    data = {"sound": data, "lost": data[:-6], "astray": data.replace(third, third * 3)}[index]
    decoded, real = [], Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda *both: decoded.append(both[1]) or real(*both))
    for start, end in [(0, 0.01), (9.7, 9.8), (3500 / 360, 7000 / 360), (33.3, 41), (59.99, 1e9)]:
        decoded.clear()
        part, first, last = read(data, start, end), round(360 * start), round(360 * end)
        assert part.start == first
        assert np.array_equal(part.counts, whole.counts[first:last])
        assert first - 3600 < decoded[0].start <= decoded[-1].start < last


@pytest.mark.parametrize("profile", PROFILES)
def test_the_rebuilt_index_is_the_stored_one(profile):
    data = specimen(profile)
    with Archive(data) as whole, Archive(data[:-1]) as cut:
        assert (whole.finished, cut.finished) == (True, False)
        assert cut.rebuilt_index.entries == whole._trailer.restarts
        assert len(whole._trailer.restarts) == 7


def damage(data, kind, rng):
    size = rng.choice([1, 3, 20, 200, len(data) // 4])
    near_an_end = rng.choice([rng.randrange(120), len(data) - 1 - rng.randrange(200)])
    at = near_an_end % len(data) if rng.random() < 0.3 else rng.randrange(len(data))
    before, stretch, after = data[:at], data[at : at + size], data[at + size :]
    elsewhere = rng.randrange(len(data))
    match kind:
        case "cut":
            return before
        case "beheaded":
            return data[at:]
        case "flipped":
            return before + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        case "zeroed":
            return before + bytes(len(stretch)) + after
        case "garbled":
            return before + rng.randbytes(size) + after
        case "removed":
            return before + after
        case "repeated":
            return data[:elsewhere] + stretch + data[elsewhere:]
        case "moved":
            return (before + after)[:elsewhere] + stretch + (before + after)[elsewhere:]
        case "foreign":
            other = specimen("adaptive", seed=1)
            return before + other[at % len(other) :][: min(size, 400)] + after


KINDS = ["cut", "beheaded", "flipped", "zeroed", "garbled", "removed", "repeated", "moved", "foreign"]


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("kind", [*KINDS, "several"])
def test_damage_leaves_every_sound_stretch_and_no_wrong_sample(profile, kind, caplog):
    data = specimen(profile)
    whole = read(data).counts
    with Archive(data) as archive:
        opening = frame(OPENING, archive.opening)
    for seed in range(20):
        rng, damaged = random.Random(seed), data
        for one in rng.sample(KINDS[2:], 3) if kind == "several" else [kind]:
            damaged = damage(damaged, one, rng)
        if opening not in damaged:
            with pytest.raises(DataError, match=r"no undamaged header|is no \.ecgz"):
                read(damaged)
            continue
        caplog.clear()
        held = recoverable(data, damaged)
        expected = np.where(held[:, None], whole, MISSING)
        assert np.array_equal(read(damaged).counts, expected), seed
        assert held.all() or "marked as a gap" in caplog.text, seed
        first = rng.randrange(len(whole))
        assert np.array_equal(read(damaged, first / 360).counts, expected[first:]), seed


def test_a_cut_is_reported_even_if_the_length_was_never_known(caplog):
    data = specimen("plain", planned=False)
    with ArchiveSource(data[: len(data) // 2]) as source:
        counts = np.concatenate([block.counts for block in source])
    assert len(counts) > 3600
    assert np.array_equal(counts, read(data).counts[: len(counts)])
    assert "cut short" in caplog.text


def test_the_start_of_another_archive_does_not_take_over(caplog):
    data, other = specimen("plain"), specimen("plain", seed=1)
    mixed = other[:1500] + data[1500:]
    block = read(mixed)
    assert block.stream == "bed0"
    assert np.array_equal(
        block.counts, np.where(recoverable(data, mixed)[:, None], read(data).counts, MISSING)
    )
    assert "parts of several archives" in caplog.text


def test_recordings_that_are_described_alike_do_not_mix():
    data, other = (
        encode(f"sim:?seconds=300&seed={seed}", settings=Settings(profile="plain")) for seed in (0, 1)
    )
    cut = 3 * len(data) // 4
    found, whole = read(data[:cut] + other[cut:]).counts, read(data).counts
    assert 0.6 < (found != MISSING).mean() < 0.8
    assert np.array_equal(found[found != MISSING], whole[found != MISSING])


def test_the_spare_header_is_found_beyond_megabytes_of_chance_marks():
    data = specimen("plain")
    damaged = data[200:-200] + random.Random(0).randbytes(20_000_000) + data[-200:]
    expected = np.where(recoverable(data, damaged)[:, None], read(data).counts, MISSING)
    assert np.array_equal(read(damaged).counts, expected)


def test_false_marks_that_claim_long_bodies_take_linear_work(monkeypatch):
    data = specimen("plain")[:1000] + (MARK + MESSAGE + b"\0\0\x08" + bytes(4) + b"\x98") * 100_000
    checked, crc32 = [], zlib.crc32
    monkeypatch.setattr(zlib, "crc32", lambda body, *seed: checked.append(len(body)) or crc32(body, *seed))
    assert len(read(data)) == 21600
    assert sum(checked) < 400 * len(data)


def test_it_is_known_by_its_content_under_any_name(tmp_path):
    (tmp_path / "rescued").write_bytes(specimen("plain"))
    with open_source(tmp_path / "rescued", leads=["V1"]) as source:
        assert np.array_equal(read(source).counts, read(specimen("plain")).counts[:, 1:])


ODD_VALUES = [None, True, -1, 0, 1, 2, 255, 499, 2**22, 2**31, 2**53, 2**64 - 1, -(2**63), 0.5, 1e300]
ODD_VALUES += [float("nan"), float("inf"), "", "x" * 300, b"", b"\xff" * 40, [], [[]], [[0, 0, 1]], {"a": 1}]


def mutated(value, rng):
    """`value` with one of its parts replaced."""
    if isinstance(value, list) and value and rng.random() < 0.93:
        at = rng.randrange(len(value))
        return [*value[:at], mutated(value[at], rng), *value[at + 1 :]]
    if isinstance(value, bytes) and value and rng.random() < 0.7:
        at = rng.randrange(len(value))
        return value[:at] + rng.randbytes(3) + value[at + rng.choice([3, 1000]) :]
    return rng.choice(ODD_VALUES)


@pytest.mark.parametrize("profile", PROFILES)
def test_nonsense_under_sound_checksums_gives_only_our_errors_in_bounded_memory(profile):
    with Archive(specimen(profile)) as archive:
        header = msgpack.unpackb(pack(archive.header))
        messages = [msgpack.unpackb(found.body) for found, _ in archive.stored()][:3]
    parts = [[0, 2000], header, *messages, [2, 1500, 500, "why"], [3, 2000], [2000, [0, 120]]]
    outcomes = set()
    tracemalloc.start()
    try:
        for seed in range(300):
            rng, changed = random.Random(seed), list(parts)
            for at in rng.sample([1, *range(len(parts))], rng.choice([1, 1, 2])):
                changed[at] = mutated(changed[at], rng)
            span, header, *bodies, index = changed
            opening = msgpack.packb([*span, msgpack.packb(header)] if isinstance(span, list) else span)
            data = MAGIC + frame(OPENING, opening)
            data += b"".join(frame(MESSAGE, msgpack.packb(body), zlib.crc32(opening)) for body in bodies)
            last = frame(INDEX, msgpack.packb(index), zlib.crc32(opening))
            data += (last + len(last).to_bytes(4, "little")) * rng.randrange(2)
            try:
                with ArchiveSource(data) as source:
                    describe_source(source)
                    blocks = list(source)
                    assert all(a.end == b.start for a, b in pairwise(blocks)), seed
                    assert sum(map(len, blocks)) == source.length, seed
                read(data, 2, 5)
                outcomes.add("read")
            except StreamcoderError:
                outcomes.add("refused")
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert outcomes == {"read", "refused"}


def test_a_gap_of_years_is_described_but_not_spelled_out(tmp_path):
    with Archive(specimen("plain")) as archive, (tmp_path / "a.ecgz").open("wb") as file:
        writer = ArchiveWriter(file, archive.header)
        writer.append(Gap(0, 2**50, "unplugged"))
        writer.finish()
    with open_source(tmp_path / "a.ecgz") as source:
        assert describe_source(source)["gaps"][0]["end"] == 2**50
    with pytest.raises(StreamcoderError, match="too much to hold"):
        read(tmp_path / "a.ecgz")
    with pytest.raises(StreamcoderError, match="would not fit on the disk"):
        decode(tmp_path / "a.ecgz", tmp_path / "a.npy")
    assert np.isnan(read(tmp_path / "a.ecgz", 1e9, 1e9 + 1).samples).all()
