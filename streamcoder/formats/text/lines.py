"""From bytes in any usual encoding to lines."""

import codecs
import io

MAX_LINE = 2**16  # characters

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {"\ufeff": "", "\x1a": "", "\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u3000": " "}
_PLAIN |= {"\u2019": "'", "\u2018": "'", "\u201c": '"', "\u201d": '"', "\u2028": "\n", "\x85": "\n"}
_PLAIN |= {chr(wide): chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_TRANSLATION = str.maketrans(_PLAIN)


def encoding_of(head: bytes) -> str:
    """The encoding of a text that starts with `head`. Every legacy code page passes for Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) >= 8 and zeros.count(0) > 0.8 * len(zeros) and head.count(0) < 0.6 * len(head):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


class LineSplitter:
    """Cuts bytes at line ends of any kind, less the first `skip` lines. `partial` has not ended yet."""

    def __init__(self, encoding: str, skip: int = 0, longest: int = MAX_LINE) -> None:
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
        self._skip, self._longest = skip, longest
        self.partial = ""

    def text(self, data: bytes) -> str:
        """The lines that `data` completes, each ending in a newline."""
        text = self._decoder.decode(data)
        if self._decoder.getstate()[1] & 1:  # a device that ends lines in CR need not wait for the next
            text += "\n" * (not self._skip)
        if not text.isascii() or "\x1a" in text:
            text = text.translate(_TRANSLATION)
        text = self.partial + text
        end = text.rfind("\n") + 1
        text, self.partial = text[:end], text[end:] if len(text) - end <= self._longest else "\ufffd"
        if self._skip:
            *skipped, text = text.split("\n", self._skip)
            self._skip -= len(skipped)
        return text

    def feed(self, data: bytes) -> list[str]:
        """The same as a list, without the empty ones."""
        return list(filter(None, self.text(data).split("\n")))

    def finish(self) -> list[str]:
        """The last line of a text without a final line end."""
        partial, self.partial = self.partial, ""
        return [partial] if partial and not self._skip else []
