"""Make the conformance files of docs/format.md, section 8.3: archives with other channels.

python -m tools.make_channel_conformance NEW_FOLDER
"""

import argparse
import json
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder import ArraySource, Settings, Signal, encode, read
from streamcoder.archive import Archive
from streamcoder.source import Track
from tools.make_conformance import digest

SECONDS = 120


class Bedside(ArraySource):
    """Two leads at the places 1 and 3, between two waves of one rate and a cuff's pressure each minute."""

    def __init__(self) -> None:
        ecg = read(f"sim:?seconds={SECONDS}").samples[::4]
        super().__init__(ecg, 90, "mV", ["II", "V1"], start_time=datetime(2026, 3, 1, 22, 15, tzinfo=UTC))

    def _tracks(self) -> list[Track]:
        times = np.arange(30 * SECONDS) / 30
        waves = np.rint(np.column_stack([900 + 200 * np.sin(7 * times), 300 * np.sin(times)]))
        waves[1000:1100, 1] = np.nan
        return [
            Track(self, (1, 3)),
            Track(ArraySource(waves, 30, names=["ABP", "Resp"]), (0, 2)),
            Track(_slow(ArraySource(np.array([121, 118]), 1, names=["NIBP"])), (4,)),
        ]


def _slow(source: ArraySource) -> ArraySource:
    source.signal = Signal(1 / 60, source.signal.leads)
    return source


def cases() -> dict[str, tuple[str, bytes]]:
    whole = encode(Bedside(), settings=Settings(quality="monitor", restart=30, max_errors={"ABP": 3}))
    frame, _ = list(Archive(whole).others[0].stored())[1]
    flipped = bytearray(whole)
    flipped[frame.end - 1] ^= 1
    return {
        "channels.ecgz": ("three rates, a bound in counts, missing samples, leads between others", whole),
        "damaged-channel.ecgz": ("a bad checksum in one channel", bytes(flipped)),
        "damaged-cut.ecgz": ("a file that ends among the other channels", whole[: frame.end]),
    }


def facts_of(stream: Archive) -> dict[str, Any]:
    blocks = list(stream.blocks())
    return {
        "rate": stream.signal.rate,
        "leads": stream.signal.names,
        "first": stream.first,
        "samples": sum(map(len, blocks)),
        "gaps": [[block.start, block.end] for block in blocks if block.gap is not None],
        "sha256": digest(blocks),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, since such files are never overwritten")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True)
    logging.disable(logging.WARNING)  # The damage is on purpose.
    expected = {}
    for name, (covers, data) in cases().items():
        (folder / name).write_bytes(data)
        archive = Archive(data)
        others = [{"place": other.place, **facts_of(other)} for other in archive.others]
        expected[name] = {"covers": covers, "profile": "adaptive", **facts_of(archive), "others": others}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
