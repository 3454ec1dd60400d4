"""The tooling for numba kernels, and the only place that imports numba.

The inner loops are numba functions that release the GIL and cannot allocate.

    @kernel     a function that Python calls. A @brief_kernel keeps the GIL
    @routine    one that compiled code calls. Both return what their annotation says: numbers, or nothing
    @inline     one that is copied into its callers, and may return any type
    Struct      a dataclass of numbers, arrays and other Structs, passed as one pointer
    lanes.py    16 floats as one value

Arrays are contiguous, and slices have no step. There are no closures, exceptions or `:=`. Python may call a
routine that uses no lanes, and then runs it as Python. With NUMBA_DISABLE_JIT=1, a kernel is refused.

numba only translates each routine to LLVM's code. routines.py optimises that, building.py shares the routines
among processes and links the results, and cache.py keeps them. spans.py, structs.py and builtins.py give
kernels their arrays, Structs, `range`, `min` and `max`. Only internals.py goes beyond numba's public API.
"""

from streamcoder.kernels.building import core_count
from streamcoder.kernels.compiler import brief_kernel, inline, kernel, routine
from streamcoder.kernels.lanes import bit_length, call_back
from streamcoder.kernels.structs import Constant, Snapshot, Struct

__all__ = [
    "Constant",
    "Snapshot",
    "Struct",
    "bit_length",
    "brief_kernel",
    "call_back",
    "core_count",
    "inline",
    "kernel",
    "routine",
]
