"""model"""

import numpy as np
import pytest
from matplotlib.image import imread

from streamcoder import approximate, build_dictionary


def test_json_holds_what_approximate_gives_for_the_first_chosen_lead(cli, real_ecg):
    np.save("a.npy", np.column_stack([real_ecg[:5100] + 500, real_ecg[:5100]]))
    result = cli("model a.npy --rate 360 --lead 1 --lead 0 --json --prd 0.7 --family cdf53 --levels 4:7")
    expected = approximate(real_ecg[:5100], build_dictionary("CDF53", levels=range(4, 8)), 0.7)
    for key in ("sparsity_ratio", "prd", "local_sparsity", "local_prd"):
        assert result.json[key] == pytest.approx(getattr(expected, key))
    assert "last 100 samples" in result.err


def test_segments_with_missing_samples_are_left_out(cli, real_ecg):
    np.save("a.npy", np.where(np.arange(2000) == 700, np.nan, real_ecg[:2000]))
    result = cli("model a.npy --rate 360 --json")
    assert result.json["starts"] == [0, 1000, 1500]
    assert "lack samples" in result.err


def test_a_missed_target_is_said(cli, real_ecg):
    np.save("a.npy", real_ecg[:3000])
    result = cli("model a.npy --rate 360 --levels 3:4 --shift 1")
    assert "was missed" in result.err
    assert "sparsity ratio" in result.out


@pytest.mark.parametrize("length", [500, 20000])
def test_the_plot_is_drawn_whatever_the_name(cli, real_ecg, length):
    np.save("心电$_$.npy", real_ecg[:length])
    cli("model 心电$_$.npy --rate 360 --plot figure.png")
    assert imread("figure.png")[..., :3].std() > 0.05
