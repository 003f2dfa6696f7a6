"""Taking out what is no sample: a blank, a curved baseline, spikes."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.banded import smoothed
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, epsilon, length, median, ratio, root

from ..core import validation
from ..core.frozen import static
from .steps import Step, learned

_REWEIGHINGS, _SETTLED = 50, 1e-3
_NEIGHBOURS = 3  # on each side of a spike
_WIDEST_SPIKE = 2  # points
# A spike among another's neighbours would hide it. So these are looked for as one, where x is a
# point of a spike: each alone, each pair that is so close, and three narrow ones.
_ALONE, _BETWEEN = ("x", "xx"), (".", "..")
_PATTERNS = (
    *_ALONE,
    *map("".join, itertools.product(_ALONE, _BETWEEN, _ALONE)),
    *map("".join, itertools.product("x", _BETWEEN, "x", _BETWEEN, "x")),
)


class Blank(Step):
    """Subtract `signal`: one blank, or the mean of several."""

    signal: Any

    _keeps_noise = True

    def __post_init__(self) -> None:
        self._set(signal=validation.own_copy(self.signal, "the blank"))

    def apply(self, X: Array) -> Array:
        several = self.signal.ndim == X.ndim
        return X - learned(self, jnp.nanmean(self.signal, axis=0) if several else self.signal, X)


class CurvedBaseline(Step):
    """Subtract a smooth baseline under peaks that point upwards (arPLS; Baek et al., Analyst 2015).

    The baseline z minimises Σ w (x − z)² + λ Σ (Δ²z)², where the weight w falls from 1 to 0 as a
    point rises out of the noise.

    Args:
        width: in points, the shortest wave that the baseline follows, so λ = (width / 2π)⁴. It
            should be over ten times a peak's width. The default is a quarter of the axis.
        axis: the time axis of (samples, ...).
    """

    width: float | None = static(default=None)
    axis: int = static(default=-1, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        if self.width is not None and not 4 <= self.width < np.inf:
            raise ValueError(f"CurvedBaseline width must be at least 4 points, not {self.width}")

    def apply(self, X: Array) -> Array:
        validation.signal_axis(self.axis, X, "CurvedBaseline", least=4)
        lines = jnp.moveaxis(X, self.axis, 0)
        stiffness = ((self.width or len(lines) / 4) / (2 * np.pi)) ** 4
        baseline = _arpls(lines.reshape(len(lines), -1), stiffness).reshape(lines.shape)
        return X - jnp.moveaxis(baseline, 0, self.axis)


@compiled()
def _arpls(x: Array, stiffness: float) -> Array:
    """For each column of `x`. Derivatives take the final weights as given."""
    seen = ~jnp.isnan(x) & ~jnp.isinf(x)
    x = jnp.where(seen, x, 0)

    def reweigh(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, settled = state
        gap = constant(x) - smoothed(constant(x), weights, stiffness)
        below = seen & (gap < 0)
        count = jnp.sum(below, axis=0, dtype=x.dtype, keepdims=True)
        mean = ratio(jnp.sum(gap * below, axis=0, keepdims=True), count)
        noise = root(ratio(jnp.sum((gap - mean) ** 2 * below, axis=0, keepdims=True), count - 1))
        new = seen * jax.nn.sigmoid(-2 * ratio(gap - (2 * noise - mean), noise))
        change = length(new - weights, 0, True) < _SETTLED * length(weights, 0, True)
        settled |= change | (count < 2)
        return jnp.where(settled, weights, new), settled

    start = seen.astype(x.dtype), jnp.zeros((1, x.shape[1]), bool)
    return smoothed(x, lax.fori_loop(0, _REWEIGHINGS, reweigh, start)[0], stiffness)


class Despike(Step):
    """Replace spikes of one or two points along `axis` by a cubic through their neighbours.

    A spike stands `threshold` times as far from that cubic as the neighbours do, and as the
    sample's noise. A peak with a deviation of over 1.2 points, or 3 at half height, is kept. Up to
    three spikes may lie among each other's neighbours.
    """

    threshold: float = static(default=10.0)
    axis: int = static(default=-1, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        if not 0 < self.threshold < np.inf:
            raise ValueError(f"Despike threshold must be positive, not {self.threshold}")

    def apply(self, X: Array) -> Array:
        validation.signal_axis(self.axis, X, "Despike", least=2 * _NEIGHBOURS + _WIDEST_SPIKE)
        lines = jnp.moveaxis(X, self.axis, -1)
        return jnp.moveaxis(_despiked(lines, self.threshold), -1, self.axis)


@compiled()
def _despiked(X: Array, threshold: float) -> Array:
    points, held = X.shape[-1], constant(X)
    bends = jnp.abs(jnp.diff(held, 4)).reshape(len(X), -1)
    noise = median(bends, axis=1, skip_nan=True) / (0.6745 * 70**0.5)
    noise += 100 * epsilon(X) * jnp.nanmax(jnp.abs(held).reshape(len(X), -1), axis=1)
    noise = noise.reshape(-1, *[1] * (X.ndim - 1))
    for pattern in reversed(_PATTERNS):  # else a cubic may pass through spikes by chance
        if 2 * _NEIGHBOURS + len(pattern) <= points:
            X = _without(pattern, X, threshold, noise)
    return X


def _without(pattern: str, X: Array, threshold: float, noise: Array) -> Array:
    """`X` (..., points) without the spikes that have this pattern."""
    offsets = np.flatnonzero(np.array(list(pattern)) == "x")
    near, fill, misfit = _cubics(X.shape[-1], offsets)
    around, places = X[..., near], len(near)
    expected, off_cubic = (
        einsum("...pn,pkn->...pk", around, jnp.asarray(weights, X.dtype))
        for weights in (fill, misfit)
    )
    # Near an end the cubic reaches outwards, and carries more of the noise.
    carried = np.sqrt(1 + np.sum(fill**2, axis=(1, 2)) / len(offsets)).astype(X.dtype)
    usual = jnp.maximum(length(off_cubic, axis=-1) / misfit.shape[1] ** 0.5, noise)
    suspect = X[..., np.arange(places)[:, None] + offsets]
    limit = threshold * usual * carried[(None,) * (X.ndim - 1)]
    spike = jnp.min(jnp.abs(suspect - expected), axis=-1) > limit
    for index, offset in enumerate(offsets):
        part = np.s_[..., offset : offset + places]
        X = X.at[part].set(jnp.where(spike, expected[..., index], X[part]))
    return X


def _cubics(points: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each place of a pattern: its neighbours, and their weights for the cubic at the pattern's
    `offsets` and for the cubic's misfit."""
    size = 2 * _NEIGHBOURS + offsets[-1] + 1
    places = np.arange(points - offsets[-1])
    first = np.clip(places - _NEIGHBOURS, 0, points - size)
    powers, near, fill, misfit = np.vander(np.linspace(-1, 1, size), 4), [], [], []
    for start in range(2 * _NEIGHBOURS + 1):
        others = np.delete(np.arange(size), start + offsets)
        near.append(others)
        fill.append(powers[start + offsets] @ np.linalg.pinv(powers[others]))
        misfit.append(np.linalg.svd(powers[others])[0][:, 4:].T)
    near, fill, misfit = (np.array(table)[places - first] for table in (near, fill, misfit))
    return first[:, None] + near, fill, misfit
