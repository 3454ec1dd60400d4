"""The tooling for numba kernels, and the only place that imports numba."""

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
