"""The PhysioNet recordings that the tools measure on."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.codec import Cutter, Decoder, Encoder, Settings
from streamcoder.signal import Signal


def data_folder() -> Path:
    folder = Path(os.environ.get("STREAMCODER_DATA", "data"))
    if not (folder / "mitdb").is_dir():
        sys.exit(f"no recordings in {folder}: run python -m tools.download, or set STREAMCODER_DATA")
    return folder


def records(database: str = "mitdb") -> list[Path]:
    return sorted((data_folder() / database).glob("*.hea"))


def training_records(database: str) -> list[Path]:
    """Those that the range coder's priors are trained on."""
    return records(database)[::2]


def held_out_records(database: str) -> list[Path]:
    return records(database)[1::2]


def load(record: Path, *leads: int) -> Block:
    """A whole record as one block: the given leads, or all its ECG leads."""
    with open_source(record, leads=leads) as source:
        return Block(source.signal, 0, np.concatenate([block.counts for block in source]))


def round_trip(blocks: Iterable[Block], signal: Signal, settings: Settings) -> Iterator[Block]:
    """The segments that a decoder would give for `blocks`."""
    header = settings.header(signal)
    encoder, decoder = Encoder(header, runs=True), Decoder(header)
    for piece in Cutter(signal, header.segment * header.restart).cut(blocks):
        for message in encoder.encode(piece):
            yield from decoder.decode(message)
