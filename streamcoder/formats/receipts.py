"""Which files streamcoder could write again, and may therefore replace without --force.

A CSV that was decoded a minute ago looks just like the only copy of a recording. So each output of a stored
source leaves a receipt in the user's cache folder, with the size and time of the output and of its inputs.
While none of them has changed, the output can be made again. Without a receipt, nothing is assumed.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path

Fingerprints = dict[str, str]  # by absolute path
_PRESENT = "present"  # the fingerprint of a file that only has to exist


def write_receipt(output: Path, inputs: Sequence[Path]) -> None:
    """Note that `output`, as it is now, was made from `inputs`."""
    # A cache that cannot be written only makes a later run ask for --force.
    with contextlib.suppress(OSError):
        origins = [_fingerprints(inputs)]
        if inputs:
            origins += _origins(inputs[0])  # it can also be made from what its input was made from
        receipt = _receipt_of(output)
        receipt.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        receipt.write_text(json.dumps({"output": _fingerprint(output), "origins": origins}))


def can_be_made_again(output: Path) -> bool:
    return bool(_origins(output))


def _origins(output: Path) -> list[Fingerprints]:
    """Each set of files that `output` can still be made from."""
    try:
        receipt = json.loads(_receipt_of(output).read_text())
    except (OSError, ValueError):
        return []
    if receipt["output"] != _fingerprint(output):
        return []
    return [origin for origin in receipt["origins"] if _is_unchanged(origin)]


def _is_unchanged(origin: Fingerprints) -> bool:
    for name, fingerprint in origin.items():
        path = Path(name)
        if fingerprint == _PRESENT:
            is_same = path.is_file()
        else:
            is_same = _fingerprint(path) == fingerprint
        if not is_same:
            return False
    return True


def _fingerprints(inputs: Sequence[Path]) -> Fingerprints:
    fingerprints: Fingerprints = {}
    for path in inputs:
        if not path.is_dir():
            fingerprints[os.path.realpath(path)] = _fingerprint(path)
            continue
        # A journal's files are never rewritten, but the newest grows. Each holds the same while it is there.
        for file in path.glob("*.ecgz"):
            fingerprints[os.path.realpath(file)] = _PRESENT
    return fingerprints


def _fingerprint(path: Path) -> str:
    try:
        status = path.stat()
    except OSError:
        return "absent"
    return f"{status.st_size} {status.st_mtime_ns}"


def _receipt_of(output: Path) -> Path:
    import platformdirs

    name = hashlib.sha256(os.fsencode(os.path.realpath(output))).hexdigest()[:32]
    return platformdirs.user_cache_path("streamcoder") / "receipts" / name
