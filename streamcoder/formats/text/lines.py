"""From bytes in any usual encoding to lines."""

import codecs
import io
import math
import string

MAX_LINE = 2**16  # characters

# A table of numbers has too few letters to tell code pages apart, so Windows-1252 stands for them all.
# Latin-1 is there for the five bytes that it lacks, so that any bytes have some reading.
_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # in which every digit has a zero byte
# charset-normalizer prefers the reading that looks most like prose. It counts the many points in rows like
# 0.0 against the right one, but not commas. So it is shown commas, which changes no text's encoding.
_AS_COMMAS = bytes.maketrans(string.punctuation.encode(), b"," * len(string.punctuation))

# What word processors and spreadsheets write in place of plain signs.
_PLAIN = {
    "\ufeff": "",  # byte-order mark
    "\x1a": "",  # DOS's end of file
    "\u2212": "-",  # minus sign
    "\u2013": "-",  # en dash
    "\xa0": " ",  # no-break space
    "\u202f": " ",  # narrow no-break space
    "\u3000": " ",  # ideographic space
    "\u2018": "'",  # curly quotes
    "\u2019": "'",
    "\u201c": '"',
    "\u201d": '"',
    "\u2028": "\n",  # line separator
    "\x85": "\n",  # next line
}
_FULL_WIDTH = {chr(wide): chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_TRANSLATION = str.maketrans(_PLAIN | _FULL_WIDTH)

GARBLED = "\ufffd"  # in place of a line that cannot be a row


def encoding_of(start: bytes) -> str:
    """Return the encoding of a text that begins with `start`, which should end with a whole character."""
    from charset_normalizer import from_bytes

    match = from_bytes(
        start.translate(_AS_COMMAS),
        cp_isolation=_NARROW + _WIDE if b"\0" in start else _NARROW,
        threshold=math.inf,  # No reading is too untidy to count.
        steps=2,  # Judge by the heading, where the letters are, and by one sample of the rows.
        chunk_size=256,
    ).best()
    assert match is not None  # Latin-1 reads anything.
    return match.encoding


def whole_characters(start: bytes) -> bytes:
    """Return the `start` of a text, which was cut off anywhere, up to where a character is sure to end.

    After two ASCII bytes at a multiple of four, that holds for UTF-8, UTF-16 and UTF-32 alike.
    """
    end = len(start) - len(start) % 4
    while end and not start[end - 2 : end].isascii():
        end -= 4
    return start[:end]


class LineSplitter:
    """Cut a stream of bytes at line ends of any kind, and turn typographic signs into plain ones.

    The first `skip` lines are dropped. An unfinished line of over `longest` characters becomes garbled.
    """

    def __init__(self, encoding: str, skip: int = 0, longest: int = MAX_LINE) -> None:
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._skip = skip
        self._longest = longest
        self.partial = ""  # the line that has not ended yet

    def text(self, data: bytes) -> str:
        """Return the lines that `data` completes, each ending in a newline. There may be extra empty ones."""
        text = self._decoder.decode(data)
        # The decoder holds back a last CR, in case an LF follows. A device that ends its lines in CR should
        # not have to wait for the next one. The extra empty line matters only while lines are counted.
        holds_carriage_return = self._decoder.getstate()[1] & 1
        if holds_carriage_return and not self._skip:
            text += "\n"
        if not text.isascii() or "\x1a" in text:
            text = text.translate(_TRANSLATION)

        text = self.partial + text
        end = text.rfind("\n") + 1
        self.partial = text[end:]
        if len(self.partial) > self._longest:
            self.partial = GARBLED
        text = text[:end]

        if self._skip:
            *skipped, text = text.split("\n", self._skip)
            self._skip -= len(skipped)
        return text

    def feed(self, data: bytes) -> list[str]:
        """Return the lines that `data` completes as a list, without the empty ones."""
        return list(filter(None, self.text(data).split("\n")))

    def finish(self) -> list[str]:
        """Return the last line of a text that has no final line end, as a list of one line or none."""
        partial = self.partial
        self.partial = ""
        if partial and not self._skip:
            return [partial]
        return []
