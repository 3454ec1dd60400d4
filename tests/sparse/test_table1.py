import pytest

from streamcoder.sparse import FAMILIES
from tools.benchmarks.table1 import COLUMNS, PUBLISHED, row

# Where an independent implementation of the paper's algorithms differs from its table.
REFERENCE = {
    ("CW2", "231", "basis"): 15.97,
    ("CW4", "231", "basis"): 14.45,
    ("CDF97d", "117", "dictionary"): 23.75,
    ("CDF97d", "202", "dictionary"): 22.69,
    ("CDF53", "202", "dictionary"): 28.94,
    ("Db3", "117", "dictionary"): 24.01,
    ("Db3", "231", "basis"): 16.79,
    ("Sym3", "117", "dictionary"): 24.01,
    ("Sym3", "231", "basis"): 16.79,
    ("Sym4", "231", "basis"): 17.88,
    ("Sym5", "117", "basis"): 20.69,
    ("Short2", "117", "basis"): 8.00,
    ("Short2", "231", "basis"): 7.24,
    ("Short4", "202", "dictionary"): 26.31,
    ("Short4", "231", "basis"): 8.58,
    ("Short4", "231", "dictionary"): 26.03,
    ("Coif26", "231", "dictionary"): 21.34,
    ("Coif38", "117", "basis"): 19.69,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_cell_is_within_a_fifth_of_the_paper_or_the_reference(family, data):
    for column, here, paper in zip(COLUMNS, row(family, data), PUBLISHED[family], strict=True):
        assert here == pytest.approx(REFERENCE.get((family, *column), paper), abs=0.2), column
