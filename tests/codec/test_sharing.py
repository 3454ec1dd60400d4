"""Dictionaries and their tables are built once for all streams, and go with the last."""

import weakref
from collections import Counter

from streamcoder import Settings, read
from streamcoder.api.sources import open_source
from streamcoder.codec import Decoder, Encoder
from streamcoder.kernels import Struct
from streamcoder.monitor import Monitor
from streamcoder.sparse import build_dictionary

RATES = range(101, 221, 10)


def test_sixty_streams_at_twelve_rates_build_each_table_once(monkeypatch):
    built = Counter()
    lay_out = Struct.__post_init__
    monkeypatch.setattr(
        Struct, "__post_init__", lambda one: built.update([type(one).__name__]) or lay_out(one)
    )
    streams = []
    for number in range(60):
        whole = read(open_source("sim:?seconds=6&leads=1", rate=RATES[number % 12]))
        header = Settings(profile="adaptive" if number < 24 else "plain", restart=1).header(whole.signal)
        streams.append(
            (whole.pieces(header.segment), Encoder(header), Decoder(header), Monitor(whole.signal))
        )
    for _ in range(4):
        for pieces, encoder, decoder, monitor in streams:
            monitor.feed(*decoder.decode(*encoder.encode(next(pieces))))
    assert len({encoder.header.shape for _, encoder, _, _ in streams}) == 12
    assert {name: built[name] for name in ("Bands", "Tables", "AtomTable", "Fitter", "Work")} == {
        "Bands": 12,
        "Tables": 12,
        "AtomTable": 12,
        "Fitter": 12,
        "Work": 24,
    }


def test_a_dictionary_that_nobody_uses_is_let_go():
    block = read("sim:?seconds=1")
    header = Settings(segment=123).header(block.signal)
    Encoder(header).encode(block)
    dictionary = weakref.ref(header.dictionary)
    del header
    for length in range(124, 133):
        build_dictionary(length=length, levels=[4])
    assert dictionary() is None
