"""The dictionary as integers, and synthesis from it: the same samples on every machine."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Ints
from streamcoder.kernels import Struct, inline, routine
from streamcoder.sparse import Shape, dictionary_for

ATOM_BITS = 20
FRACTION_BITS = 4  # predictions and steps are in sixteenths of a count
FINE = 1 << FRACTION_BITS
MAX_COUNT = 2**31 - 1
# With these limits no sum in `add_atoms` can leave 64 bits.
MAX_ATOMS = 255
MAX_MULTIPLE = 2**31 - 1
MAX_COEFFICIENT = 2**34


class AtomTable(Struct):
    """Atom m is `values[offsets[m]:offsets[m + 1]] / 2**ATOM_BITS`, from sample `firsts[m]`."""

    firsts: Ints
    offsets: Ints
    values: NDArray[np.int32]


class Layers(Struct):
    """One lead's segment as it is sent: atoms, then corrections to what they give."""

    atoms: NDArray[np.int32]  # MAX_ATOMS, of which `count` are in use
    multiples: NDArray[np.int32]  # the same
    corrections: Ints  # one a sample
    count: int = 0
    step: int = 1  # atom k has the coefficient multiples[k] * step / FINE
    mode: int = 0  # of the corrections
    unit: int = 1  # of the corrections, in counts


def make_layers(length: int) -> Layers:
    atoms, multiples = np.zeros((2, MAX_ATOMS), np.int32)
    return Layers(atoms, multiples, np.zeros(length, np.int64))


@lru_cache(maxsize=8)
def atom_table(shape: Shape) -> AtomTable:
    bands = dictionary_for(shape).bands
    offsets = np.cumsum([0, *(bands.ends - bands.begins)])
    # Rounding just off the half keeps exact ties, which splines have, from hanging on a last bit.
    values = np.floor(np.concatenate(list(bands.atoms())) * 2**ATOM_BITS + 0.5001)
    return AtomTable(bands.firsts, offsets, values.astype(np.int32))


@lru_cache(maxsize=8)
def table_hash(shape: Shape) -> bytes:
    table = atom_table(shape)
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
        index, multiple = layers.atoms[k], layers.multiples[k]
        atom, part = table.values[table.offsets[index] : table.offsets[index + 1]], out[table.firsts[index] :]
        for t in range(len(atom)):
            part[t] += np.int64(multiple) * atom[t]
    step = layers.step
    for t in range(len(out)):
        out[t] = prediction[t] + rounded(out[t] * step, ATOM_BITS)


@inline
def rounded(value: int, bits: int) -> int:
    """`value / 2**bits` to the nearest integer, halves upward."""
    return (value + (1 << (bits - 1))) >> bits


@inline
def clamp(value: int, limit: int) -> int:
    return min(max(value, -limit), limit)


@inline
def to_count(fine: int) -> int:
    return clamp(rounded(fine, FRACTION_BITS), MAX_COUNT)
