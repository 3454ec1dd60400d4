import numpy as np
import pytest

from streamcoder import UsageError, build_dictionary
from streamcoder.sparse import FAMILIES, Column, default_shape, dictionary_for, parse_levels
from streamcoder.sparse.generators import generators


def test_example_1_of_the_paper():
    dictionary = build_dictionary("Short3", 33, range(2, 4), 0.25, cosines=0)
    assert dictionary.atoms.shape == (33, 97)
    assert dictionary.groups == [27, 27, 43]
    assert dictionary.columns[29] == Column(level=2, translation=-9, boundary=True, kind="wavelet")


def test_the_default_starts_with_orthonormal_cosines():
    atoms = build_dictionary().atoms
    assert atoms.shape == (500, 1165)
    np.testing.assert_allclose(atoms[:, 0], 500**-0.5)
    np.testing.assert_allclose(atoms[:, :10].T @ atoms[:, :10], np.eye(10), atol=1e-12)


def test_there_are_17_families():
    assert len(FAMILIES) == 17


@pytest.mark.parametrize("family", FAMILIES)
def test_atoms_have_unit_norm_and_inner_wavelets_no_mean(family):
    dictionary = build_dictionary(family)
    np.testing.assert_allclose(np.linalg.norm(dictionary.atoms, axis=0), 1)
    inner = [column.kind == "wavelet" and not column.boundary for column in dictionary.columns]
    assert any(inner)
    assert abs(dictionary.atoms[:, inner].sum(axis=0)).max() < 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_the_scaling_function_meets_its_refinement_equation(family):
    filters = FAMILIES[family]
    per_unit = 16
    scaling, _ = generators(filters, 4)
    taps = 2 * np.array(filters.scaling) / sum(filters.scaling)
    padded = np.pad(scaling, len(scaling))
    points = np.arange(len(scaling))
    refined = sum(tap * padded[len(scaling) + 2 * points - k * per_unit] for k, tap in enumerate(taps))
    np.testing.assert_allclose(refined, scaling, atol=1e-4)


def test_the_linear_spline_is_a_hat():
    scaling, _ = generators(FAMILIES["CW2"], 2)
    np.testing.assert_allclose(scaling, [0, 0.25, 0.5, 0.75, 1, 0.75, 0.5, 0.25, 0], atol=1e-15)


def test_inner_atoms_of_a_level_are_shifts_of_one_another():
    dictionary = build_dictionary()
    first, second = [m for m, c in enumerate(dictionary.columns) if c.level == 5 and not c.boundary][:2]
    assert np.array_equal(np.roll(dictionary.atoms[:, first], 4), dictionary.atoms[:, second])


def test_own_filters_give_what_the_name_gives():
    own = build_dictionary(([0.5, 1, 0.5], [1 / 12, -0.5, 10 / 12, -0.5, 1 / 12]))
    assert np.array_equal(own.atoms, build_dictionary("cw2").atoms)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"family": "Haar9"}, "unknown wavelet family 'Haar9'; choose from CW2"),
        ({"family": 3}, "a name, or a pair"),
        ({"family": ([1, 0, 0, 1], [1, -1])}, "multiplicity 1"),
        ({"family": ([1, -1], [1, -1])}, "must not sum to zero"),
        ({"family": ([1, np.nan], [1, -1])}, "finite taps"),
        ({"shift": 0}, "the shift must be"),
        ({"shift": -0.25}, "the shift must be"),
        ({"shift": 1 / 3}, "the shift must be"),
        ({"levels": [0, 1]}, "no inner functions"),
        ({"levels": []}, "no inner functions"),
        ({"levels": range(3, 9)}, "too few for level 8"),
        ({"levels": 3}, "a sequence of integers"),
        ({"length": 1}, "at least 2 samples"),
        ({"length": 500.5}, "must be integers"),
        ({"cosines": -1}, "cosines must be"),
    ],
)
def test_parameter_errors_name_their_cause(parameters, message):
    with pytest.raises(UsageError, match=message):
        build_dictionary(**parameters)


def test_levels_are_written_inclusively():
    assert parse_levels("3:7") == range(3, 8)
    with pytest.raises(UsageError, match="like 3:7"):
        parse_levels("3-7")


def test_the_defaults_at_360_hz_are_the_papers():
    assert dictionary_for(default_shape(360)) is build_dictionary()


@pytest.mark.parametrize("rate", [100, 128, 130.1, 250, 500, 1000, 2000, 4000])
def test_default_atoms_last_about_as_long_at_any_rate(rate):
    shape = default_shape(rate)
    assert shape.length / rate == pytest.approx(500 / 360, rel=0.05)
    finest_seconds = 2 ** (shape.resolution - shape.levels[-1]) / rate
    assert 0.5 < finest_seconds / (4 / 360) < 2
