"""Output as a WFDB record: a header, and a signal file in format 16 or, where that is too narrow, 32."""

import logging
import re
import textwrap
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import numpy as np

from streamcoder.block import MISSING
from streamcoder.errors import UsageError
from streamcoder.formats.atomic import AtomicFile, commit_together
from streamcoder.formats.receipts import can_be_made_again
from streamcoder.formats.scale import MAX_COUNT
from streamcoder.formats.sink import SpoolingSink, ascii_text
from streamcoder.formats.wfdb.annotations import (
    ANNOTATOR,
    MAX_AUX,
    REFERENCE,
    annotation_file,
    annotation_paths,
    aux_of,
    is_annotation_file,
)
from streamcoder.signal import UNKNOWN_DATE, Lead

_MAX_LINE = 255  # characters, with the line feed

log = logging.getLogger(__name__)


def check_record_name(path: Path) -> None:
    """Raise unless WFDB's tools can open a header of this name."""
    if not re.fullmatch(r"[-\w]+\.hea", path.name, re.ASCII):
        raise UsageError(f"{path.name!r} is no WFDB name; use only letters, digits, _ and - before .hea")


class WfdbSink(SpoolingSink):
    """Keeps integers, gains and baselines. Gaps are WFDB's invalid samples."""

    keeps_annotations = keeps_comments = True

    def _commit(self) -> None:
        leads = self.signal.leads
        peaks = [max(-low, high) for low, high in self._ranges()]
        factors = list(map(self._factor, leads, peaks))
        bits = 16 if np.multiply(peaks, factors).max() < 2**15 else 32
        data = self._create(self._path.with_suffix(".dat"))
        firsts, sums = None, np.zeros(len(leads), np.int64)
        for counts in self._spooled():
            stored = np.where(counts == MISSING, -(2 ** (bits - 1)), counts * factors)
            firsts = stored[0] if firsts is None else firsts
            sums = (sums + stored.sum(axis=0)) % 2**16
            data.file.write(stored.astype(f"<i{bits // 8}").tobytes())
        assert firsts is not None
        lines, checksums = [self._record_line()], sums.astype(np.int16)
        for lead, factor, first, checksum in zip(leads, factors, firsts, checksums, strict=True):
            storage = f"{self._path.stem}.dat {bits} {_scale(lead, factor)} {bits} 0"
            lines.append(f"{storage} {first} {checksum} 0 {ascii_text(lead.name)}")
        header = self._create(self._path)
        header.file.write("".join(line[: _MAX_LINE - 1].rstrip() + "\n" for line in lines).encode())
        header.file.write(self._comments().encode(errors="replace"))
        annotation_files = self._annotation_files()
        strays = self._stray_annotation_files([file.target.suffix for file in annotation_files])
        commit_together([data, *annotation_files, header])
        for path in strays:
            path.unlink()

    def _comments(self) -> str:
        filters = [(index, lead.prefiltering) for index, lead in enumerate(self.signal.leads)]
        texts = [
            *self.signal.comments,
            *(f"prefiltering of signal {i}: {text}" for i, text in filters if text),
        ]
        # A line break in one would begin a line that is no comment.
        lines = (line for text in texts for line in textwrap.wrap(" ".join(text.splitlines()), _MAX_LINE - 3))
        return "".join(f"# {line}\n" for line in lines)

    def _annotation_files(self) -> list[AtomicFile]:
        """One for each annotator."""
        by_annotator = defaultdict(list)
        for one in self._annotations:
            by_annotator[one.annotator if ANNOTATOR.fullmatch(one.annotator) else REFERENCE].append(one)
        files = {self._path.with_suffix(f".{name}"): own for name, own in by_annotator.items()}
        if stretches := sum(one.length > 0 for one in self._annotations):
            self._left_out.append(f"the length of {stretches:,} annotation(s)")
        if long := sum(len(aux_of(one)) > MAX_AUX for one in self._annotations if one.text or one.label[1:]):
            self._left_out.append(f"the end of {long:,} long text(s)")
        outputs = [self._create(path) for path in files]
        for output, own in zip(outputs, files.values(), strict=True):
            output.file.write(annotation_file(own, self._first))
        return outputs

    def _stray_annotation_files(self, written: list[str]) -> list[Path]:
        """Those of an earlier record of this name, which every reader would take for the new one's."""
        beside = annotation_paths(self._path, [self._path, self._path.with_suffix(".dat")])
        strays = [path for path in beside if path.suffix not in written and is_annotation_file(path)]
        outdated = list(filter(can_be_made_again, strays))
        for path in strays:
            if path in outdated:
                continue
            if not self._policy.force:
                raise UsageError(
                    f"{path} would pass for the new record's annotations; "
                    "choose another name, or add --force to leave it there"
                )
            log.warning("%s was there before, and may not fit the new record", path)
        return outdated

    def _factor(self, lead: Lead, peak: int) -> int:
        """What to multiply a lead's counts by, so that its baseline is whole, as WFDB demands."""
        limit = max(1, min(256, MAX_COUNT // max(peak, 1)))
        baseline = Fraction(lead.baseline if lead.gain else 0).limit_denominator(limit)
        if lead.gain and (shift := abs(baseline - lead.baseline)) > 0.01:
            log.warning("%s: the baseline of %s moves by %.2f counts", self.target, lead.name, shift)
        return baseline.denominator

    def _record_line(self) -> str:
        rate = np.format_float_positional(self.signal.rate, trim="-")
        line = f"{self._path.stem} {len(self.signal.leads)} {rate} {self._length}"
        if start := self._start_time:
            line += f" {start:%H:%M:%S}" + f".{start.microsecond:06}".rstrip("0").rstrip(".")
            if start.date() != UNKNOWN_DATE:
                line += f" {start:%d/%m}/{start.year:04}"
        return line


def _scale(lead: Lead, factor: int) -> str:
    if lead.gain is None:
        return "1(0)/adu"
    unit = re.sub(r"[^\w^?%/-]", "_", ascii_text(lead.unit)) or "NU"
    return f"{float(lead.gain * factor)!r}({round(lead.baseline * factor)})/{unit}"
