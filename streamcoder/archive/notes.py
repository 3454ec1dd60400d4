"""The small JSON files that lie beside a stream's journal, and say what its archives do not."""

from pathlib import Path
from typing import TypeVar

import msgspec

from streamcoder.errors import DataError, reading, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.disk import make_private_folder
from streamcoder.formats.policy import OWN_FILE

Note = TypeVar("Note", bound=msgspec.Struct)


def read_note(path: Path, kind: type[Note]) -> Note | None:
    """None if there is no such file."""
    with reading(path):
        try:
            return msgspec.json.decode(path.read_bytes(), type=kind)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except msgspec.DecodeError as error:
            raise DataError(f"{path} is damaged ({error}); restore it, or remove it") from error


def write_note(path: Path, note: msgspec.Struct) -> None:
    """It returns once the note would survive a power cut."""
    with writing(path):
        make_private_folder(path.parent)
        with AtomicFile(path, OWN_FILE) as output:
            output.file.write(msgspec.json.encode(note) + b"\n")
