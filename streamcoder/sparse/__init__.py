"""The paper: wavelet families, dictionaries, pursuit and the signal model. It knows no ECG units or bits.

D. Černá and L. Rebollo-Neira, "Construction of wavelet dictionaries for ECG modelling", arXiv:1909.09890.
"""

from streamcoder.sparse.dictionary import Column, Dictionary, build_dictionary, dictionary_for
from streamcoder.sparse.families import FAMILIES, Filters
from streamcoder.sparse.model import Approximation, approximate
from streamcoder.sparse.pursuit import Found, Pursuit
from streamcoder.sparse.shape import Family, Shape, default_shape, make_shape, parse_levels

__all__ = [
    "FAMILIES", "Approximation", "Column", "Dictionary", "Family", "Filters", "Found", "Pursuit", "Shape",
    "approximate", "build_dictionary", "default_shape", "dictionary_for", "make_shape", "parse_levels",
]  # fmt: skip
