"""Train the weights that the range coder starts from, on every second record of MIT-BIH.

The priors are part of the format: new ones need a new format version. This script records how those of
version 1 were made. It codes short stretches at several bounds, and after each moves the priors part of
the way to what the coder had learned.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from streamcoder.block import Block
from streamcoder.codec import Settings
from streamcoder.codec.profiles import Adaptive
from streamcoder.codec.rangecoder import ODDS_SHIFT, Coder
from streamcoder.codec.weights import TABLES, offset, priors
from streamcoder.signal import Signal
from tools.recordings import load, records

# Each bound with the seconds coded: fine bounds give many symbols a second.
LESSONS = [
    (Settings(prd=0.53), 120),
    (Settings(prd=1.71), 240),
    (Settings(), 60),
    (Settings(max_error=0), 10),
    (Settings(rms=5), 10),
    (Settings(max_error=40), 20),
    (Settings(rms=50), 120),
]


def training_records() -> list[Path]:
    return records()[::2]


def learn(block: Block, settings: Settings) -> np.ndarray:
    profile = Adaptive(settings.header(block.signal))
    discarding = Coder(np.empty(0, np.uint8))
    profile.write(discarding, block.counts.T.copy(), 0, len(block), 2**30)
    return profile.state.model.weights


def train(paths: list[Path], rounds: int = 4000) -> np.ndarray:
    random = np.random.default_rng(1)
    recordings = [load(record) for record in paths]
    weights = priors()  # the very array that new models copy
    shipped = weights.copy()
    weights[:] = 0
    weights[offset("cell_busy") : offset("member")] = -6 << 16  # most cells are unused
    for turn in range(rounds):
        settings, seconds = LESSONS[turn % len(LESSONS)]
        whole = recordings[random.integers(len(recordings))]
        length = round(seconds * whole.signal.rate)
        start, leads = random.integers(len(whole) - length), 1 + random.integers(2)
        signal = Signal(whole.signal.rate, whole.signal.leads[:leads])
        learned = learn(Block(signal, 0, whole.counts[start : start + length, :leads]), settings)
        weights += ((learned - weights) * min(1, 2.1 - 2 * turn / rounds) ** 1.5).astype(np.int64)
    trained = (weights + (1 << ODDS_SHIFT - 1)) >> ODDS_SHIFT << ODDS_SHIFT
    weights[:] = shipped
    return trained


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the JSON file to write")
    arguments = parser.parse_args()
    weights, tables = train(training_records()) >> ODDS_SHIFT, []
    for name, (rows, columns) in TABLES.items():
        table = weights[offset(name) :][: rows * columns].reshape(rows, columns).tolist()
        lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in table)
        tables.append(f'"{name}": [\n{lines}]')
    arguments.output.write_text("{\n" + ",\n".join(tables) + "\n}\n")


if __name__ == "__main__":
    main()
