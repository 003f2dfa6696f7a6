"""Partial least squares with one response, for a whole calibration and for its folds alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..algebra.spectral import narrowed
from ..products import epsilon, length, matmul, ratio, unit

Shaper = Callable[[Array], Array]


class Latent(NamedTuple):
    """Component a is zero from the point where the data hold no more."""

    scores: Float[Array, "components samples"]  # orthonormal over the samples in use
    coefficients: Float[Array, "components"]  # of y on the scores
    weights: Float[Array, "components cells"]  # scores = x · weights


def latent(
    x: Float[Array, "samples cells"],
    y: Float[Array, "samples"],
    use: Float[Array, "samples"],
    components: int,
    center: bool,
    shape: Shaper | None = None,
) -> Latent:
    """Fit on the rows where `use` is 1, and score all rows.

    Each weight is Xᵀ(y − ŷ), and its score is made orthogonal to the earlier ones, which equals
    NIPALS without deflating X. `shape` constrains the weight; rank one gives N-PLS.
    """

    def centred(values: Array) -> Array:
        return values - ratio(jnp.sum(use * values), jnp.sum(use)) if center else values

    y = centred(jnp.where(use > 0, y, 0)) * use
    floor = 8 * epsilon(x) * length(x)

    def extract(a: Array, state: tuple[Latent, Array]) -> tuple[Latent, Array]:
        (scores, coefficients, weights), rest = state
        weight = unit(matmul(unit(rest), x))
        weight = weight if shape is None else shape(weight)
        score = centred(matmul(x, weight))
        for _ in range(2):  # twice is enough to stay orthogonal in float32
            overlap = matmul(scores, use * score)
            score, weight = score - matmul(overlap, scores), weight - matmul(overlap, weights)
        size = length(use * score)
        scale = jnp.where(size > floor, ratio(1, size), 0)
        score = score * scale
        coefficient = jnp.sum(rest * score)
        variable = Latent(
            scores.at[a].set(score),
            coefficients.at[a].set(coefficient),
            weights.at[a].set(weight * scale),
        )
        return variable, use * centred(rest - coefficient * score)

    zeros = (jnp.zeros((components, *size), x.dtype) for size in ((len(x),), (), x.shape[1:]))
    return lax.fori_loop(0, components, extract, (Latent(*zeros), y))[0]


def press(
    x: Float[Array, "samples cells"],
    y: Float[Array, "samples analytes"],
    held_out: Bool[Array, "folds samples"],
    components: int,
    center: bool,
    shape: Shaper | None = None,
) -> Float[Array, "analytes components"]:
    """Squared prediction errors, with all folds as one batch. `y` is NaN where unknown."""
    if shape is None and x.shape[1] > x.shape[0]:
        x = narrowed(x)

    def fold(y: Array, out: Array) -> Array:
        referenced = ~jnp.isnan(y)
        use, y = (referenced & ~out).astype(x.dtype), jnp.where(referenced, y, 0)
        scores, coefficients, _ = latent(x, y, use, components, center, shape)
        base = ratio(jnp.sum(use * y), jnp.sum(use)) if center else 0
        error = jnp.cumsum(scores * coefficients[:, None], axis=0) + (base - y)[None]
        return jnp.sum(jnp.where((referenced & out)[None], error**2, 0), axis=1)

    return lax.map(lambda y: jnp.sum(jax.vmap(fold, (None, 0))(y, held_out), axis=0), y.T)
