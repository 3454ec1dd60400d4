"""Download the PhysioNet recordings that the figures were measured on and the monitor was trained on.

That is about 150 MB. --challenges adds all the training records of two challenges, several hundred MB.
Each database has its own licence and asks to be cited: see its page at https://physionet.org.
"""

import argparse
import sys
import urllib.request
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError

SERVER = "https://physionet.org/files"
ANNOTATED = "hea dat atr"
MITDB = """101 102 106 107 108 109 112 114 115 116 117 118 119 122 124
201 202 203 205 207 208 209 215 220 223 230 231"""
AFDB = """00735 03665 04015 04043 04048 04126 04746 04908 04936 05091 05121 05261 06426
06453 06995 07162 07859 07879 07910 08215 08219 08378 08405 08434 08455"""
SVDB = """800 802 804 806 808 810 812 821 823 825 827 829 841 843 845 847 849 851 853 855
857 859 861 863 865 867 869 871 873 875 877 879 881 883 885 887 889 891 893"""
QTDB = """sel301 sel306 sel308 sele0104 sele0107 sele0111 sele0114 sele0121 sele0124 sele0129
sele0136 sele0170 sele0210 sele0303 sele0406 sele0411 sele0603 sele0606 sele0609 sele0704"""
CPSC_FIRST_SET = "data_8_2 data_8_3 data_8_4 data_21_7 data_21_8 data_21_9"
LUDB_LEADS = "i ii iii avr avl avf v1 v2 v3 v4 v5 v6"

# The folder here, the folder there, the records, and the extensions of their files.
RECORDINGS = [
    ("mitdb", "mitdb/1.0.0", MITDB, ANNOTATED),
    ("svdb", "svdb/1.0.0", SVDB, ANNOTATED),
    ("qtdb", "qtdb/1.0.0", QTDB, ANNOTATED),
    ("cpsc2021", "cpsc2021/1.0.0/Training_set_I", CPSC_FIRST_SET, ANNOTATED),
    ("cpsc2021", "cpsc2021/1.0.0/Training_set_II", "data_101_6 data_101_8 data_101_9", ANNOTATED),
    ("nstdb", "nstdb/1.0.0", "118e00 118e06 118e12 118e24", ANNOTATED),
    ("vfdb", "vfdb/1.0.0", "418 421 422 423 425 426 427 602 605 609 611 615", ANNOTATED),
    ("cudb", "cudb/1.0.0", " ".join(f"cu{number:02}" for number in range(1, 36, 2)), ANNOTATED),
    ("afdb", "afdb/1.0.0", AFDB, "atr qrs"),
    ("ludb", "ludb/1.0.1/data", " ".join(map(str, range(1, 51))), f"hea dat {LUDB_LEADS}"),
    ("other", "svdb/1.0.0", "800", ANNOTATED),
    ("other", "ptbdb/1.0.0/patient001", "s0010_re", "hea dat xyz"),
    ("other", "ptb-xl/1.0.3/records100/00000", "00001_lr", "hea dat"),
    ("other", "ptb-xl/1.0.3/records500/00000", "00001_hr", "hea dat"),
    ("other", "cpsc2021/1.0.0/Training_set_II", "data_101_6", ANNOTATED),
]
# The folder here, the list of records with their labels, that list's columns, and where a record lies.
CHALLENGES = [
    ("alarms", "challenge-2015/1.0.0/training/ALARMS", "record,alarm,true", "{0}"),
    ("af2017", "challenge-2017/1.0.0/REFERENCE-v3.csv", "record,label", "training/{0:.3}/{0}"),
]


def wanted() -> dict[str, str]:
    """Each file's path here, and on the server."""
    return {
        f"{here}/{record}.{extension}": f"{there}/{record}.{extension}"
        for here, there, records, extensions in RECORDINGS
        for record in records.split()
        for extension in extensions.split()
    }


def download(folder: Path, server: str = SERVER, challenges: bool = False) -> int:
    """Fetch the files that `folder` lacks. Returns how many failed."""
    failures = _fetch(wanted(), folder, server)
    for here, listing, columns, place in CHALLENGES if challenges else ():
        there, _, name = listing.rpartition("/")
        if _fetch({f"{here}/{name}": listing}, folder, server):
            failures += 1
            continue
        rows = (folder / here / name).read_text().split()
        (folder / here / "labels.csv").write_text("\n".join([columns, *rows, ""]))
        files = [row.split(",")[0] + extension for row in rows for extension in (".hea", ".mat")]
        failures += _fetch(
            {f"{here}/{file}": f"{there}/{place.format(file)}" for file in files}, folder, server
        )
    return failures


def _fetch(files: dict[str, str], folder: Path, server: str) -> int:
    failures = 0
    for name, remote in files.items():
        if (path := folder / name).exists():
            continue
        try:
            with urllib.request.urlopen(f"{server}/{remote}", timeout=60) as response:
                content = response.read()
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{path.name}.part")
            draft.write_bytes(content)
            draft.replace(path)
            print(path)
        except (OSError, HTTPException) as error:
            print(f"cannot fetch {server}/{remote}: {error}", file=sys.stderr)
            failures += 1
            if isinstance(error, HTTPError):  # which holds the connection
                error.close()
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("data"))
    parser.add_argument("--server", default=SERVER, help="a mirror of %(default)s")
    parser.add_argument("--challenges", action="store_true", help="which the monitor's training needs too")
    arguments = parser.parse_args()
    if failed := download(arguments.folder, arguments.server, arguments.challenges):
        sys.exit(f"{failed} files failed; run this again to fetch only those")
