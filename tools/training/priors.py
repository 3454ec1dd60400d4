"""Train the weights that the range coder starts from in format version 2, and the rates at which they learn.

The priors are part of the format: new ones need a new format version. They are trained on every second
record of each database. Stretches are coded at several bounds while each modelled bit is noted. The cost of
those bits, with the coder's own learning, is then minimised by its exact gradient. The encoder's choices
follow the prices, so all this is done several times.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.block import Block
from streamcoder.codec import Settings, corrections, rangecoder
from streamcoder.codec.adaptive import atoms, residual, search
from streamcoder.codec.fitting import make_fitter
from streamcoder.codec.profiles import Adaptive
from streamcoder.codec.rangecoder import ODDS_SHIFT, ONE, RATE_BITS, Coder, Rows, code_weighted
from streamcoder.codec.weights import TABLES, offset, priors
from streamcoder.kernels import building, inline
from tools.recordings import load, training_records

MONITOR = Settings(quality="monitor")
DIAGNOSTIC, LOSSLESS = Settings(quality="diagnostic"), Settings(quality="lossless")
# The database, the bound, the seconds of a stretch, how many stretches, and how much they count together.
LESSONS = [
    ("mitdb", Settings(prd=0.53), 300, 168, 9),
    ("mitdb", Settings(prd=1.71), 300, 30, 1),
    ("mitdb", MONITOR, 300, 56, 3),
    ("mitdb", Settings(rms=5), 30, 10, 0.5),
    ("mitdb", Settings(max_error=40), 60, 10, 0.5),
    ("mitdb", LOSSLESS, 120, 14, 2),
    ("ludb", MONITOR, 10, 25, 1),
    ("ludb", DIAGNOSTIC, 10, 25, 3),
    *[(name, DIAGNOSTIC, 30, 15, 0.5) for name in ("mitdb", "af2017")],
    ("ludb", LOSSLESS, 10, 8, 1),
    *[(name, MONITOR, 60, 60, 1) for name in ("af2017", "alarms", "cudb", "vfdb")],
    *[(name, LOSSLESS, 30, 30, 1) for name in ("af2017", "alarms", "cudb")],
]
UNUSED = [name for name in TABLES if name.startswith("residual")]  # by version 2
TABLE_OF = np.repeat(np.arange(len(TABLES)), list(map(math.prod, TABLES.values())))  # each weight
NATS = math.log(2) / ONE  # of odds, in a unit of weight


class Noting(Coder):
    """Notes, for each modelled bit, its weights and then -1 - the bit."""

    notes: Ints = None  # type: ignore[assignment]
    noted: int = 0


@inline
def _code_and_note(coder: Noting, weights: Ints, rows: Rows, column: int, bit: bool) -> bool:
    for row in rows:
        coder.notes[coder.noted] = row + column
        coder.noted += 1
    coder.notes[coder.noted] = -1 - bit
    coder.noted += 1
    return code_weighted(coder, weights, rows, column, bit)


class Stretch(NamedTuple):
    notes: Ints
    importance: float  # of each of its bits


def stretches(recordings: dict[str, list[Block]], random: np.random.Generator) -> list[Stretch]:
    found, room = [], np.empty(2**24, np.int16)
    for database, settings, seconds, count, share in LESSONS:
        for turn in random.permutation(max(count, len(recordings[database])))[:count]:
            whole = recordings[database][turn % len(recordings[database])]
            length = min(round(seconds * whole.signal.rate), len(whole))
            counts = whole.counts[random.integers(len(whole) - length + 1) :][:length].T.copy()
            header = settings.header(whole.signal)
            profile, coder = Adaptive(header), Noting(np.empty(0, np.uint8), notes=room)
            fitter = make_fitter(header.dictionary)
            search.write_adaptive(coder, profile.state, profile._search, fitter, counts, 0, length, 2**30)
            bits = 8 * coder.at + 1000  # so that a flat line does not rule
            found.append(Stretch(room[: coder.noted].copy(), share / count / bits))
    return found


@numba.njit(nogil=True)
def _cost(notes: Ints, start: Floats, rates: Floats, by_start: Floats, by_rate: Floats) -> float:
    """The nats that the noted bits take. Sets their slopes by each weight's start, and by its rate's log."""
    weights, ends = start.copy(), np.flatnonzero(notes < 0)
    chances, nats, first = np.empty(len(ends)), 0.0, 0
    for k, end in enumerate(ends):
        odds, bit = 0.0, -1 - notes[end]
        for i in range(first, end):
            odds += weights[notes[i]]
        chance = chances[k] = 1 / (1 + math.exp(-min(max(odds, -8.3), 8.3)))
        nats -= math.log(chance if bit else 1 - chance)
        for i in range(first, end):
            weights[notes[i]] += rates[notes[i]] * (bit - chance)
        first = end + 1
    for k in range(len(ends) - 1, -1, -1):
        first, end = ends[k - 1] + 1 if k else 0, ends[k]
        error, later = -1 - notes[end] - chances[k], 0.0
        for i in range(first, end):
            effect = rates[notes[i]] * by_start[notes[i]]
            later += effect
            by_rate[notes[i]] += effect * error
        for i in range(first, end):
            by_start[notes[i]] -= error + later * chances[k] * (1 - chances[k])
    return nats


def descend(
    found: list[Stretch], start: Floats, shifts: Floats, pace: float, whole: bool, random: np.random.Generator
) -> float:
    """Improve the starting weights by Adagrad, and each table's shift unless it is to stay `whole`."""
    start_squares, shift_squares = np.full(len(start), 1e-7), np.full(len(shifts), 1e-9)
    for epoch in range(4):
        cost = 0.0
        for batch in np.array_split(random.permutation(len(found)), 40):
            slopes, rates = np.zeros((2, len(start))), math.log(2) * 2.0 ** -shifts[TABLE_OF]
            for notes, importance in map(found.__getitem__, batch):
                cost += importance * _cost(notes, start, rates, *(own := np.zeros_like(slopes)))
                slopes += importance * own
            by_shift = -np.bincount(TABLE_OF, slopes[1])
            start_squares += slopes[0] ** 2
            shift_squares += by_shift**2
            start -= pace * (1 - epoch / 4) * (slopes[0] + 1e-6 * start) / np.sqrt(start_squares)
            if not whole:
                shifts[:] = np.clip(shifts - pace * by_shift / np.sqrt(shift_squares), 1, 11)
    return cost / math.log(2)


def train(rounds: int) -> tuple[Ints, Ints]:
    """The entries of all tables, and the rate of each table. It starts from the priors that there are."""
    random, in_use = np.random.default_rng(1), priors(2)  # the very array that new models copy
    recordings = {name: list(map(load, training_records(name))) for name in {lesson[0] for lesson in LESSONS}}
    start = (in_use >> RATE_BITS) * NATS
    shifts = np.minimum(in_use[list(map(offset, TABLES))] % 2**RATE_BITS, 11.0)
    for left in range(rounds, 0, -1):
        shifts = shifts if left > 1 else shifts.round()
        cost = descend(stretches(recordings, random), start, shifts, 0.15 + 0.05 * left, left == 1, random)
        print(f"{cost / sum(lesson[-1] for lesson in LESSONS):.4f} of the bits are left as modelled ones")
        entries, rates = np.rint(start / NATS / 2**ODDS_SHIFT).astype(np.int64), shifts.round().astype(int)
        in_use[:] = entries << ODDS_SHIFT + RATE_BITS | rates[TABLE_OF]
    return entries, rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the JSON file to write")
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    # Neither another process nor the cache knows the function that is swapped in here.
    building.MOST_HELPERS, numba.config.CACHE_DIR = 0, (scratch := tempfile.TemporaryDirectory()).name
    for module in (rangecoder, corrections, atoms, residual):
        module.code_weighted = _code_and_note  # type: ignore[attr-defined, assignment]
    with scratch:
        entries, rates = train(arguments.rounds)
    used = {name: int(rate) for name, rate in zip(TABLES, rates, strict=True) if name not in UNUSED}
    parts = [f'"rates": {json.dumps(used)}']
    for name in used:
        table = entries[offset(name) :][: math.prod(TABLES[name])].reshape(TABLES[name]).tolist()
        lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in table)
        parts.append(f'"{name}": [\n{lines}]')
    arguments.output.write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main()
