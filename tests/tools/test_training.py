import numpy as np
import pytest

from streamcoder.monitor.classifier import NETWORKS, trained_classifiers
from tools.training.augmentation import variant
from tools.training.lessons import Examples, study
from tools.training.network import Recipe, fit
from tools.training.records import fold_of, read_record


def test_the_monitors_kernel_gives_what_a_network_was_taught():
    """The class needs a feature far from zero, and the pitch of a waveform, from the one usable lead."""
    random, count, points = np.random.default_rng(0), 2000, 32
    high, quick, lead = random.integers(2, size=(3, count))
    values = random.normal(size=(count, 2, 2 + points))
    values[np.arange(count), lead, 0] += 50 + 8 * high
    phases = np.outer(0.3 + 0.9 * quick, np.arange(points)) + random.uniform(0, 7, (count, 1))
    values[np.arange(count), lead, 2:] = np.sin(phases)
    usable, classes = np.eye(2, dtype=bool)[lead], 2 * high + quick
    examples = Examples(
        np.arange(count), values.astype("f2"), usable, np.eye(4, dtype=bool)[classes], np.ones(count)
    )
    recipe = Recipe(20, 8, 300, 0.01, 0.1, 64, points, [(8, 16), (6, 16)])
    network = fit(Examples(*(part[200:] for part in examples)), recipe)
    for row in range(200):
        assert np.argmax(network.log_odds(values[row], usable[row])) == classes[row]


@pytest.mark.parametrize("name", ["mitdb/119", "cudb/cu07", "ludb/8"])
def test_the_same_seed_gives_the_same_lessons(data, name):
    record = read_record(name)
    for seed in range(4):
        one, other = (
            study(variant(record, np.random.default_rng(seed)), trained_classifiers()) for _ in "ab"
        )
        assert {"qrs", "waves"} <= one.keys() <= set(NETWORKS)
        assert all(np.array_equal(one[network].values, other[network].values) for network in one)


def test_no_patient_is_in_two_folds(data):
    assert fold_of("mitdb/201") == fold_of("mitdb/202") != fold_of("mitdb/203")
    assert fold_of("nstdb/118e06") == fold_of("mitdb/118")


def test_a_whole_record_of_the_alarm_challenge_is_cut_to_its_ecg_before_the_alarm(
    data, tmp_path, monkeypatch
):
    expected = read_record("alarms/a103l").block
    (tmp_path / "alarms").mkdir()
    (tmp_path / "mitdb").symlink_to(data / "mitdb")
    for path in [*(data / "other").glob("a103l.*"), data / "alarms/labels.csv"]:
        (tmp_path / "alarms" / path.name).symlink_to(path)
    monkeypatch.setenv("STREAMCODER_DATA", str(tmp_path))
    assert np.array_equal(read_record("alarms/a103l").block.counts, expected.counts)
