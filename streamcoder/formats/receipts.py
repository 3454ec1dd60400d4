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


def write_receipt(output: Path, inputs: Sequence[Path]) -> None:
    """Note that `output`, as it is now, was made from `inputs`."""
    # A cache that cannot be written only makes a later run ask for --force.
    with contextlib.suppress(OSError):
        origins = [{os.path.realpath(path): _fingerprint(path) for path in inputs}]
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
    return all(_fingerprint(Path(name)) == fingerprint for name, fingerprint in origin.items())


def _fingerprint(path: Path) -> str:
    try:
        if path.is_dir():
            # A journal grows all the time, and holds all that it did while its oldest file is there.
            return min(path.glob("*.ecgz"), default=path).name
        status = path.stat()
    except OSError:
        return "absent"
    return f"{status.st_size} {status.st_mtime_ns}"


def _receipt_of(output: Path) -> Path:
    import platformdirs

    name = hashlib.sha256(os.fsencode(os.path.realpath(output))).hexdigest()[:32]
    return platformdirs.user_cache_path("streamcoder") / "receipts" / name
