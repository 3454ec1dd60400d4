"""Sections 7 and 9: the outline of the adaptive profile. The parts are in the modules it imports."""

from .beats import Rhythm
from .cells import BINS, AtomReader
from .corrections import RESIDUAL, Corrections, compute_base
from .prediction import Predictor
from .range_decoder import RangeDecoder, initial_weights
from .residual import Residual
from .version2 import AtomReader2, Rhythm2

MUTED_ZONE = 24
MUTED_MATURITY = 4


class State:
    """All that carries on from one restart point to the next (7.2)."""

    def __init__(self, header, layout):
        self.weights = initial_weights(header.version)
        if header.version == 1:
            self.rhythm = Rhythm(layout)
        else:
            self.rhythm = Rhythm2(layout)
        self.leads = []
        for _ in header.leads:
            self.leads.append(LeadState(header, layout, self.rhythm, leads_before=self.leads))

    def decode_payload(self, payload, sizes):
        """Each lead's counts, over segments of these sizes."""
        coder = RangeDecoder(payload, self.weights)
        leads = [[] for _ in self.leads]
        for n in sizes:
            for counts, out in zip(leads, self.decode_segment(coder, n), strict=True):
                counts += out
        return leads

    def decode_segment(self, coder, n):
        predictors = [lead.predictor for lead in self.leads]
        self.rhythm.read_beats(coder, n, predictors)
        zones = self.rhythm.map_zones()

        outs = []
        innovation = []
        near_before = [0] * BINS
        for lead in self.leads:
            out, its_news = lead.decode(coder, n, zones, innovation, near_before)
            outs.append(out)
            innovation.append(its_news)
            near_before = lead.atoms.near

        self.rhythm.teach(n, predictors)
        self.rhythm.move_on(n)
        for predictor in predictors:
            predictor.move_on(n)
        return outs


class LeadState:
    def __init__(self, header, layout, rhythm, leads_before):
        self.N = layout.N
        self.predictor = Predictor(layout, rhythm, len(leads_before))
        self.corrections = Corrections()
        if header.version == 1:
            self.atoms = AtomReader(layout.cells)
            self.residual = None
        else:
            self.atoms = AtomReader2(layout.cells)
            others = [lead.predictor for lead in reversed(leads_before)]
            self.residual = Residual(header.rate, rhythm, self.predictor, others)

    def decode(self, coder, n, zones, innovation, near_before):
        """The lead's counts and its innovation, given the innovation of the leads before it."""
        predictor = self.predictor
        corrections = self.corrections
        predictor.read_choices(coder)
        if predictor.is_muted:
            zone = [MUTED_ZONE] * self.N
            maturity = [MUTED_MATURITY] * self.N
        else:
            zone, maturity = zones

        own = predictor.own(n)
        mixed = predictor.mixed(n, innovation)
        tone = predictor.tone(n, self.atoms.step)  # the step before this segment's atoms change it
        prediction = [own[t] + mixed[t] + tone[t] for t in range(n)]

        pairs = self.atoms.read(coder, zone, maturity, predictor.is_muted, near_before)
        base = compute_base(prediction, pairs, self.atoms.step)
        corrections.read_mode(coder)
        if self.residual and corrections.last_mode == RESIDUAL:
            out = self.residual.decode(coder, base, tone, zone, corrections.last_unit)
        else:
            c = corrections.read(coder, n, zone)
            out = corrections.apply(base, c, guide=innovation[-1] if innovation else [0] * n)

        for t in range(n):
            predictor.history[t] = 16 * out[t] - tone[t]
        return out, [16 * out[t] - own[t] for t in range(n)]
