"""Making one instrument's spectra look like another's."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.spectral import svd
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, epsilon, length, matmul, ratio

from ..core import validation
from ..core.frozen import keyword, static
from .steps import Step

_MOST_RANK = 6  # a window of a smooth spectrum holds little more than a level, slope and curvature
_MOST_FOLDS = 10
_MOST_SCORES = 10  # a calibration seldom has more components


class Transfer(Step):
    """This instrument's spectra as the reference's, by piecewise direct standardisation.

    Both instruments measure the same transfer samples. With x centred on their mean, channel j is::

        r̂ⱼ = r̄ⱼ + xⱼ + bⱼ · (xⱼ₋ₕ, ..., xⱼ₊ₕ)

    where bⱼ regresses what is left of the difference on `rank` principal components of the window.
    So rank 0 adds the mean difference alone, rank 1 follows a gain, and 2 or 3 a shift in
    wavelength or a change of resolution. Missing cells spread to their window, above rank 0.

    Args:
        X_other, X_reference: the transfer samples on each, (samples, channels), row for row.
        window: 2h + 1 channels. It must be wider than the shift.
        rank: by default the one that best gives left-out transfer samples their principal scores.
            The step holds the one that it took.

    >>> other = np.array([[1.0, 2, 3], [2, 1, 5], [4, 4, 1]])
    >>> Transfer(other, other + 1)([0.0, 1, 0]).round(6).tolist()
    [1.0, 2.0, 1.0]
    """

    X_other: Any
    X_reference: Any
    window: int = static(default=11, kw_only=True)
    rank: Any = keyword(default=None)
    _weights: Any = field(init=False, default=None)  # (channels, window)

    def __post_init__(self) -> None:
        for name in "X_other", "X_reference":
            spectra = validation.own_copy(getattr(self, name), name, missing=False)
            self._set(**{name: validation.matrix(spectra, name, "(samples, channels)")})
        validation.expect_shape(self.X_other, "X_other", self.X_reference.shape, "as X_reference")
        if validation.count(self.window, "window") % 2 == 0:
            raise ValueError(f"Transfer needs an odd window, not {self.window}")
        max_rank = min(len(self.X_other) - 1, self.window)
        if self.rank is None:
            # A fold needs a sample to spare, or any rank would fit it exactly.
            most = min(len(self.X_other) - 3, self.window, _MOST_RANK)
            other, reference = constant((self.X_other, self.X_reference))
            rank = _chosen_rank(other, reference, self.window, most) if most > 0 else 0
            self._set(rank=rank if validation.is_traced(rank) else int(rank))
        elif validation.count(self.rank, "rank", 0) > max_rank:
            raise ValueError(
                f"rank={self.rank} is more than the {max_rank} that {len(self.X_other)} transfer "
                f"samples and a window of {self.window} hold"
            )
        self._set(_weights=_weights(self.X_other, self.X_reference, self.window, self.rank))

    def apply(self, X: Array) -> Array:
        if X.shape[1:] != self.X_other.shape[1:]:
            channels = self.X_other.shape[1]
            raise ValueError(f"Transfer takes spectra of {channels} channels, not {X.shape[1:]}")
        return _transferred(self, X)


@compiled()
def _transferred(step: Transfer, X: Array) -> Array:
    other, reference, weights = (
        jnp.asarray(values, X.dtype) for values in (step.X_other, step.X_reference, step._weights)
    )
    x, half = X - jnp.mean(other, axis=0, keepdims=True), step.window // 2
    padded, transferred = (
        jnp.pad(x, ((0, 0), (half, half))),
        x + jnp.mean(reference, 0, keepdims=True),
    )
    for offset, weight in enumerate(weights.T[:, None]):
        transferred += weight * jnp.where(weight != 0, padded[:, offset : offset + x.shape[1]], 0)
    return transferred


def _windows(x: Array, window: int) -> Array:
    """(channels, samples, window), with zeros past the ends."""
    padded = jnp.pad(x, ((0, 0), (window // 2,) * 2))
    return padded[:, np.arange(x.shape[1])[:, None] + np.arange(window)].swapaxes(0, 1)


def _terms(other: Array, reference: Array, use: Array, window: int) -> tuple[Array, Array, Array]:
    """From the samples in `use`: each principal component's share of b, (channels, rank, window).

    Also the windows and the differences of all samples, centred on those.
    """
    x, r = (v - (einsum("s,sc->c", use, v) / jnp.sum(use))[None] for v in (other, reference))
    windows, difference = _windows(x, window), r - x
    scores, sizes, loadings = jax.vmap(svd)(windows * use[None, :, None])
    real = sizes > 10 * epsilon(x) * length(
        _windows(other, window).reshape(len(sizes), -1), 1, True
    )
    slopes = ratio(einsum("csk,sc->ck", scores, use[:, None] * difference), sizes * real)
    return slopes[..., None] * loadings, windows, difference


@compiled("window")
def _weights(other: Array, reference: Array, window: int, rank: Array | int) -> Array:
    terms = _terms(other, reference, jnp.ones(len(other), other.dtype), window)[0]
    return jnp.sum(terms * (jnp.arange(terms.shape[1]) < rank)[None, :, None], axis=1)


@compiled("window", "most")
def _chosen_rank(other: Array, reference: Array, window: int, most: int) -> Array:
    """The error is the geometric mean of those in the scores on the reference's principal axes.

    A calibration reads a few such scores, and the weak ones as much as the strong. The error in the
    spectra themselves is mostly scatter, which it ignores.
    """
    count = min(len(other), _MOST_FOLDS)
    folds = np.arange(len(other)) % count == np.arange(count)[:, None]
    scores = min(len(other) - folds.sum(axis=1).max() - 1, other.shape[1], _MOST_SCORES)

    def squares(out: Array) -> Array:
        terms, windows, difference = _terms(other, reference, use := 1 - out, window)
        explained = jnp.cumsum(einsum("ckw,csw->ksc", terms[:, :most], windows), axis=0)
        errors = difference[None] - jnp.pad(explained, ((1, 0), (0, 0), (0, 0)))
        axes = svd((reference - matmul(use / jnp.sum(use), reference)[None]) * use[:, None])[2]
        return einsum("ksa,s->ka", einsum("ksc,ac->ksa", errors, axes[:scores]) ** 2, out)

    errors = jnp.sqrt(jnp.sum(lax.map(squares, jnp.asarray(folds, other.dtype)), axis=0))
    rounding = 10 * epsilon(other) * length(reference)
    return jnp.argmin(jnp.mean(jnp.log(jnp.maximum(errors, rounding)), axis=1))
