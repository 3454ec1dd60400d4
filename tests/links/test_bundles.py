import random

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcoder.codec import End, Gap, Segment
from streamcoder.errors import DataError
from streamcoder.stream.bundles import Bundler, Unbundler
from tests.stream.helpers import tape


def bundled(items, frames_at=()):
    bundler, frames = Bundler(), []
    for number, (stream, message) in enumerate(items):
        bundler.add(stream, message)
        if number in frames_at:
            frames.append(bundler.take())
    return [*frames, bundler.take()]


def unbundled(frames):
    unbundler = Unbundler()
    return [item for frame in frames for item in unbundler.read(frame)]


@pytest.mark.parametrize("seed", range(20))
def test_any_messages_come_out_as_they_went_in(seed):
    chance = random.Random(seed)
    items, ends = [("a", tape().header)], {"a": 0, "b": 0}
    for _ in range(300):
        stream = chance.choice("aaab")
        start = ends[stream]
        steady = 1.8e9 + start / 360
        time = chance.choice([steady] * 8 + [steady + 1e-4, None, 0.0, -1e300, 1e300])
        usual = Segment(start // 500, start, 500, time, start // 500 % 7, (), chance.randbytes(9))
        others = [
            usual._replace(length=77),
            usual._replace(missing=((0, 1, 2),)),
            usual._replace(annotations=b"\x90"),
            Gap(start, 500, "off"),
        ]
        message = chance.choice([usual] * 12 + others)
        ends[stream] = message.end
        items.append((stream, message))
    items.append(("a", End(ends["a"])))
    assert unbundled(bundled(items, frames_at=chance.sample(range(300), 90))) == items


@pytest.mark.parametrize("is_chained", [False, True])
def test_a_steady_stream_costs_three_bytes_a_segment(is_chained):
    segments = [
        Segment(n, 500 * n, 500, 1.8e9 + n * 500 / 360, n * is_chained, (), b"x" * 60) for n in range(40)
    ]
    *_, steady = bundled([("a long name", segment) for segment in segments], frames_at=[2])
    assert len(steady) == 37 * 63


@pytest.mark.parametrize(
    "values",
    [
        [0, b"x"],
        ["a", 0, b"x"],
        ["a", [1, 0, 0, 500, 1.0, 0, [], b"x"], 0],
        ["a", [1, 0, 0, 500, 1.0, 0, [], b"x"], 0, "no payload"],
        ["a", [1, 0, 0, 500, 1.0, 0, [], b"x"], 2**63, b"x"],
        ["a", [1, 0, 0, 500, 1.0, 0, [], b"x"], 0x4000000000000000, b"an infinite time"],
        ["a", None],
    ],
)
def test_a_malformed_bundle_is_refused(values):
    with pytest.raises(DataError, match="malformed"):
        unbundled([b"".join(map(msgpack.packb, values))])


@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_refused(tail):
    [frame] = bundled([("a", Segment(0, 0, 500, 1.0, 0, (), b"x"))])
    try:
        items = unbundled([frame + tail])
    except DataError:
        return
    assert items[0][1].payload == b"x"
