"""Annotation files in the MIT format of annot(5). The wfdb package is slow to import, and not atomic.

`entries` has the bytes of the format, and `files` finds a record's annotation files. `reading` and `writing`
convert between a file's entries and Annotations.
"""

from streamcoder.formats.wfdb.annotations.entries import MAX_AUX, NOTE
from streamcoder.formats.wfdb.annotations.files import (
    ANNOTATOR,
    REFERENCE,
    annotation_paths,
    holds_annotations,
    is_annotation_file,
)
from streamcoder.formats.wfdb.annotations.reading import read_annotations
from streamcoder.formats.wfdb.annotations.writing import annotation_file, aux_of

__all__ = [
    "ANNOTATOR",
    "MAX_AUX",
    "NOTE",
    "REFERENCE",
    "annotation_file",
    "annotation_paths",
    "aux_of",
    "holds_annotations",
    "is_annotation_file",
    "read_annotations",
]
