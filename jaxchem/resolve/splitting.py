"""Penalties inside alternating least squares, by ADMM.

Each penalty keeps a copy z of its factor's relative profiles p, and its slope y there:

    p = argmin  ½ ‖residual‖² / σ² + Σ y · (p − z) + ½ ρ ‖p − z‖²    within the linear constraints
    z = prox(p + y / ρ, 1 / ρ)
    y = y + ρ (p − z)

So a penalty only changes the normal equations, and the constraints still hold exactly.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.algebra.nnls import nnls_gram
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, ratio, unit

from .constraints.rules import Rules

_PASSES = 5  # in each sweep; with fewer the copies lag behind the extrapolation
_LEAST_PULL = 0.03  # the least ρ; with less, the copies of collinear components hardly move


class Copies(NamedTuple):
    """(penalties, components, points) each. They are zero before the first sweep."""

    profiles: Array
    slopes: Array


class Scale(NamedTuple):
    """Of the data."""

    weight: Array  # of the average cell
    squares: Array  # Σ weight · data²


def scale_of(data: Array, weights: Array | None) -> Scale:
    if weights is None:
        return Scale(jnp.ones((), data.dtype), jnp.sum(data**2))
    return Scale(jnp.mean(weights), jnp.sum(weights * data**2))


def blank(rules: Rules) -> Copies | None:
    zeros = jnp.zeros((len(rules.penalties), *rules.layout.shape), rules.layout.dtype)
    return Copies(zeros, zeros) if rules.penalties else None


class Equations(NamedTuple):
    """The normal equations of one mode."""

    gram: Array
    rhs: Array
    plain: tuple[Array, Array]  # the two without the penalties
    unsettled: Array | float  # how far the copies still move, as a share of the data's squares


def normal_equations(
    arrays: tuple[tensor.Split, tensor.Split | None],
    factors: list[Array],
    rules: Sequence[Rules],
    copies: list[Copies | None],
    scale: Scale,
) -> Iterator[Equations]:
    """As `tensor.normal_equations`, with the penalties of all modes. It advances the `copies`."""
    for mode, plain in enumerate(tensor.normal_equations(*arrays, factors)):
        if not any(copies):
            yield Equations(*plain, plain, 0.0)
            continue
        equations, copies[mode] = _penalised(*plain, mode, factors, rules[mode], copies, scale)
        yield equations


def _penalised(
    gram: Array,
    rhs: Array,
    mode: int,
    factors: Sequence[Array],
    rules: Rules,
    copies: Sequence[Copies | None],
    scale: Scale,
) -> tuple[Equations, Copies | None]:
    own, plain = copies[mode], (gram, rhs)
    others = [factor for index, factor in enumerate(factors) if index != mode]
    sizes = jnp.prod(jnp.stack([length(factor, axis=1) for factor in others]), axis=0)

    def with_ridge(gram: Array, share: Array) -> Array:
        ridge = jnp.diag(scale.weight * sizes**2 * share)
        return gram + (ridge if gram.ndim == 2 else ridge[..., None])

    for index, other in enumerate(copies):
        if other is not None and index != mode:
            gram = with_ridge(gram, _price_of_size(other))
    if own is None:
        return Equations(gram, rhs, plain, 0.0), None

    points, pull = rhs.shape[1], constant(_pull(others))
    typical = jnp.sqrt(scale.squares / (scale.weight * points))

    def equations(copies: Copies) -> tuple[Array, Array]:
        share = pull * jnp.any(copies.profiles != 0)
        drawn = jnp.sum(share * copies.profiles - copies.slopes, axis=0)
        return with_ridge(gram, share * len(copies.slopes)), rhs + scale.weight * typical * sizes[
            :, None
        ] * drawn

    def one_pass(before: Copies, _: None) -> tuple[Copies, Array]:
        factor = nnls_gram(*equations(before), rules.limits, constant(before.profiles[0])).x
        relative = ratio(factor * sizes[:, None], typical)
        targets = relative[None] + before.slopes / pull
        profiles = jnp.stack(
            [
                block.put(target, penalty._prox(block.take(target), 1 / pull, block))
                for target, (penalty, block) in zip(targets, rules.penalties, strict=True)
            ]
        )
        moved = (profiles - before.profiles) ** 2 + (profiles - relative[None]) ** 2
        return Copies(profiles, pull * (targets - profiles)), jnp.sum(moved) / points

    own, moved = lax.scan(one_pass, own, length=_PASSES)
    return Equations(*equations(own), plain, moved[-1]), own


def _price_of_size(copies: Copies) -> Array:
    """(components,): a relative profile grows with every other mode, which meets that as a ridge.

    Without it the other modes would undo the penalty, and the scales would drift apart.
    """
    growth = jnp.sum(copies.slopes * copies.profiles, axis=2)
    return jnp.maximum(jnp.sum(ratio(growth, jnp.sum(copies.profiles**2, axis=2)), axis=0), -0.5)


def _pull(others: Sequence[Array]) -> Array:
    """ρ, between the least and the largest curvature of the fit, where ADMM is quickest."""
    shapes = [unit(factor, axis=1) for factor in others]
    cosines = jnp.prod(jnp.stack([matmul(shape, shape.T) for shape in shapes]), axis=0)
    return jnp.clip(jnp.sqrt(ratio(1, jnp.mean(diagonal(inverse(cosines))))), _LEAST_PULL, 1)


def price(rules: Rules, copies: Copies | None) -> Array | float:
    """The penalties of one mode, as a share of the data's squares."""
    if copies is None:
        return 0.0
    pairs = zip(copies.profiles, rules.penalties, strict=True)
    values = [penalty._value(block.take(own), block) for own, (penalty, block) in pairs]
    return 2 * jnp.sum(jnp.stack(values)) / rules.layout.shape[1]


def with_zeros(factor: Array, rules: Rules, copies: Copies | None) -> Array:
    """The factor only tends to its copies, so it takes the exact zeros that they have."""
    if copies is None or rules.limits.members is not None:
        return factor
    free = True if rules.limits.fixed is None else jnp.isnan(rules.limits.fixed)
    return jnp.where(jnp.any(copies.profiles == 0, axis=0) & free, 0, factor)
