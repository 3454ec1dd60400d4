"""Section 6: the plain profile, which is the same in both versions."""

from .conventions import require, to_count
from .corrections import MAX_PAIRS, Corrections, check_multiple, compute_base
from .range_decoder import RangeDecoder, initial_weights


class Payload:
    """A reader of the few msgpack forms that a plain payload may hold. Any other is invalid."""

    def __init__(self, data):
        self.data = data
        self.at = 0

    def take(self, size):
        self.at += size
        require(self.at <= len(self.data), "the payload is cut short")
        return self.data[self.at - size : self.at]

    def big_endian(self, size, signed=False):
        return int.from_bytes(self.take(size), "big", signed=signed)

    def array_length(self):
        [form] = self.take(1)
        if 0x90 <= form <= 0x9F:  # fixarray
            return form - 0x90
        require(form == 0xDC, "not a fixarray or an array 16")
        return self.big_endian(2)

    def integer(self):
        [form] = self.take(1)
        if form <= 0x7F or form >= 0xE0:  # fixint
            if form <= 0x7F:
                return form
            return form - 256
        require(0xCC <= form <= 0xD3, "not an integer")  # uint 8 to 64, then int 8 to 64
        return self.big_endian(1 << (form & 3), signed=form >= 0xD0)

    def integers(self):
        return [self.integer() for _ in range(self.array_length())]

    def binary(self):
        [form] = self.take(1)
        require(0xC4 <= form <= 0xC6, "not a binary")  # bin 8 to 32
        return self.take(self.big_endian(1 << (form & 3)))


def decode_payload(header, data, sizes):
    """Each lead's counts, over segments of these sizes."""
    payload = Payload(data)
    leads = [[] for _ in header.leads]
    for n in sizes:
        require(payload.array_length() == len(leads), "wrong number of leads")
        for counts in leads:
            counts += decode_lead(payload, header.atoms, n)
    require(payload.at == len(data), "bytes after the last segment")
    return leads


def decode_lead(payload, table, n):
    require(payload.array_length() == 4, "a lead has four elements")
    step = payload.integer()
    atoms = payload.integers()
    multiples = payload.integers()
    coded = payload.binary()
    require(1 <= step <= 2**34, "bad step")
    require(len(atoms) == len(multiples) <= MAX_PAIRS, "bad number of atoms or multiples")
    pairs = []
    for m, multiple in zip(atoms, multiples, strict=True):
        require(0 <= m < len(table), "no such atom")
        check_multiple(multiple, step)
        pairs.append((table[m], multiple))

    zeros = [0] * n
    base = compute_base(zeros, pairs, step)
    if not coded:
        return [to_count(fine) for fine in base]
    corrections = Corrections()
    coder = RangeDecoder(coded, initial_weights(version=1))
    corrections.read_mode(coder)
    c = corrections.read(coder, n, zone=zeros)
    return corrections.apply(base, c, guide=zeros)
