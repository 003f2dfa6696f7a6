"""The order, scale and sign of components, which the data leave open."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import einsum, length, matmul, ratio
from jaxchem_kernels.select import assign
from jaxchem_kernels.small import solve
from jaxchem_kernels.tensor import khatri_rao

from .rules import Rules


def adapt_start(
    data: Array, others: Sequence[Array], rules: Sequence[Rules], *, reorder: bool
) -> list[Array]:
    """Complete a start that lacks the first mode, in the order and scale that the rules expect."""
    if all(rule.expected() is None and rule.limits.members is None for rule in rules):
        return [jnp.ones(rules[0].layout.shape, data.dtype), *others]
    design = khatri_rao(others)
    first = solve(matmul(design, design.T), matmul(design, data.reshape(len(data), -1).T))
    factors = [first, *others]
    return _match_scale(_match_order(factors, rules) if reorder else factors, rules)


def _match_order(factors: Sequence[Array], rules: Sequence[Rules]) -> list[Array]:
    """Give each component the start that best agrees with what the constraints know of it."""
    scores = []
    for factor, rule in zip(factors, rules, strict=True):
        if (expected := rule.expected()) is None:
            continue
        known, values = (~jnp.isnan(expected)).astype(factor.dtype), jnp.nan_to_num(expected)
        inside = einsum("in,jn->ij", known, factor**2)
        size = jnp.sum(values**2, axis=1, keepdims=True)
        alike = ratio(einsum("in,jn->ij", values, factor) ** 2, size * inside)
        absent = 1 - ratio(inside, jnp.sum(factor**2, axis=1)[None])
        scores.append(jnp.max(known, axis=1, keepdims=True) * jnp.where(size > 0, alike, absent))
    if not scores:
        return list(factors)
    order = assign(sum(scores[1:], scores[0]))
    return [factor[order] for factor in factors]


def _match_scale(factors: Sequence[Array], rules: Sequence[Rules]) -> list[Array]:
    """Rescale a start to the units of known values and closure totals, and pin those values.

    A start in other units would meet them only by losing components in the first step.
    """
    factors = list(factors)
    for mode, rule in enumerate(rules):
        limits, factor = rule.limits, factors[mode]
        if limits.fixed is None and limits.members is None:
            continue
        k = len(factor)
        gram, rhs = jnp.zeros((k, k), factor.dtype), jnp.zeros(k, factor.dtype)
        if limits.fixed is not None:
            values = jnp.nan_to_num(limits.fixed)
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
