"""The table of sources."""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from streamcoder.errors import DataError
from streamcoder.formats.arrays import NpySource
from streamcoder.formats.options import Options
from streamcoder.formats.recording import reading
from streamcoder.formats.simulator import Simulator
from streamcoder.formats.wfdb_source import WfdbSource
from streamcoder.source import Source


def open_source(
    spec: str | os.PathLike[str],
    *,
    leads: Sequence[str | int] = (),
    rate: float | None = None,
    unit: str | None = None,
    format: str | None = None,
) -> Source:
    """The file or simulator that `spec` names."""
    options = Options(leads, rate, unit, format)
    if isinstance(spec, str) and spec.partition(":")[0] == "sim":
        return Simulator.from_spec(spec, options)
    path = Path(spec)
    with reading(path):
        if path.suffix == ".ecgz":
            return import_module("streamcoder.formats.archive").ArchiveSource(path, leads)
        if path.suffix == ".npy":
            return NpySource(path, options)
        header = path if path.suffix == ".hea" else Path(f"{path}.hea")
        if not header.is_file():
            raise DataError(f"there is no file or WFDB record {path}")
        return WfdbSource(header, options)
