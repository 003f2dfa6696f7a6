"""RBL and RTL on cores and with gaps, against dense linear algebra on the whole problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.gram_schmidt import rows_beside
from jaxchem_kernels.multilinear import gaps
from jaxchem_kernels.multilinear.core import compressed, layout
from jaxchem_kernels.multilinear.descent import Goal
from jaxchem_kernels.multilinear.problem import Fit, orthonormal_signals, whole

beside = jax.jit(rows_beside)


def random_model(rng, shape, rank):
    bases = tuple(np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape)
    return jax.tree.map(jnp.asarray, tucker.Tucker(rng.normal(size=(rank,) * len(shape)), bases))


@given(st.integers(0, 1000), st.integers(0, 4), st.integers(-8, 8))
def test_rows_beside_a_basis_are_orthonormal_however_alike_in_float32(seed, likeness, power):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(30, 3)))[0].T
    own = rng.normal(size=30) + 10.0**-likeness * rng.normal(size=(4, 30))
    rows = 10.0**power * np.vstack([own + 10 * rng.normal(size=(4, 3)) @ basis, np.zeros(30)])
    found = np.asarray(beside(np.float32(rows), np.float32(basis)), float)
    both = np.vstack([basis, found])
    np.testing.assert_allclose(both @ both.T, np.diag([1] * 7 + [0]), atol=2e-5)
    assert np.linalg.norm(rows - rows @ both.T @ both) < 1e-5 * np.linalg.norm(rows)


@pytest.mark.parametrize("shape", [(40, 30), (30, 4, 20)])
def test_a_core_holds_all_of_a_sample_without_noise(shape):
    rng, widths = np.random.default_rng(0), (2,) * len(shape)
    calibrated, others = random_model(rng, shape, 2), tucker.compose(*random_model(rng, shape, 2))
    signals = orthonormal_signals(tucker.compose(*calibrated)[None], calibrated.bases)[0]

    @jax.jit
    def there_and_back(x):
        sample, shared = whole(x, signals), layout(signals, *[calibrated.bases] * 2, widths)
        core = compressed(shared, sample.rest(sample.products), sample.products, sample.size)
        identities = tuple(jnp.eye(size) for size in core.sample.x.shape)
        return core.expanded(tucker.Tucker(core.sample.x, identities))

    x = 3 * tucker.compose(*calibrated) + others
    model = there_and_back(x)
    assert model.core.shape == tuple(min(size, 6) for size in shape)
    np.testing.assert_allclose(tucker.compose(*model), x, atol=1e-12)


@pytest.mark.parametrize("shape", [(12, 10), (7, 6, 5)])
def test_with_gaps_the_minimum_and_its_variances_are_those_of_the_dense_problem(shape):
    rng, ranks = np.random.default_rng(1), jnp.full(len(shape), 2)
    model, seen = random_model(rng, shape, 2), jnp.asarray(1.0 * (rng.random(shape) > 0.25))
    signals = orthonormal_signals(jnp.asarray(rng.normal(size=(2, *shape))), None)[0]
    t, direct = jnp.array([1.0, 2.0]), jnp.asarray(rng.normal(size=(1, seen.size)))
    model = model._replace(core=20 * model.core)
    x = seen * (signals.combined(t) + tucker.compose(*model) + 0.01 * rng.normal(size=shape))
    first, unravel = jax.flatten_util.ravel_pytree((t, model))

    @jax.jit
    def residual(parameters):
        t, model = unravel(parameters)
        return (seen * (x - signals.combined(t) - tucker.compose(*model))).ravel()

    @jax.jit
    def solved(x):
        start = Fit(t + 0.5, model, jnp.zeros(()), jnp.asarray(False), jnp.eye(2))
        goal = Goal(wanted=jnp.asarray(True), cells=x.size, slight=1e-12)
        fit = gaps.descend(whole(x, signals), seen, start, ranks, goal, jnp.inf)[0]
        return fit, gaps.variances(whole(x, signals), seen, fit, jnp.eye(1, 2), direct)

    dense = scipy.optimize.least_squares(residual, first, jax.jit(jax.jacfwd(residual)), gtol=1e-12)
    fit, variance = solved(x)
    np.testing.assert_allclose(fit.coefficients, dense.x[:2], atol=1e-6)
    inverse = np.linalg.pinv(dense.jac, 1e-9)
    unabsorbed = (direct * seen.ravel()[None]) @ (np.eye(x.size) - dense.jac @ inverse)
    np.testing.assert_allclose(variance, np.sum(inverse[0] ** 2) + np.sum(unabsorbed**2), rtol=2e-3)
