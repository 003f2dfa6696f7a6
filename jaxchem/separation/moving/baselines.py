"""Baselines as polynomials in time, each with a spectrum of its own in every run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxchem_kernels.algebra.lowrank import beyond_rank
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.products import einsum, epsilon, matmul, median, outside, ratio

from ...core import thresholds
from . import elution

ORDERS = 4  # a level, a slope, and two bends
_IN_TRACES = 3


def polynomials(windows: tuple[int, ...], dtype: DTypeLike) -> Array:
    """(ORDERS · windows, times): orthonormal, each within one of the `windows` of these lengths."""
    basis = np.zeros((ORDERS, len(windows), sum(windows)))
    for index, (points, end) in enumerate(zip(windows, np.cumsum(windows), strict=True)):
        orders = min(ORDERS, points // 4)
        powers = np.vander(np.linspace(-1, 1, points), orders, increasing=True)
        basis[:orders, index, end - points : end] = np.linalg.qr(powers)[0].T
    return jnp.asarray(basis.reshape(-1, sum(windows)), dtype)


def shown(
    x: Array, blanks: Array | None, spectra: Array, windows: tuple[int, ...], narrow: Array
) -> tuple[Array, Array]:
    """The polynomials that the standards `x` and the blanks need, and the variance of their noise.

    They are judged outside the compounds' orthonormal `spectra`, where no peak reaches, and
    taken only if they explain most of what is there. Orders that are not needed are zero.
    `narrow` says that the peaks leave a baseline in sight.
    """
    basis, times = polynomials(windows, x.dtype), x.shape[1]
    blind = jax.vmap(outside, (0, None))(x, spectra)
    channels = jnp.maximum(x.shape[2] - jnp.sum(spectra**2), 0)
    blind = jnp.where(channels > 0.5, blind, 0)
    rough = jnp.mean(jnp.diff(blind, 2, axis=1) ** 2) * x.shape[2] / (6 * jnp.maximum(channels, 1))
    # Without a channel to spare, the quietest half of the points shows the noise.
    quiet = median(jnp.diff(x, 2, axis=1) ** 2) / (6 * 0.455)
    variance = jnp.maximum(
        jnp.where(channels > 0.5, rough, quiet), (thresholds.ROUNDING * epsilon(x)) ** 2 / x[0].size
    )
    runs = x
    if blanks is not None:
        runs = jnp.concatenate([x, blanks])
        blind = jnp.concatenate([blind, jax.vmap(outside, (0, None))(blanks, spectra)])
    noise = variance * len(blind) * channels  # in one profile
    explained = jnp.sum(einsum("pt,ntc->npc", basis, blind) ** 2, axis=(0, 2))
    explained = jnp.sum((explained - noise * jnp.sum(basis**2, axis=1)).reshape(ORDERS, -1), axis=1)
    structure = jnp.sum(blind**2) - noise * times
    unexplained = jnp.maximum(structure - jnp.sum(explained), 0)
    beyond = jnp.cumsum(explained[::-1])[::-1]  # what each order and the higher ones explain
    critical = thresholds.CRITICAL_Z * variance * jnp.sqrt(2 * len(blind) * channels * len(basis))
    critical += noise * len(windows) / 2
    # With no run to spare, a baseline is hard to tell from misfit, so it must be plainer.
    spare = len(blind) > jnp.sum(spectra**2) + 0.5
    most_left = (
        jnp.where(spare, 1, jnp.asarray(thresholds.MOST_LEFT, x.dtype)) * thresholds.MOST_LEFT
    )
    needed = (beyond > unexplained + critical) & (
        beyond[0] * most_left > unexplained + critical / 4
    )
    # Polynomials nearly make a broad peak too, so beside such they must explain all.
    needed &= narrow | (spare & (unexplained < thresholds.MOST_LEFT**4 * beyond[0] + critical))
    # Broad peaks show their spectra poorly above a baseline, and the error looks like one. So it
    # must also explain more than the best spectra for runs with no baseline do.
    plain = beyond_rank(runs.reshape(-1, x.shape[2]), jnp.sum(spectra**2) - 0.5)
    needed &= beyond[0] - (jnp.sum(blind**2) - plain) > critical
    if x.shape[2] == 1:  # a single trace cannot show its baseline, and always has one
        needed = jnp.arange(ORDERS) < _IN_TRACES
    return basis * jnp.repeat(needed, len(windows))[:, None], variance


def pinned(profiles: Array, peaks: elution.Peaks) -> Array:
    """A baseline leaves a polynomial open in each profile: make it zero far from the peak."""
    basis, far = peaks.baseline, jax.nn.sigmoid(4 * (peaks.distances() - 4))

    def one(profile: Array, weight: Array) -> Array:
        weighted = basis * weight[None]
        return profile - matmul(solve(matmul(weighted, basis.T), matmul(weighted, profile)), basis)

    return jax.vmap(one)(profiles, far + 1e-6)


def removed(x: Array, basis: Array, every: Array) -> Array:
    """A run less a rough baseline: one through its windows' ends, then through what lies near that.

    `every` holds all the polynomials, and `basis` those in use.
    """

    def less(weight: Array) -> Array:
        weighted = basis * weight[None]
        return x - matmul(basis.T, solve(matmul(weighted, basis.T), matmul(weighted, x)))

    def reweigh(_: int, weight: Array) -> Array:
        distance = jnp.sum(less(weight) ** 2, axis=1)
        usual = jnp.sum(weight * distance) / jnp.sum(weight)
        return 1 / (1 + ratio(distance, usual)) ** 2

    slopes = every.reshape(ORDERS, -1, len(x))[1]
    ends = jnp.sum(ratio(slopes, jnp.max(jnp.abs(slopes), axis=1, keepdims=True)) ** 8, axis=0)
    return less(lax.fori_loop(0, 8, reweigh, ends))
