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
DIAGNOSTIC = Settings(quality="diagnostic")
LOSSLESS = Settings(quality="lossless")


class Lesson(NamedTuple):
    """Stretches of one database, coded at one bound."""

    database: str
    settings: Settings
    seconds: float  # of a stretch
    stretches: int
    share: float  # how much they count together


LESSONS = [
    Lesson("mitdb", Settings(prd=0.53), 300, 168, 9),
    Lesson("mitdb", Settings(prd=1.71), 300, 30, 1),
    Lesson("mitdb", MONITOR, 300, 56, 3),
    Lesson("mitdb", Settings(rms=5), 30, 10, 0.5),
    Lesson("mitdb", Settings(max_error=40), 60, 10, 0.5),
    Lesson("mitdb", LOSSLESS, 120, 14, 2),
    Lesson("ludb", MONITOR, 10, 25, 1),
    Lesson("ludb", DIAGNOSTIC, 10, 25, 3),
    *[Lesson(name, DIAGNOSTIC, 30, 15, 0.5) for name in ("mitdb", "af2017")],
    Lesson("ludb", LOSSLESS, 10, 8, 1),
    *[Lesson(name, MONITOR, 60, 60, 1) for name in ("af2017", "alarms", "cudb", "vfdb")],
    *[Lesson(name, LOSSLESS, 30, 30, 1) for name in ("af2017", "alarms", "cudb")],
]
UNUSED = [name for name in TABLES if name.startswith("residual")]  # Version 2 has no use for these.
TABLE_OF = np.repeat(
    np.arange(len(TABLES)), list(map(math.prod, TABLES.values()))
)  # the table of each weight
NATS = math.log(2) / ONE  # of odds, in a unit of weight
MOST_ODDS = 8.3  # nats: the 12 octaves at which the range coder's table ends
FASTEST_SHIFT = 1  # A table's weights move by 2**-shift of each error.
SLOWEST_SHIFT = 11
EPOCHS = 4  # passes over the stretches of one round
BATCHES = 40  # in a pass
DECAY = 1e-6  # pulls toward 0 the weights that are seldom used


class Noting(Coder):
    """A coder that notes, for each modelled bit, the indices of its weights and then -1 - the bit."""

    notes: Ints = None  # type: ignore[assignment]
    noted: int = 0


@inline
def _code_and_note(coder: Noting, weights: Ints, rows: Rows, column: int, bit: bool) -> bool:
    """Takes the place of `code_weighted` in the encoder."""
    for row in rows:
        coder.notes[coder.noted] = row + column
        coder.noted += 1
    coder.notes[coder.noted] = -1 - bit
    coder.noted += 1
    return code_weighted(coder, weights, rows, column, bit)


class Stretch(NamedTuple):
    """The modelled bits of one coded stretch."""

    notes: Ints
    importance: float  # of each of its bits


def stretches(recordings: dict[str, list[Block]], random: np.random.Generator) -> list[Stretch]:
    """Code random stretches for all lessons, with the priors that are in use."""
    found: list[Stretch] = []
    room = np.empty(2**24, np.int16)
    for database, settings, seconds, count, share in LESSONS:
        records = recordings[database]
        # No record is used twice before each has been used once.
        for turn in random.permutation(max(count, len(records)))[:count]:
            whole = records[turn % len(records)]
            length = min(round(seconds * whole.signal.rate), len(whole))
            first = random.integers(len(whole) - length + 1)
            counts = whole.counts[first : first + length].T.copy()
            header = settings.header(whole.signal)
            profile = Adaptive(header)
            coder = Noting(np.empty(0, np.uint8), notes=room)  # It only counts its bytes.
            fitter = make_fitter(header.dictionary)
            search.write_adaptive(coder, profile.state, profile._search, fitter, counts, 0, length, 2**30)
            bits = 8 * coder.at + 1000  # The constant keeps a flat line from ruling.
            found.append(Stretch(room[: coder.noted].copy(), share / count / bits))
    return found


@numba.njit(nogil=True)
def _cost(notes: Ints, start: Floats, rates: Floats, by_start: Floats, by_rate: Floats) -> float:
    """The nats that the noted bits take. Sets their slopes by each weight's start, and by its rate's log."""
    ends = np.flatnonzero(notes < 0)  # where each bit is noted, after its weights
    chances = np.empty(len(ends))

    # Forward: do in floats what the range coder does.
    weights = start.copy()
    nats = 0.0
    first = 0
    for k, end in enumerate(ends):
        bit = -1 - notes[end]
        odds = 0.0
        for i in range(first, end):
            odds += weights[notes[i]]
        chance = 1 / (1 + math.exp(-min(max(odds, -MOST_ODDS), MOST_ODDS)))
        chances[k] = chance
        if bit:
            nats -= math.log(chance)
        else:
            nats -= math.log(1 - chance)
        for i in range(first, end):
            weights[notes[i]] += rates[notes[i]] * (bit - chance)
        first = end + 1

    # Backward: a weight affects its own bit, and all later ones through what was learned from that.
    for k in range(len(ends) - 1, -1, -1):
        end = ends[k]
        first = 0
        if k:
            first = ends[k - 1] + 1
        error = -1 - notes[end] - chances[k]
        later = 0.0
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
    """Improve the starting weights by Adagrad, and each table's shift unless it is to stay `whole`.

    Both are changed in place. Returns the weighted bits of the last pass.
    """
    start_squares = np.full(len(start), 1e-7)
    shift_squares = np.full(len(shifts), 1e-9)
    for epoch in range(EPOCHS):
        cost = 0.0
        for batch in np.array_split(random.permutation(len(found)), BATCHES):
            rates = math.log(2) * 2.0 ** -shifts[TABLE_OF]
            slopes = np.zeros((2, len(start)))  # by each weight's start, and by its rate's log
            for index in batch:
                notes, importance = found[index]
                own = np.zeros_like(slopes)
                cost += importance * _cost(notes, start, rates, own[0], own[1])
                slopes += importance * own
            by_start = slopes[0]
            by_shift = -np.bincount(TABLE_OF, slopes[1])
            start_squares += by_start**2
            shift_squares += by_shift**2
            start -= pace * (1 - epoch / EPOCHS) * (by_start + DECAY * start) / np.sqrt(start_squares)
            if not whole:
                moved = shifts - pace * by_shift / np.sqrt(shift_squares)
                shifts[:] = np.clip(moved, FASTEST_SHIFT, SLOWEST_SHIFT)
    return cost / math.log(2)


def train(rounds: int) -> tuple[Ints, Ints]:
    """Return the entries of all tables, and the rate of each table. It starts from the present priors."""
    random = np.random.default_rng(1)
    in_use = priors(2)  # This is the very array that new models copy, so each round builds on the last.
    databases = {lesson.database for lesson in LESSONS}
    recordings = {name: list(map(load, training_records(name))) for name in databases}
    start = (in_use >> RATE_BITS) * NATS
    shifts = np.minimum(in_use[list(map(offset, TABLES))] % 2**RATE_BITS, float(SLOWEST_SHIFT))
    for left in range(rounds, 0, -1):
        is_last = left == 1
        if is_last:  # The format has whole shifts, so the last round fits the weights to those.
            shifts = shifts.round()
        cost = descend(stretches(recordings, random), start, shifts, 0.15 + 0.05 * left, is_last, random)
        print(f"{cost / sum(lesson.share for lesson in LESSONS):.4f} of the bits are left as modelled ones")
        entries = np.rint(start / NATS / 2**ODDS_SHIFT).astype(np.int64)
        rates = shifts.round().astype(int)
        in_use[:] = (entries << (ODDS_SHIFT + RATE_BITS)) | rates[TABLE_OF]
    return entries, rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the JSON file to write")
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    # Neither another process nor the cache knows the function that is swapped in here.
    scratch = tempfile.TemporaryDirectory()
    building.MOST_HELPERS = 0
    numba.config.CACHE_DIR = scratch.name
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
