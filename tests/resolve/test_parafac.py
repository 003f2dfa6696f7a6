import jax
import numpy as np
import pytest
import tensorly.decomposition
import tlviz
from helpers import assert_portable, is_unimodal, names, peaks
from tensorly.cp_tensor import CPTensor

import jaxchem as jc

NN = [jc.NonNegative()]
rng = np.random.default_rng(0)
TRUE = [
    rng.uniform(0.2, 1, (10, 3)) * [3, 2, 1],
    peaks(20, [0.3, 0.5, 0.7], 0.12).T,
    peaks(14, [0.6, 0.2, 0.4], 0.15).T,
]
CUBE = np.einsum("ir,jr,kr->ijk", *TRUE) + rng.normal(0, 0.005, (10, 20, 14))
START = [rng.random(factor.shape) for factor in TRUE]


def model(factors):
    return CPTensor((None, [np.asarray(factor) for factor in factors])).to_tensor()


def test_recovers_the_truth_in_a_fixed_order_scale_and_sign():
    for data in (CUBE, -1e9 * CUBE):
        fit = jc.parafac(data, 3)
        assert fit.status == 0
        for found, true in zip(fit.factors[1:], TRUE[1:], strict=True):
            np.testing.assert_allclose(found, true / np.linalg.norm(true, axis=0), atol=0.01)
        left = np.linalg.norm(data - model(fit.factors)) / np.linalg.norm(data)
        np.testing.assert_allclose(
            [fit.lack_of_fit, fit.explained], [100 * left, 100 - 100 * left**2]
        )
    for leverage, factor in zip(fit.leverages, fit.factors, strict=True):
        np.testing.assert_allclose(leverage, np.diag(factor @ np.linalg.pinv(factor)))


def test_textbook_sweeps_on_five_modes_are_tensorlys():
    data = np.random.default_rng(1).random((4, 3, 5, 2, 6))
    start = [np.random.default_rng(size).random((size, 2)) for size in data.shape]
    fit = jc.parafac(data, 2, factors=start, tol=0, accelerate=False, max_iter=6)
    peer = tensorly.decomposition.parafac(data, 2, 6, CPTensor((None, start)), tol=0)
    np.testing.assert_allclose(model(fit.factors), peer.to_tensor(), atol=1e-10)
    left = np.linalg.norm(data - peer.to_tensor()) / np.linalg.norm(data)
    np.testing.assert_allclose(fit.lack_of_fit, 100 * left, rtol=1e-10)


def test_starts_are_counted_and_follow_the_key():
    first, again, other = (jc.parafac(CUBE, 3, constraints=NN, starts=5, key=k) for k in (1, 1, 2))
    assert first.agreeing_starts >= 3 and first.status == 0
    jax.tree.map(np.testing.assert_array_equal, first, again)
    np.testing.assert_allclose(other.factors[1], first.factors[1], atol=1e-3)
    stopped = jc.parafac(CUBE, 3, constraints=NN, starts=5, max_iter=2)
    assert stopped.agreeing_starts == 1 and names(stopped.status) == ["MAX_ITER"]


def test_with_a_third_missing_the_loss_never_rises():
    gaps = np.where(np.random.default_rng(2).random(CUBE.shape) < 0.3, np.nan, CUBE)
    path = [jc.parafac(gaps, 3, constraints=NN, factors=START, max_iter=n) for n in range(1, 120)]
    assert (np.diff([fit.lack_of_fit for fit in path]) < 1e-10).all()
    np.testing.assert_allclose(model(path[-1].factors), model(TRUE), atol=0.02)


def test_constraints_by_mode_with_weights_and_known_profiles_in_float32():
    known = np.full((10, 3), np.nan)
    known[0] = TRUE[0][0, ::-1]
    spoiled, weights = CUBE.astype(np.float32), np.ones(CUBE.shape)
    spoiled[2, 3:8], weights[2, 3:8] = 50, 0
    rules = {0: [jc.Known(known)], 1: [*NN, jc.Unimodal(), jc.Normalized("max")], -1: NN}
    fit = jc.parafac(spoiled, 3, constraints=rules, weights=weights, factors={1: TRUE[1][:, ::-1]})
    assert fit.status == 0 and fit.factors[0].dtype == np.float32
    assert all(is_unimodal(profile, 1e-5) for profile in np.asarray(fit.factors[1]).T)
    np.testing.assert_allclose(fit.factors[1].max(axis=0), 1, rtol=1e-5)
    np.testing.assert_allclose(fit.factors[0], TRUE[0][:, ::-1], atol=0.05)


def test_a_tensor_with_no_best_model_is_degenerate():
    a, b = np.eye(2)
    data = sum(np.einsum("i,j,k", *v) for v in [(a, a, b), (a, b, a), (b, a, a)])
    start = [np.random.default_rng(mode).normal(size=(2, 2)) for mode in range(3)]
    assert names(jc.parafac(data, 2, factors=start).status) == ["DEGENERATE"]


def test_diagnostics_find_three_components():
    choice = jc.choose_components(CUBE, 4)
    assert choice.components == 3 and choice.core_consistency[2] > 99
    assert jc.split_half(CUBE, 3).min() > 0.999
    unlike = CUBE.copy()
    unlike[::2] = np.roll(CUBE[::2], 3, axis=1)
    assert jc.split_half(unlike, 3).max() < 0.9


@pytest.mark.parametrize("components", [2, 3, 4])
def test_core_consistency_agrees_with_tlviz(components):
    fit = jc.parafac(CUBE, components)
    expected = tlviz.model_evaluation.core_consistency(
        (None, list(map(np.array, fit.factors))), CUBE
    )
    np.testing.assert_allclose(jc.core_consistency(CUBE, fit), expected, rtol=1e-6)


def test_measured_amino_acids_fit_as_in_tensorly(measured):
    X = measured("amino-eem")["X"]
    fit = jc.parafac(X, 3, constraints=NN)
    peer = tensorly.decomposition.non_negative_parafac_hals(X, 3, 300, tol=1e-10).to_tensor()
    assert fit.status == 0 and fit.explained == pytest.approx(99.94, abs=0.005)
    np.testing.assert_allclose(model(fit.factors), peer, atol=1e-3 * X.max())


def test_measured_fluorophores_with_scatter_masked(measured):
    data = measured("dorrit-eem")
    emission = (data["emission_nm"] >= 250) & (data["emission_nm"] <= 480)
    samples, excitation = data["include_sample"], data["include_excitation"]
    mask = jc.preprocess.MaskScatter(
        data["emission_nm"][emission], data["excitation_nm"][excitation], rayleigh=15
    )
    fit = jc.parafac(
        mask(data["X"][np.ix_(samples, emission, excitation)]), 4, constraints=NN, starts=3
    )
    r = np.corrcoef(data["Y"][samples].T, fit.factors[0].T)[:4, 4:]
    assert (
        fit.status == 0 and sorted(r.argmax(axis=1)) == [0, 1, 2, 3] and r.max(axis=1).min() >= 0.96
    )


def test_measured_four_way_kinetics(measured):
    data = measured("kinetic-4way")
    fit = jc.parafac(data["X"][~data["outlier"]], 2, constraints=NN)
    assert fit.status == 0 and fit.explained == pytest.approx(99.78, abs=0.005)


def test_lowers_for_accelerators():
    assert_portable(
        lambda x: jc.core_consistency(x, jc.parafac(x, 3, constraints=NN, starts=2)), CUBE
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": CUBE[0, 0]}, "two or more modes"),
        ({"components": 141}, "more than the data allow"),
        ({"constraints": {3: NN}}, "there is no mode 3"),
        ({"factors": START[:2]}, "2 arrays for 3 modes"),
        ({"factors": {1: START[0]}}, r"factors\[1\] must be \(size, components\) = \(20, 3\)"),
        ({"factors": START[0]}, "one array a mode"),
        ({"starts": 0}, "at least 1"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.parafac(**{"data": CUBE, "components": 3, **arguments})
