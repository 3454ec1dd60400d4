"""The tooling for numba kernels, and the only place that imports numba."""

from streamcoder.kernels.compiler import inline, kernel, routine
from streamcoder.kernels.lanes import bit_length
from streamcoder.kernels.structs import Struct

__all__ = ["Struct", "bit_length", "inline", "kernel", "routine"]
