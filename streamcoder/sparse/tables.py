"""What the pursuit computes once for a dictionary, and the arrays that one thread works in.

The pursuit is bound by loads from the cache, so both large tables are stored in pieces, and equal pieces
only once. Most pieces are zeros or shifts of others. The Gram matrix is cut into *chunks* of CHUNK entries of
a row. The dictionary D is cut into *tiles* of LANES atoms, without the samples at which all of them are zero.
M is the number of atoms, padded to whole chunks.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats, Reals
from streamcoder.kernels import Struct
from streamcoder.kernels.lanes import LANES, aligned
from streamcoder.sparse.dictionary import Dictionary, per_dictionary

CHUNK = 4 * LANES  # atoms whose sums stay in registers together
BATCH = 6  # segments that share one pass over the dictionary: their sums just fit in AVX2's registers
FIRST, END, PLACE = range(3)  # the columns of `Tables.tile_spans`
# An atom with less squared norm than this outside the chosen ones is rounding error.
DEPENDENT: dict[type, float] = {np.float32: 1e-5, np.float64: 1e-10}


class Tables(Struct):
    """The dictionary as the kernels read it, padded with zero atoms to whole chunks.

    The constant atom, if there is one, is always chosen first. So `gram` and `tiles` hold the atoms with
    their means removed, and `means` their products with the constant atom.
    """

    gram: Reals  # the Gram matrix's distinct chunks, end to end
    gram_places: NDArray[np.int32]  # atom x chunk: where that part of its row lies in `gram`
    norms: Reals  # M: its diagonal
    means: Floats  # M
    tiles: Reals  # for each LANES atoms, sample by sample, the rows of D in which any is not zero
    tile_spans: NDArray[np.uint32]  # tiles x 2 x (FIRST sample, END, PLACE in `tiles`)
    centred: bool  # whether there is a constant atom
    dependent: float  # DEPENDENT, for this precision
    rounding: float  # the precision's own error in a number near 1


class Factor(Struct):
    """The Cholesky factor of the chosen atoms' Gram matrix, with a row for each step.

    An atom's *share* of an earlier step is its product with that step's direction, b_i[p]. Most atoms lie
    apart in time or in scale, so a row lists only the shares that matter.
    """

    shares: Reals  # step x step
    earlier: NDArray[np.uint32]  # step x step: the step that each share is of
    counts: NDArray[np.uint32]  # of each row's shares
    diagonal: Reals  # each atom's norm outside the directions listed


class Work(Struct):
    """One pursuit's state. The names are those of docs/method.md."""

    segments: Reals  # BATCH x length, means removed
    products: Reals  # BATCH x M, the first products
    c: Reals  # M: each atom's product with the residual
    n: Reals  # M: each atom's squared norm outside the span of the chosen atoms
    weights: Reals  # M: on each atom's gain, in selection
    rows: Reals  # the rows b, as chunk x step x CHUNK so that a chunk's rows lie together
    factor: Factor
    z: Floats  # the segment in the orthonormal basis of the chosen atoms
    chosen: NDArray[np.int32]  # the atom of each step
    projected: int = 0  # how many of the chosen atoms c and n account for: all, or all but one
    floor: float = 0  # on a gain's denominator: 0 gives OOMP, and 1 plain OMP
    negligible: float = 0  # A share that accounts for less energy than this is dropped; 0 is exact.


@per_dictionary
def tables_for(dictionary: Dictionary, dtype: type[np.floating[Any]]) -> Tables:
    """The tables of a dictionary, shared by all threads."""
    length, count = dictionary.atoms.shape
    atoms = np.zeros((length, math.ceil(count / CHUNK) * CHUNK))
    atoms[:, :count] = dictionary.atoms
    centred = dictionary.shape.cosines > 0
    means = atoms.sum(axis=0) / np.sqrt(length) * centred
    centred_atoms = atoms - means / np.sqrt(length)
    gram = (centred_atoms.T @ centred_atoms).astype(dtype)
    # Rounding noise would keep chunks of zeros from being equal.
    gram[abs(gram) < np.finfo(dtype).eps / 64] = 0
    chunks, places = _pooled(gram.reshape(-1, CHUNK))

    # A segment without its mean has the same products with the atoms as they are, which keep their zeros.
    tiles, spans = _cut_into_tiles(atoms.astype(dtype))
    distinct_tiles, tile_places = _pooled(tiles)
    return Tables(
        gram=chunks,
        gram_places=places.reshape(len(gram), -1),
        norms=gram.diagonal().copy(),
        means=means,
        tiles=distinct_tiles,
        tile_spans=np.column_stack([spans, tile_places]).astype(np.uint32).reshape(-1, 2, 3),
        centred=centred,
        dependent=DEPENDENT[dtype],
        rounding=float(np.finfo(dtype).eps),
    )


def _cut_into_tiles(atoms: Reals) -> tuple[list[Reals], list[tuple[int, int]]]:
    """Cut `atoms` (length x M) into two parts for each LANES atoms. Return them, and their ranges of samples.

    Where one level ends and the next begins, a tile has both ends of the segment, and zeros between. Any
    other tile's first part is empty.
    """
    parts: list[Reals] = []
    spans: list[tuple[int, int]] = []
    for tile in np.hsplit(atoms, atoms.shape[1] // LANES):
        used = np.flatnonzero(tile.any(axis=1))
        jumps = np.diff(used, prepend=used[:1])
        cut = 0
        if jumps.max(initial=0) > 1:
            cut = int(jumps.argmax())
        for samples in (used[:cut], used[cut:]):
            first = end = 0
            if len(samples):
                first = samples[0]
                end = samples[-1] + 1
            spans.append((first, end))
            parts.append(tile[first:end])
    return parts, spans


def _pooled(parts: Sequence[Reals] | Reals) -> tuple[Reals, NDArray[np.int32]]:
    """Lay the distinct parts end to end. Return that pool, and where in it each part lies."""
    known: dict[bytes, int] = {}
    places: list[int] = []
    size = 0
    for part in parts:
        place = known.setdefault(part.tobytes(), size)
        if place == size:  # The part is new.
            size += part.size
        places.append(place)
    pool = aligned((size,), parts[0].dtype)
    pool[:] = np.frombuffer(b"".join(known), pool.dtype)
    return pool, np.array(places, np.int32)


def make_work(dictionary: Dictionary, dtype: type[np.floating[Any]], max_atoms: int) -> Work:
    """Make the arrays for pursuits of up to `max_atoms` steps."""
    count = len(tables_for(dictionary, dtype).norms)
    length = dictionary.shape.length
    rows = (max_atoms + 1) | 1  # An odd number keeps the chunks from evicting each other from the cache.
    weights = aligned((count,), dtype)
    weights[:] = 1
    factor = Factor(
        shares=aligned((rows, max_atoms), dtype),
        earlier=np.zeros((rows, max_atoms), np.uint32),
        counts=np.zeros(rows, np.uint32),
        diagonal=np.zeros(rows, dtype),
    )
    return Work(
        segments=aligned((BATCH, length), dtype),
        products=aligned((BATCH, count), dtype),
        c=aligned((count,), dtype),
        n=aligned((count,), dtype),
        weights=weights,
        rows=aligned((count // CHUNK, rows, CHUNK), dtype),
        factor=factor,
        z=np.zeros(max_atoms),
        chosen=np.zeros(max_atoms + 1, np.int32),
    )
