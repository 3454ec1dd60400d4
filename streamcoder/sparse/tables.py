"""What the pursuit computes once for a dictionary, and the arrays that one thread works in."""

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
FIRST, END, PLACE = range(3)


class Tables(Struct):
    """The dictionary as the kernels read it, padded with zero atoms to whole chunks.

    The constant atom, if there is one, is always chosen first. So `gram` and `tiles` hold the atoms with
    their means removed, and `means` their products with the constant atom.
    """

    gram: Reals  # its distinct chunks: most are zeros or shifts of others, and the rest stay in the cache
    gram_places: NDArray[np.int32]  # atom x chunk: where that part of its row lies in `gram`
    norms: Reals  # its diagonal
    means: Floats
    tiles: Reals  # for each LANES atoms, sample by sample, the rows of D in which any is not zero
    tile_spans: NDArray[np.uint32]  # tiles x 2 x (FIRST sample, END, PLACE in `tiles`)
    centred: bool
    dependent: float  # an atom with less squared norm outside the chosen ones is rounding error


class Work(Struct):
    """One pursuit's state. The names are those of docs/method.md."""

    segments: Reals  # BATCH x length, means removed
    products: Reals  # BATCH x M, the first products
    c: Reals  # each atom's product with the residual
    n: Reals  # each atom's squared norm outside the span of the chosen atoms
    weights: Reals  # on each atom's gain, in selection
    rows: Reals  # the rows b, as chunk x step x CHUNK so that a chunk's rows lie together
    factor: Reals  # factor[k, i] = b_i[p_k]: the Cholesky factor of the chosen atoms' Gram matrix
    z: Floats  # the segment in the orthonormal basis of the chosen atoms
    chosen: NDArray[np.int32]
    projected: int = 0  # how many of the chosen atoms c and n account for: all, or all but one


@per_dictionary
def tables_for(dictionary: Dictionary, dtype: type[np.floating[Any]]) -> Tables:
    """The tables of a dictionary, shared by all threads."""
    length, count = dictionary.atoms.shape
    atoms = np.zeros((length, -(-count // CHUNK) * CHUNK))
    atoms[:, :count] = dictionary.atoms
    centred = dictionary.shape.cosines > 0
    means = atoms.sum(axis=0) / np.sqrt(length) * centred
    centred_atoms = atoms - means / np.sqrt(length)
    gram = (centred_atoms.T @ centred_atoms).astype(dtype)
    gram[abs(gram) < np.finfo(dtype).eps / 64] = 0
    chunks, places = _pooled(gram.reshape(-1, CHUNK))

    # A segment without its mean has the same products with the atoms as they are, which keep their zeros.
    tiles, spans = [], []
    for tile in np.hsplit(atoms.astype(dtype), len(means) // LANES):
        used = np.flatnonzero(tile.any(axis=1))
        # Where one level ends and the next begins, a tile has both ends of the segment.
        holes = np.diff(used, prepend=used[:1])
        for part in np.split(used, [holes.argmax() if holes.max(initial=0) > 1 else 0]):
            spans.append((part[0], part[-1] + 1) if len(part) else (0, 0))
            tiles.append(tile[slice(*spans[-1])])
    distinct_tiles, tile_places = _pooled(tiles)
    return Tables(
        gram=chunks,
        gram_places=places.reshape(len(gram), -1),
        norms=gram.diagonal().copy(),
        means=means,
        tiles=distinct_tiles,
        tile_spans=np.column_stack([spans, tile_places]).astype(np.uint32).reshape(-1, 2, 3),
        centred=centred,
        dependent=1e-5 if dtype is np.float32 else 1e-10,
    )


def _pooled(parts: Sequence[Reals] | Reals) -> tuple[Reals, NDArray[np.int32]]:
    """The distinct parts end to end, and where each part lies in that."""
    known: dict[bytes, int] = {}
    places, size = [], 0
    for part in parts:
        places.append(known.setdefault(part.tobytes(), size))
        size += part.size * (places[-1] == size)
    pool = aligned((size,), parts[0].dtype)
    pool[:] = np.frombuffer(b"".join(known), pool.dtype)
    return pool, np.array(places, np.int32)


def make_work(dictionary: Dictionary, dtype: type[np.floating[Any]], max_atoms: int) -> Work:
    """Arrays for pursuits of up to `max_atoms` steps."""
    count, length = len(tables_for(dictionary, dtype).norms), dictionary.shape.length
    weights = aligned((count,), dtype)
    weights[:] = 1
    return Work(
        segments=aligned((BATCH, length), dtype),
        products=aligned((BATCH, count), dtype),
        c=aligned((count,), dtype),
        n=aligned((count,), dtype),
        weights=weights,
        rows=aligned((count // CHUNK, (max_atoms + 1) | 1, CHUNK), dtype),  # odd, against cache aliasing
        factor=aligned((max_atoms, max_atoms), dtype),
        z=np.zeros(max_atoms),
        chosen=np.zeros(max_atoms + 1, np.int32),
    )
