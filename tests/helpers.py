"""Simulated data and checks that several test files share."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxchem as jc


def peaks(points, centres, width):
    x = np.linspace(0, 1, points)
    return np.exp(-0.5 * ((x[None] - np.array(centres)[:, None]) / width) ** 2)


def mixture(seed=0, noise=0.003):
    """An elution of three overlapping compounds, 30 × 40, with its true factors."""
    rng = np.random.default_rng(seed)
    C, S = peaks(30, [0.3, 0.5, 0.7], 0.08).T, peaks(40, [0.2, 0.5, 0.8], 0.1)
    return C @ S + noise * rng.normal(size=(30, 40)), C, S


def is_unimodal(profile, tol=1e-9):
    steps, top = np.diff(profile), np.argmax(profile)
    return (steps[:top] >= -tol).all() and (steps[top:] <= tol).all()


def names(status):
    return [jc.Status(int(code)).name for code in np.ravel(status)]


def assert_portable(function, *arguments):
    """In float32, it lowers for GPU and TPU with exact products, no float64 and no callback."""
    arguments = [np.asarray(a, np.float32) for a in arguments]
    flat = jax.jit(lambda *a: jax.tree.leaves(function(*a)))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(flat, platforms=[platform])(*arguments).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
        assert "callback" not in text
        if platform == "cuda":  # JAX's own SVD for the TPU holds float64 constants
            assert re.findall(r".*tensor<(?:\d+x)+f64>.*", text)[:3] == []


def with_gaps(data, share=0.05):
    return np.where(np.random.default_rng(5).random(np.shape(data)) < share, np.nan, data)


def assert_gradient(function, *arguments, step=1e-5, within=1e-4):
    """For each argument, reverse mode matches a central difference. Returns the vjp."""
    rng = np.random.default_rng(1)

    def flat(*arguments):
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(function(*arguments))])

    value, pull = jax.vjp(flat, *arguments)
    weights = rng.normal(size=value.shape)
    for i, (x, gradient) in enumerate(zip(arguments, pull(weights), strict=True)):
        assert np.isfinite(gradient).all() and not np.any(np.asarray(gradient)[np.isnan(x)])
        change = step * rng.normal(size=np.shape(x)) * (x != 0)
        ahead, behind = (
            flat(*arguments[:i], x + c, *arguments[i + 1 :]) for c in (change, -change)
        )
        expected = weights @ np.asarray(ahead - behind) / 2
        # A random direction may lie nearly across the gradient, so its norm sets the scale.
        assert abs(np.sum(gradient * change) - expected) < within * step * np.linalg.norm(
            gradient
        ), i
    return pull
