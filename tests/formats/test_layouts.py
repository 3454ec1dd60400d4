"""ECG in random layouts is read right or refused, and never misread."""

import os
from datetime import datetime, timedelta

import numpy as np
import pytest

from streamcoder.errors import StreamcoderError
from tests.formats.helpers import read, simulated

SEEDS = int(os.environ.get("SEEDS", 125))
START = datetime(2024, 3, 14, 23, 59, 55)
ECG = {rate: simulated(30, rate) for rate in (130, 250, 360, 500)}


def lead_cells(values, style, mark):
    if style == "grouped":
        return [f"{value:,.0f}".replace(",", ".,".replace(mark, "")) for value in values]
    form = {"fixed": ".3f", "trimmed": "g", "exponent": ".4e", "whole": ".0f"}[style]
    return [format(value + 0.0, form).replace(".", mark) for value in values]


def time_cells(random, seconds, mark):
    """A title, and the cells."""
    match random.integers(6):
        case 0:
            return "time (s)", [f"{s:.6f}".replace(".", mark) for s in seconds]
        case 1:
            return "Time [ms]", [f"{s * 1000:.2f}".replace(".", mark) for s in seconds]
        case 2:
            return "timestamp", [f"{1.7e9 + s:.6f}".replace(".", mark) for s in seconds]
        case 3:
            return "unix_ms", [f"{1.7e12 + s * 1000:.0f}" for s in seconds]
    form = random.choice(["%Y-%m-%dT%H:%M:%S.%f", "%H:%M:%S.%f"])
    return "time", [format(START + timedelta(seconds=s), form) for s in seconds]


def random_text(seed):
    """A text, the options that it needs, its rate, and the samples that it holds."""
    random = np.random.default_rng(seed)
    rate, length, leads = (
        int(random.choice(list(ECG))),
        int(random.integers(1200, 3500)),
        random.integers(1, 3),
    )
    separator = random.choice([",", ",", ";", "\t", " ", "|"])
    style = random.choice(["fixed", "trimmed", "exponent", "whole", "whole", "grouped"])
    titled, timed, counted, flagged = random.random(4) < [0.65, 0.55, 0.3, 0.35]
    is_alone = leads == 1 and not (timed or counted or flagged)
    mark = random.choice([".", ","]) if separator != "," or is_alone else "."
    style = "whole" if style == "grouped" and separator == "," and not is_alone else style
    millivolts = ECG[rate][random.integers(300) :][:length, :leads]
    unit, values = "mV", np.round(millivolts + random.choice([0, 0, 1.5]), 3)
    if style in ("whole", "grouped"):
        unit, values = random.choice(["uV", ""]), np.rint(millivolts * random.choice([200, 1000]))
        values += random.choice([0, 512, 980, 2048])
    columns = [
        (name + f" ({unit})" * bool(unit), lead_cells(lead, style, mark))
        for name, lead in zip(["ecg", "II"], values.T, strict=False)
    ]
    rows = np.arange(length)
    if flagged:
        flags = rows // random.choice([400, 10**6]) % 2
        columns.insert(random.choice([0, len(columns)]), (random.choice(["lead_off", "sw"]), flags))
    if timed:
        seconds = rows / rate
        if burst := random.choice([0, 0, 5, 15, 73]):
            came = (rows // burst + 1) * burst / rate + random.exponential(0.002, length)[rows // burst]
            seconds = np.maximum.accumulate(came) + np.cumsum(random.exponential(1e-5, length)) % 1e-3
            seconds = np.maximum.accumulate(seconds)
        columns.insert(random.choice([0, 0, len(columns)]), time_cells(random, seconds, mark))
    if counted:
        columns.insert(random.choice([0, 0, len(columns)]), ("n", rows % random.choice([16, 256, 10**6])))
    heading, options = [], {}
    if not timed and random.random() < 0.5:
        heading.append(f"{random.choice(['', '# '])}Sampling rate: {rate} Hz")
    elif not timed or random.random() < 0.2:
        options["rate"] = rate
    if titled:
        heading.append(separator.join(title for title, _ in columns))
    elif unit:
        options["unit"] = str(unit)
    lines = [separator.join(map(str, row)) for row in zip(*(cells for _, cells in columns), strict=True)]
    for _ in range(random.choice([0, 0, 1, 3])):
        at = random.integers(10, length)
        lines[at:at] = heading
    return "\n".join(heading + lines), options, rate, values / (1000 if unit == "uV" else 1)


def test_a_random_layout_is_read_right_or_refused(tmp_path, caplog):
    refused, misread = [], []
    for seed in range(SEEDS):
        text, options, rate, expected = random_text(seed)
        (tmp_path / "a.txt").write_text(text)
        caplog.clear()
        try:
            signal, samples = read(tmp_path / "a.txt", **options)
        except StreamcoderError as error:
            refused.append((seed, str(error)))
            continue
        if "with a thousands mark; taking the first" in caplog.text and samples.max() < expected.max() / 100:
            samples *= 1000  # of unknown scale either way
        is_right = samples.shape == expected.shape and np.allclose(samples, expected)
        if not (is_right and signal.rate == pytest.approx(rate, rel=0.004)):
            misread.append(seed)
    assert misread == []
    assert len(refused) < SEEDS / 20, refused
