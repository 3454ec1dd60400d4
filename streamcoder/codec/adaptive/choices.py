"""The syntax of what a lead's prediction is made of: templates, mains hum, and the leads before."""

from streamcoder.codec.adaptive.model import HUM, HUM_SIZE, MUTED, REFERENCES, Model
from streamcoder.codec.rangecoder import NUMBER, Coder, bit_length, code_flag, code_signed
from streamcoder.codec.table import Ints
from streamcoder.codec.weights import offset
from streamcoder.jit import routine
from streamcoder.structs import Struct

MUTE, HUM_KIND, HUM_PART, MIX_CHANGE, MIX_WEIGHT = map(
    offset, ["muted", "hum", "hum_size", "mix_change", "mix_weight"]
)

MAX_MIX = 1024
MAX_HUM = 2**14


class Choices(Struct):
    mix: Ints  # the weights on the leads before, nearest first, in 64ths
    muted: int = 0  # do without the templates
    hum: int = 0  # none, 50 Hz or 60 Hz
    cosine: int = 0  # the hum's two parts, in multiples of the lead's last step
    sine: int = 0


@routine
def code_choices(coder: Coder, model: Model, lead: int, choices: Choices) -> bool:
    """False if they break a limit."""
    recall = model.leads[lead]
    choices.muted = code_flag(coder, model.weights, MUTE + recall[MUTED], choices.muted != 0)
    model.muted = recall[MUTED] = choices.muted
    return _code_hum(coder, model.weights, recall, choices) and _code_mix(coder, model, lead, choices.mix)


@routine
def _code_hum(coder: Coder, weights: Ints, recall: Ints, choices: Choices) -> bool:
    context = HUM_KIND + 2 * recall[HUM]
    if not code_flag(coder, weights, context, choices.hum > 0):
        choices.hum = recall[HUM] = 0
        return True
    choices.hum = recall[HUM] = 1 + code_flag(coder, weights, context + 1, choices.hum == 2)
    row = HUM_PART + (1 + min(bit_length(recall[HUM_SIZE]), 9)) * NUMBER
    choices.cosine = code_signed(coder, weights, HUM_PART, row, choices.cosine)
    choices.sine = code_signed(coder, weights, HUM_PART, row, choices.sine)
    recall[HUM_SIZE] = max(abs(choices.cosine), abs(choices.sine))
    return recall[HUM_SIZE] <= MAX_HUM


@routine
def _code_mix(coder: Coder, model: Model, lead: int, mix: Ints) -> bool:
    current, count = model.mix[lead], min(lead, REFERENCES)
    changed = False
    for i in range(count):
        changed |= mix[i] != current[i]
    if count and code_flag(coder, model.weights, MIX_CHANGE, changed):
        for i in range(count):
            row = MIX_WEIGHT + (1 + (current[i] != 0)) * NUMBER
            current[i] += code_signed(coder, model.weights, MIX_WEIGHT, row, mix[i] - current[i])
            if abs(current[i]) > MAX_MIX:
                return False
    for i in range(count):
        mix[i] = current[i]
    return True
