"""Download the PhysioNet recordings that the published figures were measured on: about 70 MB.

Each database has its own licence and asks to be cited: see its page at https://physionet.org.
"""

import argparse
import sys
import urllib.request
from http.client import HTTPException
from pathlib import Path

SERVER = "https://physionet.org/files"
ANNOTATED = "hea dat atr"
MITDB = """101 102 106 107 108 109 112 114 115 116 117 118 119 122 124
201 202 203 205 207 208 209 215 220 223 230 231"""

# The folder here, the folder there, the records, and the extensions of their files.
RECORDINGS = [
    ("mitdb", "mitdb/1.0.0", MITDB, ANNOTATED),
    ("nstdb", "nstdb/1.0.0", "118e00 118e06 118e12 118e24", ANNOTATED),
    ("vfdb", "vfdb/1.0.0", "418 422 426", ANNOTATED),
    ("other", "svdb/1.0.0", "800", ANNOTATED),
    ("other", "ptbdb/1.0.0/patient001", "s0010_re", "hea dat xyz"),
    ("other", "ptb-xl/1.0.3/records100/00000", "00001_lr", "hea dat"),
    ("other", "ptb-xl/1.0.3/records500/00000", "00001_hr", "hea dat"),
    ("other", "cpsc2021/1.0.0/Training_set_II", "data_101_6", ANNOTATED),
]


def wanted() -> dict[str, str]:
    """Each file's path here, and on the server."""
    return {
        f"{here}/{record}.{extension}": f"{there}/{record}.{extension}"
        for here, there, records, extensions in RECORDINGS
        for record in records.split()
        for extension in extensions.split()
    }


def download(folder: Path, server: str = SERVER) -> int:
    """Fetch the files that `folder` lacks. Returns how many failed."""
    failures = 0
    for name, remote in wanted().items():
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
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("data"))
    parser.add_argument("--server", default=SERVER, help="a mirror of %(default)s")
    arguments = parser.parse_args()
    if failed := download(arguments.folder, arguments.server):
        sys.exit(f"{failed} files failed; run this again to fetch only those")
