"""The syntax of a lead's prediction: templates, mains (powerline) interference, and the leads before.

docs/format.md specifies it in section 7.5. The weights on the leads before are sent only when they change.
"""

from streamcoder.arrays import Ints
from streamcoder.codec.adaptive.model import MAINS, MAINS_SIZE, MUTED, REFERENCES, ContextModel
from streamcoder.codec.rangecoder import NUMBER, Coder, code_flag, code_signed
from streamcoder.codec.weights import offset
from streamcoder.kernels import Struct, bit_length, routine

# Where the tables of weights begin.
MUTE = offset("muted")
MAINS_KIND = offset("hum")
MAINS_PART = offset("hum_size")
MIX_CHANGE = offset("mix_change")
MIX_WEIGHT = offset("mix_weight")

MAX_MIX = 1024  # in 64ths
MAX_MAINS = 2**14  # in multiples of the step


class Choices(Struct):
    """How one lead's segment is predicted."""

    mix: Ints  # REFERENCES: the weights on the leads before, nearest first, in 64ths
    muted: int = 0  # 1 to do without the templates
    mains: int = 0  # 0 for no tone, 1 for 50 Hz, 2 for 60 Hz
    cosine: int = 0  # the mains tone's two parts, in multiples of the lead's last step
    sine: int = 0


@routine
def code_choices(coder: Coder, model: ContextModel, lead: int, choices: Choices) -> bool:
    """Code a lead's choices, and enter them in the model. False if they break a limit."""
    lead_state = model.leads[lead]
    choices.muted = code_flag(coder, model.weights, MUTE + lead_state[MUTED], choices.muted != 0)
    model.muted = choices.muted
    lead_state[MUTED] = choices.muted
    if not _code_mains(coder, model.weights, lead_state, choices):
        return False
    return _code_mix(coder, model, lead, choices.mix)


@routine
def _code_mains(coder: Coder, weights: Ints, lead_state: Ints, choices: Choices) -> bool:
    """Code whether there is a tone, its frequency, and its two parts, whose odds follow the last size."""
    context = MAINS_KIND + 2 * lead_state[MAINS]
    if not code_flag(coder, weights, context, choices.mains > 0):
        choices.mains = 0
        lead_state[MAINS] = 0
        return True
    choices.mains = 1 + code_flag(coder, weights, context + 1, choices.mains == 2)
    lead_state[MAINS] = choices.mains
    row = MAINS_PART + (1 + min(bit_length(lead_state[MAINS_SIZE]), 9)) * NUMBER
    choices.cosine = code_signed(coder, weights, (MAINS_PART, row), choices.cosine)
    choices.sine = code_signed(coder, weights, (MAINS_PART, row), choices.sine)
    lead_state[MAINS_SIZE] = max(abs(choices.cosine), abs(choices.sine))
    return lead_state[MAINS_SIZE] <= MAX_MAINS


@routine
def _code_mix(coder: Coder, model: ContextModel, lead: int, mix: Ints) -> bool:
    """Code whether the weights change, and if so by how much each does. The first lead has none."""
    current = model.mix[lead]
    count = min(lead, REFERENCES)
    changed = False
    for i in range(count):
        changed |= mix[i] != current[i]
    if count and code_flag(coder, model.weights, MIX_CHANGE, changed):
        for i in range(count):
            row = MIX_WEIGHT + (1 + (current[i] != 0)) * NUMBER
            current[i] += code_signed(coder, model.weights, (MIX_WEIGHT, row), mix[i] - current[i])
            if abs(current[i]) > MAX_MIX:
                return False
    for i in range(count):
        mix[i] = current[i]
    return True
