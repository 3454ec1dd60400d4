"""A decoder of the streamcoder format, written from docs/format.md alone, to be read and ported.

It needs only the standard library and msgpack, and it prefers the page's names and order to speed.

    section   module          job
    1         conventions     integer arithmetic, and `require`
    2         values          msgpack values and their limits
    2.1-2.2   messages        bytes to checked messages, with the shorter header of 9.1
    2.3-2.4   stream          messages to samples and gaps; wire captures
    2.5       annotations     labels that ride on messages
    3         atom_table      the dictionary, as integers
    3.1, 4.2  tables          the normative tables, read as data, with the weights of 9.2
    4         range_decoder   bytes to bits and numbers
    5         corrections     the base, and the corrections to it
    6         plain           the plain profile
    7         adaptive        the adaptive profile, which is made of:
    7.1       layout            what follows from the header
    7.3-7.4   beats             the beats and zones, which all leads share
    7.5-7.6   prediction        a lead's templates, baseline, mix and tone
    7.7       cells             a lead's atoms
    8         archive         .ecgz files
    9                         what version 2 changes in the adaptive profile:
    9.3-9.4   version2          the beats and the atoms
    9.5       residual          the residual layer
    9.5       least_squares     its filters, and their fit
    9.6       sample            the code of one sample

Both entry points raise InvalidError if the header is unusable. Other damage becomes gaps.

    header, output = decode_archive(Path("record.ecgz").read_bytes())
    for piece in output:
        print(piece.start, piece.cause if isinstance(piece, Gap) else piece.leads)
"""

from .archive import archive_annotations, decode_archive, decode_other_channels
from .conventions import InvalidError
from .messages import Gap
from .stream import Samples, capture_annotations, decode_capture

__all__ = [
    "Gap",
    "InvalidError",
    "Samples",
    "archive_annotations",
    "capture_annotations",
    "decode_archive",
    "decode_capture",
    "decode_other_channels",
]
