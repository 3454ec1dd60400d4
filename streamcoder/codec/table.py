"""The dictionary as integers, and a segment's layers summed from it: the same samples on every machine.

The atoms are rounded to integers once, and the header carries a hash of that table. All that a decoder does
with them is integer arithmetic. A *count* is one step of the source's samples, and a *FINE unit* is a
sixteenth of one. docs/format.md, sections 3 and 5.1, specifies this.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.kernels import Struct, inline, routine
from streamcoder.sparse import Dictionary
from streamcoder.sparse.dictionary import per_dictionary

ATOM_BITS = 20  # fractional bits of an atom's values
FRACTION_BITS = 4  # fractional bits of predictions and steps
FINE = 1 << FRACTION_BITS
MAX_COUNT = 2**31 - 1
# With these limits no sum in `add_atoms` can leave 64 bits.
MAX_ATOMS = 255
MAX_MULTIPLE = 2**31 - 1
MAX_COEFFICIENT = 2**34  # a multiple times its step, in FINE units


class AtomTable(Struct):
    """Atom m is `values[offsets[m]:offsets[m + 1]] / 2**ATOM_BITS`, from sample `firsts[m]`."""

    firsts: Ints
    offsets: Ints
    values: NDArray[np.int32]


class Layers(Struct):
    """One lead's segment as it is sent: atoms, then corrections to what they give."""

    atoms: NDArray[np.int32]  # MAX_ATOMS, of which `count` are in use
    multiples: NDArray[np.int32]  # the same
    corrections: Ints  # one a sample, in units
    count: int = 0
    step: int = 1  # atom k has the coefficient multiples[k] * step / FINE
    mode: int = 0  # of the corrections: NONE, SPIKES or RESIDUAL
    unit: int = 1  # of the corrections, in counts


def make_layers(length: int) -> Layers:
    atoms, multiples = np.zeros((2, MAX_ATOMS), np.int32)
    return Layers(atoms, multiples, np.zeros(length, np.int64))


@per_dictionary
def atom_table(dictionary: Dictionary) -> AtomTable:
    """Round a dictionary's atoms to integers."""
    bands = dictionary.bands
    offsets = np.cumsum([0, *(bands.ends - bands.begins)])
    # Rounding just off the half keeps exact ties, which splines have, from hanging on a last bit.
    values = np.floor(np.concatenate(list(bands.atoms())) * 2**ATOM_BITS + 0.5001)
    return AtomTable(bands.firsts, offsets, values.astype(np.int32))


@per_dictionary
def table_hash(dictionary: Dictionary) -> bytes:
    """The eight bytes by which a decoder checks that it has built the encoder's table."""
    table = atom_table(dictionary)
    numbers = np.concatenate([table.firsts, np.diff(table.offsets), table.values])
    return hashlib.sha256(numbers.astype("<i4").tobytes()).digest()[:8]


@routine
def atoms_in_range(layers: Layers) -> bool:
    """Whether every coefficient is within the format's limit."""
    for k in range(layers.count):  # noqa: SIM110 (kernels have no generator expressions)
        if abs(layers.multiples[k]) > MAX_COEFFICIENT // layers.step:
            return False
    return True


@routine
def add_atoms(table: AtomTable, layers: Layers, prediction: Ints, out: Ints) -> None:
    """Write the prediction plus the atoms to `out`, a whole segment long, all in FINE units."""
    for t in range(len(out)):
        out[t] = 0
    for k in range(layers.count):
        index = layers.atoms[k]
        multiple = layers.multiples[k]
        atom = table.values[table.offsets[index] : table.offsets[index + 1]]
        covered = out[table.firsts[index] :]
        for t in range(len(atom)):
            covered[t] += np.int64(multiple) * atom[t]
    step = layers.step
    for t in range(len(out)):
        out[t] = prediction[t] + rounded(out[t] * step, ATOM_BITS)


@inline
def rounded(value: int, bits: int) -> int:
    """`value / 2**bits` to the nearest integer, halves upward."""
    return (value + (1 << (bits - 1))) >> bits


@inline
def clamp(value: int, limit: int) -> int:
    """Bring `value` into the range from -`limit` to `limit`."""
    return min(max(value, -limit), limit)


@inline
def to_count(fine: int) -> int:
    """The count that is nearest to a value in FINE units."""
    return clamp(rounded(fine, FRACTION_BITS), MAX_COUNT)


class Decoded(Struct):
    """A message's samples, and the atoms of each segment and lead in turn, if they are wanted."""

    counts: Counts  # samples x leads
    ends: Ints  # of each lead's part of atoms and coefficients, after a leading 0
    atoms: NDArray[np.int32]
    coefficients: Floats  # in counts


def make_decoded(length: int, leads: int, segments: int) -> Decoded:
    """Make room for `length` samples, and for the atoms of `segments` segments."""
    room = segments * leads * MAX_ATOMS
    return Decoded(
        counts=np.empty((length, leads), np.int32),
        ends=np.zeros(segments * leads + 1, np.int64),
        atoms=np.empty(room, np.int32),
        coefficients=np.empty(room),
    )


@routine
def deliver(decoded: Decoded, segment: int, start: int, lead: int, counts: Counts, layers: Layers) -> None:
    """Store one lead of the message's `segment`-th segment, which begins at its sample `start`."""
    rows = decoded.counts[start:]
    for t in range(len(counts)):
        rows[t, lead] = counts[t]
    part = segment * decoded.counts.shape[1] + lead
    wants_atoms = part + 1 < len(decoded.ends)
    if wants_atoms:
        at = decoded.ends[part]
        for k in range(layers.count):
            decoded.atoms[at + k] = layers.atoms[k]
            decoded.coefficients[at + k] = layers.multiples[k] * (layers.step / FINE)
        decoded.ends[part + 1] = at + layers.count
