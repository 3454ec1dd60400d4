"""The normative tables, read as data: the wavelet families (3.1) and the initial weights (4.2, 9.2)."""

import json
import re
from pathlib import Path

FOLDER = Path(__file__).parents[3] / "streamcoder"

FILTER = r"\s*((?:_over)?\([^)]*\))"
ROW = rf'"(\w+)": Filters\({FILTER},{FILTER}'


def quotient(text):
    numerator, _, denominator = text.partition("/")
    return float(numerator) / float(denominator or 1)


def taps(text):
    """The taps of `(a, b / c, ...)` or of `_over(d, a, b, ...)`."""
    numbers = [quotient(term) for term in re.findall(r"-?[\d.]+(?: / \d+)?", text)]
    if text.startswith("_over"):
        return tuple(number / numbers[0] for number in numbers[1:])
    return tuple(numbers)


def read_families():
    text = (FOLDER / "sparse/families.py").read_text(encoding="utf-8")
    return {name.lower(): (taps(h), taps(g)) for name, h, g in re.findall(ROW, text)}


FAMILIES = read_families()
PRIORS = json.loads((FOLDER / "codec/priors.json").read_text(encoding="utf-8"))
PRIORS2 = json.loads((FOLDER / "codec/priors2.json").read_text(encoding="utf-8"))
RATES2 = PRIORS2.pop("rates")
