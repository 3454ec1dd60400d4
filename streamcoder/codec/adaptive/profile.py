"""The adaptive profile's writer and reader."""

from functools import cached_property

from streamcoder.arrays import Counts
from streamcoder.codec.adaptive.layout import layout_for
from streamcoder.codec.adaptive.model import ContextModel, make_model
from streamcoder.codec.adaptive.reading import copy_segment, make_state, read_segments
from streamcoder.codec.adaptive.search import Search, make_search, write_segments
from streamcoder.codec.decoded import Decoded
from streamcoder.codec.fitting import borrow_fitter, lead_limits
from streamcoder.codec.header import Header
from streamcoder.codec.rangecoder import Coder


class Adaptive:
    """Codes the payloads from one restart point to the next, in one direction."""

    def __init__(self, header: Header, use_templates: bool = True) -> None:
        self._header = header
        self._use_templates = use_templates
        self.state = make_state(layout_for(header.shape, header.signal.rate), len(header.signal.leads))

    @cached_property
    def _search(self) -> Search:
        return make_search(self.state.layout, lead_limits(self._header), self._use_templates)

    @cached_property
    def _copy(self) -> ContextModel:
        return make_model(self.state.layout, len(self._header.signal.leads))

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with borrow_fitter(self._header.shape) as fitter:
            return write_segments(coder, self.state, self._search, fitter, counts, start, end, enough)

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        return read_segments(coder, self.state, decoded)

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        payloads = []
        for start in range(0, length, self._header.segment):
            part = min(self._header.segment, length - start)
            size = copy_segment(reader, writer, self.state, self._copy, part, start == 0)
            if not 0 < size <= len(writer.data):
                return None
            payloads.append(writer.data[:size].tobytes())
        return payloads
