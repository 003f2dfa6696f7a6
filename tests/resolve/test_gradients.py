"""Derivatives of the resolutions and hard models, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient, mixture, peaks, with_gaps
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels.algebra import spectral

import jaxchem as jc

D, C, S = mixture()
NN, EXACT = jc.NonNegative(), {"tol": 1e-16, "max_iter": 20_000}
PH = np.linspace(2, 8, 30)
TITRATION = jc.AcidBase([4.0, 6.0], PH).profiles() @ S + (D - C @ S)


def resolved(data, *rules):
    fit = jc.mcr_als(data, 3, on_concentrations=[NN, *rules], **EXACT)
    return fit.concentrations, fit.spectra, fit.lack_of_fit


@pytest.mark.slow
def test_mcr_als_with_gaps_in_its_data_and_its_constraints_values():
    known = np.where((np.arange(30) % 5 == 0)[:, None], C + 1e-3, np.nan) * [[1, 1, np.nan]]
    assert_gradient(
        lambda data, known, total: resolved(data, jc.Known(known), jc.Closure(total)),
        with_gaps(D),
        known,
        C.sum(axis=1) + 0.01,
        step=1e-7,
    )


def test_mcr_als_with_a_projection_whose_scale_drifts():
    assert_gradient(lambda data: resolved(data, jc.Unimodal()), D, step=1e-7)


@pytest.mark.slow
def test_an_open_rotation_leaves_the_derivative_of_the_truncated_svd_in_every_mode():
    def fitted(scale):
        fit = jc.mcr_als(D * scale[None], spectra=S, on_concentrations=[], on_spectra=[])
        return (fit.concentrations @ fit.spectra)[10, 12:15]

    def truncated(scale):
        left, values, right = jnp.linalg.svd(D * scale[None], full_matrices=False)
        return ((left[:, :3] * values[None, :3]) @ right[:3])[10, 12:15]

    scales = np.random.default_rng(0).uniform(0.5, 2, (2, 40))
    expected = jax.jit(jax.vmap(jax.jacrev(truncated)))(scales)
    np.testing.assert_allclose(jax.jacfwd(fitted)(scales[0]), expected[0], atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(fitted)))(scales), expected, atol=1e-7)


def test_the_backward_pass_keeps_nothing_for_each_iteration():
    def kept(max_iter):
        options = {"tol": 0, "max_iter": max_iter}
        pull = jax.vjp(lambda data: jc.mcr_als(data, 3, **options).spectra, D)[1]
        return sum(np.size(leaf) for leaf in jax.tree.leaves(pull))

    assert D.size <= kept(5) == kept(5000) < 100 * D.size


def test_parafac():
    cube = np.einsum("ik,kj,kl->ijl", C[::3], S[:, ::4], peaks(6, [0.2, 0.5, 0.7], 0.3))
    cube += np.random.default_rng(0).normal(0, 0.003, cube.shape)
    assert_gradient(lambda cube: jc.parafac(cube, 3, **EXACT).factors, cube)


@pytest.mark.slow
def test_hard_model_in_its_data_conditions_and_a_parameter_that_is_held():
    def fitted(data, ph, pka):
        free = {"pka": jc.Free(within=[0, 1])}
        fit = jc.fit_hard_model(data, jc.AcidBase(pka, ph), free=free)
        return fit.model.pka, fit.spectra, fit.errors["pka"]

    assert_gradient(fitted, with_gaps(TITRATION), PH, np.array([4.0, 5.7]))


@pytest.mark.slow
def test_hard_model_as_a_constraint():
    def fitted(data):
        rule = jc.HardModel(jc.AcidBase([4.3, 5.8], PH))
        fit = jc.mcr_als(data, spectra=S, on_concentrations=rule, on_spectra=[], tol=1e-14)
        return fit.reports[0].model.pka

    assert_gradient(fitted, TITRATION)


@given(st.integers(0, 10_000), st.integers(2, 4))
def test_a_truncated_svd_has_a_derivative_where_the_other_values_tie(seed, rank):
    rng = np.random.default_rng(seed)
    matrix, change = np.zeros((6, 5)), rng.normal(size=(6, 5))
    matrix[:rank] = rng.normal(size=(rank, 5)) + 4 * np.eye(rank, 5)

    def truncated(matrix, svd=spectral.svd):
        left, values, right = svd(matrix)
        return (left[:, :2] * values[None, :2]) @ right[:2]

    ahead, behind = (truncated(matrix + h * change, np.linalg.svd) for h in (1e-7, -1e-7))
    found = jax.jvp(truncated, (matrix,), (change,))[1]
    np.testing.assert_allclose(found, (ahead - behind) / 2e-7, atol=1e-5)
