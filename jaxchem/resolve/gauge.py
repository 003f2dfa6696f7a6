"""The order, scale and sign of components, which the data leave open."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import nnls
from jaxchem_kernels.algebra.lowrank import outside_span
from jaxchem_kernels.algebra.select import assign, independent_rows
from jaxchem_kernels.algebra.small import solve, solve_masked
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.algebra.tensor import khatri_rao, normal_equations, split
from jaxchem_kernels.products import einsum, length, matmul, ratio

from .constraints.rules import Rules


def adapt_start(
    data: Array, others: Sequence[Array], rules: Sequence[Rules], *, reorder: bool
) -> list[Array]:
    """Complete a start that lacks the first mode, in the order and scale that the rules expect."""
    if all(rule.expected() is None and rule.limits.members is None for rule in rules):
        return [jnp.ones(rules[0].layout.shape, data.dtype), *others]
    design = khatri_rao(others)
    first = solve(matmul(design, design.T), matmul(design, data.reshape(len(data), -1).T))
    factors = [first, *others]
    if reorder and data.ndim > 2:  # singular vectors say little of which component is which
        factors = _match_order(_unconstrained(data, factors), rules)
    elif reorder:
        factors = _match_rotation(_match_order(factors, rules), rules)
    return _match_scale(factors, rules)


def _unconstrained(data: Array, factors: list[Array]) -> list[Array]:
    """Enough plain sweeps to tell the components apart, and their signs set."""
    array = split(data)

    def sweep(_: int, factors: list[Array]) -> list[Array]:
        for mode, (gram, rhs) in enumerate(normal_equations(array, None, factors)):
            factors[mode] = solve(gram, rhs)
        return factors

    first, *others = lax.fori_loop(0, 100, sweep, factors)
    signs = [jnp.where(jnp.sum(factor, axis=1, keepdims=True) < 0, -1, 1) for factor in others]
    return [first * math.prod(signs), *(f * s for f, s in zip(others, signs, strict=True))]


def _match_rotation(factors: list[Array], rules: Sequence[Rules]) -> list[Array]:
    """Mix a matrix's components so that one with enough known values reproduces them."""
    for mode, rule in enumerate(rules):
        if (expected := rule.expected()) is None:
            continue
        k, given, values = len(expected), ~jnp.isnan(expected), jnp.nan_to_num(expected)
        gram, rhs = nnls.normal_equations(factors[mode], values.T, given.T.astype(values.dtype))
        mixing = solve_masked(gram, jnp.ones((k, k), bool), rhs[:, None])[:, 0].T
        enough = (jnp.sum(given, axis=1) >= k) & jnp.any(values != 0, axis=1)
        mixing = jnp.where(enough[:, None], mixing, jnp.eye(k, dtype=values.dtype))
        if rules[1 - mode].limits.nonnegative is not None:
            # The components that nothing is known of become single channels, which are surely
            # non-negative. As the purest samples, they would trap the first sweeps.
            unknown = ~jnp.any(given, axis=1) & jnp.any(enough)
            channels = factors[1 - mode].T
            rest = outside_span(channels, mixing * ~unknown[:, None])
            picked = channels[independent_rows(rest, jnp.ones_like(rest[:, 0]), k)]
            mixing = jnp.where(unknown[:, None], picked[jnp.cumsum(unknown) - 1], mixing)
        gram = matmul(mixing, mixing.T)
        mixed = {
            mode: matmul(mixing, factors[mode]),
            1 - mode: solve(gram, matmul(mixing, factors[1 - mode])),
        }
        factors = [jnp.where(jnp.any(undetermined(gram)), factors[m], mixed[m]) for m in (0, 1)]
    return factors


def _match_order(factors: Sequence[Array], rules: Sequence[Rules]) -> list[Array]:
    """Give each component the start that best agrees with what the constraints know of it."""
    scores = []
    for factor, rule in zip(factors, rules, strict=True):
        if (expected := rule.expected()) is None:
            continue
        given, values = (~jnp.isnan(expected)).astype(factor.dtype), jnp.nan_to_num(expected)
        inside = einsum("in,jn->ij", given, factor**2)
        size = jnp.sum(values**2, axis=1, keepdims=True)
        alike = ratio(einsum("in,jn->ij", values, factor) ** 2, size * inside)
        absent = 1 - ratio(inside, jnp.sum(factor**2, axis=1)[None])
        scores.append(jnp.max(given, axis=1, keepdims=True) * jnp.where(size > 0, alike, absent))
    if not scores:
        return list(factors)
    score = sum(scores[1:], scores[0])
    order = assign(score - jnp.mean(score, axis=1, keepdims=True))  # the indifferent choose last
    return [factor[order] for factor in factors]


def _match_scale(factors: Sequence[Array], rules: Sequence[Rules]) -> list[Array]:
    """Rescale a start to the units of known values and closure totals, and pin those values.

    A start in other units would meet them only by losing components in the first step.
    """
    factors = list(factors)
    for mode, rule in enumerate(rules):
        limits, factor, expected = rule.limits, factors[mode], rule.expected()
        if expected is None and limits.members is None:
            continue
        k = len(factor)
        gram, rhs = jnp.zeros((k, k), factor.dtype), jnp.zeros(k, factor.dtype)
        if expected is not None:
            values = jnp.nan_to_num(expected)
            gram += jnp.diag(jnp.sum(jnp.where(values != 0, factor**2, 0), axis=1))
            rhs += jnp.sum(values * factor, axis=1)
        if limits.members is not None and limits.totals is not None:
            terms = jnp.where(limits.members, factor[None], 0)
            gram += einsum("min,mjn->ij", terms, terms)
            rhs += einsum("min,mn->i", terms, limits.totals)
        scale, alone = solve(gram, rhs), ratio(rhs, jnp.sum(jnp.abs(gram), axis=1))
        scale = jnp.where(jnp.all((scale > 0) | (rhs == 0)), scale, alone)
        scale = jnp.where(scale > 0, scale, 1)[:, None]
        other = 0 if mode else 1
        factors[mode], factors[other] = factor * scale, factors[other] / scale
    return [
        f if r.limits.fixed is None else jnp.where(jnp.isnan(r.limits.fixed), f, r.limits.fixed)
        for f, r in zip(factors, rules, strict=True)
    ]


def standard_form(factors: Sequence[Array], rules: Sequence[Rules]) -> tuple[Array, ...]:
    """Largest component first, with unit length in all modes but the first.

    Where signs are open, a profile's sum is positive in every mode but the first open one.
    """
    sizes = [length(factor, axis=1, keepdims=True) for factor in factors]
    scales = [jnp.prod(jnp.stack(sizes[1:]), axis=0), *(ratio(1, size) for size in sizes[1:])]
    signed = [mode for mode, rule in enumerate(rules) if not rule.placed]
    for mode in signed[1:]:
        flip = jnp.where(jnp.sum(factors[mode], axis=1, keepdims=True) < 0, -1, 1)
        scales[mode], scales[signed[0]] = scales[mode] * flip, scales[signed[0]] * flip
    order = jnp.argsort(-jnp.prod(jnp.stack(sizes), axis=0)[:, 0])
    return tuple((factor * scale)[order] for factor, scale in zip(factors, scales, strict=True))
