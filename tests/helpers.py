"""Simulated data and checks that several test files share."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
from jaxchem_kernels import batching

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


def as_accelerator(samples=4):
    """A scope with the batching and the algorithms that every device but a CPU gets."""
    return batching.within(batching.Capacity(samples=samples))


def assert_portable(function, *arguments):
    """In float32, it lowers for GPU and TPU with exact products, no float64 and no callback.

    No loop holds a factorisation that CUDA would take one matrix at a time.
    """
    arguments = [np.asarray(a, np.float32) for a in arguments]
    with as_accelerator():
        traced = jax.jit(lambda *a: jax.tree.leaves(function(*a))).trace(*arguments)
        modules = [traced.lower(lowering_platforms=(p,)).compiler_ir() for p in ("cuda", "tpu")]
    for module in modules:
        text = module.operation.get_asm(large_elements_limit=8)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
        assert "callback" not in text
        assert _in_float64(text)[:3] == []
        assert _serial_in_loops(module) == []


def _in_float64(text):
    """A Python number enters as a float64 scalar, which is only handed on and converted."""
    lines = [line for line in text.splitlines() if "f64>" in line]
    handed_on = r"stablehlo\.(constant|convert|while)|return|func\.|call @|\^bb"
    return [line for line in lines if "xf64>" in line or not re.search(handed_on, line)]


def _serial_in_loops(module):
    """Each QR, and each SVD of a batch of matrices above 32 × 32, that a loop can reach."""
    functions = {one.sym_name.value: one for one in module.body if hasattr(one, "sym_name")}
    pending, seen, found = [(functions["main"], False)], set(), []
    while pending:
        step, looping = pending.pop()
        kind = step.operation.name
        if kind == "func.call" and (call := (step.callee.value, looping)) not in seen:
            seen.add(call)
            pending.append((functions[call[0]], looping))
        if kind == "stablehlo.custom_call" and looping:
            target, shape = step.call_target_name.value, step.operands[0].type.shape
            large = "gesvd" in target and max(shape[-2:]) > 32 and math.prod(shape[:-2]) > 1
            if large or re.search("geqrf|geqp3|orgqr|ormqr|Qr|Householder", target):
                found.append(f"{target} of {shape}")
        inner = (one for region in step.regions for block in region for one in block)
        pending += [(one, looping or kind == "stablehlo.while") for one in inner]
    return found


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
