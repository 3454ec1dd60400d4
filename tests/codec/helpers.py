from pathlib import Path

import numpy as np

from streamcoder import MISSING, Block, Lead, Settings, Signal, open_source
from streamcoder.codec import Cutter, Decoder, Encoder, pack, unpack

CONFORMANCE = Path(__file__).parents[1] / "conformance"
PROFILES = ["plain", "adaptive"]
GAIN = 200  # so a count is 5 µV


def block_of(counts, rate=360, gain=GAIN, start=0):
    counts = np.asarray(counts).reshape(len(counts), -1).astype(np.int32)
    return Block(Signal(rate, tuple(Lead(str(i), gain) for i in range(counts.shape[1]))), start, counts)


def simulated(seconds, leads=2, seed=0, rate=360):
    with open_source(f"sim:?seconds={seconds}&leads={leads}&seed={seed}", rate=rate) as source:
        return block_of(np.concatenate([block.counts for block in source]), rate)


def encode(blocks, settings, runs=False):
    """The header and the messages, after a trip through their bytes."""
    header = settings.header(blocks[0].signal)
    encoder, cutter = (
        Encoder(header, runs),
        Cutter(header.signal, header.segment * (header.restart if runs else 1)),
    )
    messages = [message for piece in cutter.cut(blocks) for message in encoder.encode(piece)]
    return unpack(pack(header)), [unpack(pack(message)) for message in messages]


def decode(header, messages):
    decoder = Decoder(header)
    return [block for message in messages for block in decoder.decode(message)]


def joined(blocks):
    return np.concatenate([block.counts for block in blocks])


def payload_bytes(block, settings):
    return sum(len(message.payload) for message in encode([block], settings, runs=True)[1])


def assert_within(settings, original, decoded):
    """The definition of each bound, on each decoded segment and lead."""
    assert (decoded[0].start, decoded[-1].end) == (original.start, original.end)
    microvolts = 1000 / original.signal.leads[0].gain
    diagnostic, reach = settings.quality == "diagnostic", int(original.signal.rate * 0.008)
    settings = Settings(rms=10, max_error=50) if diagnostic else settings
    for block in decoded:
        for given, got in zip(original.between(block.start, block.end).counts.T, block.counts.T, strict=True):
            assert np.array_equal(given == MISSING, got == MISSING)
            for t in np.flatnonzero(abs(got - given.astype(float)) * microvolts > 17) if diagnostic else ():
                near = [int(count) for count in given[max(t - reach, 0) : t + reach + 1] if count != MISSING]
                slope = min(max(near) - int(given[t]), int(given[t]) - min(near))
                assert (abs(int(got[t]) - int(given[t])) - slope) * microvolts <= 17
            given, got = given[given != MISSING].astype(float), got[got != MISSING].astype(float)
            if not (errors := got - given).any():
                continue
            size, slack = np.linalg.norm(errors), 1 + 1e-9
            assert settings.rms is None or size / len(errors) ** 0.5 * microvolts <= settings.rms * slack
            assert settings.max_error is None or abs(errors).max() * microvolts <= settings.max_error * slack
            assert settings.prd is None or size <= settings.prd / 100 * np.linalg.norm(given) * slack
            spread = np.linalg.norm(given - given.mean())
            assert settings.prdn is None or size <= settings.prdn / 100 * spread * slack
