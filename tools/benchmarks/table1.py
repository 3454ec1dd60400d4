"""Print Table 1 of the paper as computed here, beside the published values.

It is the sparsity ratio of lead 0 of three MIT-BIH records, as stored, at PRD 0.53, for each family's
basis and dictionary.
"""

from collections.abc import Iterator
from pathlib import Path

from streamcoder import approximate, build_dictionary
from tools.recordings import data_folder, load

RECORDS = ("117", "202", "231")
KINDS = {"basis": (range(3, 9), 1.0), "dictionary": (range(3, 8), 0.25)}
COLUMNS = [(record, kind) for record in RECORDS for kind in KINDS]
NOTABLE = 0.35

# From Černá and Rebollo-Neira, arXiv:1909.09890, in the order of COLUMNS.
PUBLISHED = {
    "CW2": (17.5, 26.5, 17.3, 24.5, 15.7, 23.0),
    "CW3": (17.4, 28.1, 15.9, 24.9, 15.6, 24.0),
    "CW4": (15.7, 24.8, 14.3, 22.5, 18.4, 21.9),
    "CDF97": (21.5, 30.3, 21.4, 28.4, 19.5, 27.5),
    "CDF97d": (17.2, 23.5, 17.3, 22.5, 15.8, 21.9),
    "CDF53": (22.4, 29.6, 23.6, 27.0, 20.2, 27.0),
    "Db3": (18.5, 23.7, 18.1, 22.7, 16.6, 22.7),
    "Db4": (19.0, 25.7, 19.1, 24.7, 17.7, 24.1),
    "Db5": (20.4, 26.1, 18.7, 24.2, 17.8, 24.1),
    "Sym3": (18.4, 23.8, 18.1, 22.7, 16.6, 22.7),
    "Sym4": (19.7, 27.5, 19.5, 25.8, 17.7, 25.1),
    "Sym5": (20.5, 28.3, 20.6, 28.5, 18.4, 25.4),
    "Short2": (8.2, 27.9, 8.7, 26.3, 8.1, 24.7),
    "Short3": (19.6, 31.8, 18.3, 27.6, 17.8, 27.3),
    "Short4": (9.5, 29.1, 10.1, 27.6, 9.1, 26.6),
    "Coif26": (17.7, 23.0, 17.7, 21.8, 16.3, 24.7),
    "Coif38": (19.5, 28.5, 19.7, 26.5, 17.8, 26.1),
}


def row(family: str, folder: Path) -> Iterator[float]:
    for record, kind in COLUMNS:
        levels, shift = KINDS[kind]
        dictionary = build_dictionary(family, levels=levels, shift=shift)
        yield approximate(load(folder / "mitdb" / record, 0).counts, dictionary, prd=0.53).sparsity_ratio


def main() -> None:
    print(f"Sparsity ratio here (and in the paper); * marks a difference of over {NOTABLE}.\n")
    print(" " * 8 + "".join(f"{f'{record} {kind} ':>16}" for record, kind in COLUMNS))
    for family, published in PUBLISHED.items():
        cells = (
            f"{here:.2f} ({paper:4.1f}){'*' if abs(here - paper) > NOTABLE else ' '}"
            for here, paper in zip(row(family, data_folder()), published, strict=True)
        )
        print(f"{family:8}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
