import jax
import jax.numpy as jnp
import numpy as np
from helpers import is_unimodal, mixture
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels import batching, lowrank
from jaxchem_kernels.unimodal import unimodal
from scipy.optimize import isotonic_regression

project = jax.jit(unimodal)


@given(st.lists(st.integers(-4, 6), min_size=9, max_size=9), st.integers(0, 99), st.booleans())
def test_unimodal_is_the_best_of_every_split(values, seed, nonnegative):
    y, w = np.array(values, float), np.random.default_rng(seed).uniform(0.2, 3, 9)
    fits = [
        np.r_[
            isotonic_regression(y[:i], weights=w[:i]).x if i else [],
            isotonic_regression(y[i:], weights=w[i:], increasing=False).x,
        ].clip(0 if nonnegative else None)
        for i in range(9)
    ]
    found = project(np.stack([y[::-1], y]), np.stack([w[::-1], w]), np.full(2, nonnegative))
    for fit in (np.asarray(found[0])[::-1], np.asarray(found[1])):
        assert is_unimodal(fit)
        np.testing.assert_allclose(
            w @ (fit - y) ** 2, min(w @ (f - y) ** 2 for f in fits), atol=1e-9
        )


def test_chunks_for_accelerators_give_the_same_answers(monkeypatch):
    x = np.random.default_rng(0).normal(size=(11, 3))
    monkeypatch.setattr(batching, "chunk_size", lambda: 4)
    total, doubled = batching.map_samples(lambda r: (jnp.sum(r), 2 * r), jnp.asarray(x))
    np.testing.assert_allclose(total, x.sum(axis=1))
    np.testing.assert_array_equal(doubled, 2 * x)


def test_vmap_takes_one_path_for_the_whole_batch():
    path = lambda x: batching.with_missing(lambda _, w: jnp.asarray(w is None), x, None)  # noqa: E731
    assert jax.vmap(path)(jnp.ones((2, 3))).all()
    assert not jax.vmap(path)(jnp.ones((2, 3)).at[1, 0].set(jnp.nan)).any()


def test_completion_recovers_hidden_cells_to_the_noise():
    data, C, S = mixture()
    hidden = np.random.default_rng(1).random(data.shape) < 0.15
    filled = np.asarray(lowrank.complete(jnp.where(hidden, jnp.nan, data)))
    np.testing.assert_array_equal(filled[~hidden], data[~hidden])
    assert np.std((filled - C @ S)[hidden]) < 2 * 0.003
