import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcoder import UsageError, approximate, build_dictionary, read
from tools.recordings import load

TIE = 1e-3  # float32 may take either of two atoms whose gains are this close


def gains_by_definition(atoms, chosen, signal, method):
    """What each atom would gain after those `chosen`, and the residual's norm."""
    basis, _ = np.linalg.qr(atoms[:, chosen])
    residual = signal - basis @ (basis.T @ signal)
    outside = ((atoms - basis @ (basis.T @ atoms)) ** 2).sum(axis=0)
    gains = (residual @ atoms) ** 2 / (np.maximum(outside, 1e-12) if method == "oomp" else 1)
    return np.where(outside > 1e-5, gains, 0), np.linalg.norm(residual)


@given(
    family=st.sampled_from(["CDF97", "CW2", "Db4", "Short3"]),
    shift=st.sampled_from([1, 0.5, 0.25]),
    length=st.sampled_from([97, 128, 250]),
    method=st.sampled_from(["oomp", "omp"]),
    start=st.integers(0, 100_000),
    prd=st.floats(0.4, 3),
)
def test_the_kernel_follows_the_definition(real_ecg, family, shift, length, method, start, prd):
    dictionary = build_dictionary(family, length, range(3, 6), shift, cosines=4)
    segments = real_ecg[start : start + 5 * length].astype(float).reshape(5, length)
    model = approximate(segments.ravel(), dictionary, prd, method=method)
    for i, (signal, chosen) in enumerate(zip(segments, model.indices, strict=True)):
        tolerance = np.linalg.norm(signal) * prd / 100
        assert chosen[0] == 0
        for step in range(1, min(len(chosen), 25)):
            gains, error = gains_by_definition(dictionary.atoms, chosen[:step], signal, method)
            assert error > tolerance * (1 - TIE), "it should have stopped"
            assert gains[chosen[step]] >= gains.max() * (1 - TIE)
        fitted = dictionary.atoms[:, chosen] @ np.linalg.lstsq(dictionary.atoms[:, chosen], signal, None)[0]
        approximation = dictionary.atoms[:, chosen] @ model.coefficients[i]
        np.testing.assert_allclose(approximation, model.reconstruction.reshape(5, -1)[i], atol=1e-6)
        assert np.linalg.norm(approximation - fitted) < 0.1 * tolerance
        assert np.linalg.norm(approximation - signal) <= tolerance * (1 + 1e-9) or i in model.missed


def test_record_231_starts_as_the_reference_does(data):
    model = approximate(load(data / "mitdb/231", 0).counts[:500], build_dictionary())
    assert (len(model.indices[0]), model.indices[0][:5].tolist()) == (18, [0, 269, 40, 160, 471])


def test_the_measures_are_the_papers(real_ecg):
    model = approximate(real_ecg[:20_250], build_dictionary())
    segments = real_ecg[:20_000].reshape(-1, 500).astype(float)
    errors = segments - model.reconstruction.reshape(-1, 500)
    counts = np.array([len(indices) for indices in model.indices])
    assert model.prd == pytest.approx(100 * np.linalg.norm(errors) / np.linalg.norm(segments))
    assert model.sparsity_ratio == 20_000 / counts.sum()
    assert np.array_equal(model.local_sparsity, 500 / counts)
    local = 100 * np.linalg.norm(errors, axis=1) / np.linalg.norm(segments, axis=1)
    np.testing.assert_allclose(model.local_prd, local)
    assert local.max() <= 0.53
    assert not len(model.missed)


def test_omp_needs_more_atoms(real_ecg):
    oomp, omp = (approximate(real_ecg, build_dictionary(), method=method) for method in ("oomp", "omp"))
    assert omp.sparsity_ratio < 0.95 * oomp.sparsity_ratio


def test_workers_do_not_change_the_result(real_ecg):
    one, three = (approximate(real_ecg, build_dictionary(), workers=workers) for workers in (1, 3))
    assert np.array_equal(one.reconstruction, three.reconstruction)


def test_a_dictionary_that_does_not_span_its_space_says_what_it_missed():
    dictionary = build_dictionary("Sym4", 300, range(3, 8), 0.5)
    noise = np.random.default_rng(0).normal(size=300)
    model = approximate(np.concatenate([np.ones(300), noise]), dictionary, prd=0.7)
    assert model.missed.tolist() == [1]
    assert len(model.indices[1]) <= np.linalg.matrix_rank(dictionary.atoms, tol=1e-9)
    assert 0.7 < model.local_prd[1] < 100


def test_a_centred_signal_reaches_a_target_below_its_noise(real_ecg):
    model = approximate(real_ecg[:5000] - 1024, build_dictionary(), prd=1)
    assert model.local_prd.max() <= 1


@pytest.mark.parametrize("method", ["oomp", "omp"])
def test_a_target_out_of_reach_gives_a_sound_fit(method):
    dictionary = build_dictionary()
    signal = read("sim:?seconds=14").counts[:5000, 0]
    easy, hard = (approximate(signal, dictionary, prd, method=method) for prd in (3, 1e-3))
    assert len(hard.missed) == 10
    assert (hard.local_prd < easy.local_prd).all()
    synthesis = [dictionary.atoms[:, i] @ c for i, c in zip(hard.indices, hard.coefficients, strict=True)]
    np.testing.assert_allclose(np.concatenate(synthesis), hard.reconstruction, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_does_not_matter(real_ecg, scale):
    plain, scaled = (approximate(real_ecg[:5000] * factor, build_dictionary()) for factor in (1, scale))
    assert np.array_equal(np.concatenate(plain.indices), np.concatenate(scaled.indices))


def test_a_silent_signal_is_one_atom_without_error():
    model = approximate(np.zeros(1000), build_dictionary())
    assert (model.prd, model.sparsity_ratio, model.reconstruction.any()) == (0, 500, False)


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (np.ones(499), {}, "fewer than one segment"),
        (np.ones((500, 2)), {}, "one lead"),
        (["a"] * 500, {}, "one lead of numbers"),
        (np.full(500, np.nan), {}, "NaN"),
        (np.ones(500), {"prd": 0}, "positive percentage"),
        (np.ones(500), {"workers": 0}, "at least 1"),
        (np.ones(500), {"method": "mp"}, "'oomp' or 'omp'"),
    ],
)
def test_bad_arguments_name_their_cause(signal, options, message):
    with pytest.raises(UsageError, match=message):
        approximate(signal, build_dictionary(), **options)
