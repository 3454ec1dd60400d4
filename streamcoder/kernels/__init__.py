"""The tooling for numba kernels, and the only place that imports numba."""

from streamcoder.kernels.compiler import inline, kernel, routine
from streamcoder.kernels.structs import Struct

__all__ = ["Struct", "inline", "kernel", "routine"]
