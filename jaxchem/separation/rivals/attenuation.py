"""The rival that the sample weakens the analytes' signal, as an inner filter or a quencher does.

    signal · exp(−Σ_m Σ_j θ_mj cos(π j · place along mode m))

A fit takes the change of shape for movement or for interferents, or leaves it in the residual. A
uniform loss does not show at all, so its size is inferred from that of the θ, and the result is not
corrected. The signals and their products with the cosines lie on a few profiles of each mode, so
all of this is done on a small core.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import diagonal, plus_diagonal, whitening
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.multilinear.compression import strongest
from jaxchem_kernels.products import identity, matmul, ratio, root, squares
from jaxtyping import Float

from ...core import thresholds
from ..moving.changes import effective_variance
from ..residual import Cutoff, Noise
from .hidden import smooth_variance, white_floor
from .weights import Rivals, spread

_WAVES = 5  # in each mode
# The deviation of the first θ; that of the others falls as 1 / j. With more, small shifts of a
# peak pass for attenuation.
_USUAL = 0.05
_LOSS = 2.5  # the mean loss over the first θ's deviation, since no sample absorbs less than nothing
_NONLINEAR = 0.003  # the share of an attenuation's squares that its slopes may miss


class Attenuations(NamedTuple):
    """What all samples share."""

    frames: tuple[Array, ...]  # orthonormal columns for each mode
    signals: Float[Array, "k *core"]
    # For the origin and each signal, its product with each cosine of the usual size.
    slopes: Float[Array, "_ waves *core"]


class Fit(NamedTuple):
    """The explanation of one sample against which it is weighed."""

    coefficients: Float[Array, "k"]
    offset: Float[Array, "k"]  # those of the origin
    interferents: Tucker
    terms: Array  # how many those are
    residual: Float[Array, "*cells"]
    cutoff: Cutoff
    change: Float[Array, "*cells"] | None  # what the peaks' motion adds to the signal
    occam: Array | float  # twice the log evidence that the motion's parameters cost


def attenuations(signals: Array, origin: Array, spans: tuple[Array, ...]) -> Attenuations:
    """The `signals` are orthonormal, and `spans` are their leading profiles."""
    frames, products = [], []
    for span in spans:
        points, order = len(span), np.arange(1, min(_WAVES, len(span) // 3) + 1)[:, None]
        waves = _USUAL * np.cos(math.pi * order * (np.arange(points) + 0.5) / points) / order
        cosines, count = jnp.asarray(waves, span.dtype), _WAVES + span.shape[1] // 2
        frame = identity(points, span.dtype)
        if span.shape[1] + count < points:
            attenuated = (cosines.T[..., None] * span[:, None]).reshape(points, -1)
            frame = strongest(attenuated, span, count)[0]
        frames.append(frame)
        products.append(matmul(cosines[:, None] * frame.T[None], frame))
    cores = tucker.contract(jnp.concatenate([origin[None], signals]), [None, *frames])
    along = jax.vmap(tucker.along, (None, 0, None), 1)
    slopes = [along(cores, own, mode + 1) for mode, own in enumerate(products)]
    return Attenuations(tuple(frames), cores[1:], jnp.concatenate(slopes, axis=1))


def attenuation_spread(
    shared: Attenuations, noise: Noise, fit: Fit, readout: Float[Array, "analytes k"]
) -> tuple[Float[Array, "analytes"], Array]:
    """The spread of the results, and whether the attenuation is certain.

    Two rivals are weighed, both with the peaks at rest: an attenuation beside all the interferents,
    and one in place of the weakest. It is certain if no interferent that is too faint to count
    could explain as much.
    """
    coefficients, _, model, count, unexplained, cutoff, change, occam = fit
    k, modes, of_noise = (
        len(coefficients),
        range(unexplained.ndim),
        cutoff.noise_floor / noise.largest_term,
    )
    variance = smooth_variance(noise, of_noise, unexplained.shape)
    variance = effective_variance(variance, noise.misfit**2)
    by_motion: Array | float = 0  # twice the log evidence for it
    if change is not None:
        change = tucker.beyond_reach(model, change)
        unexplained, by_motion = unexplained + change, squares(change) / variance - occam

    slopes = matmul(
        jnp.pad(coefficients, (1, 0), constant_values=1), shared.slopes.reshape(k + 1, -1)
    )
    jacobian = jnp.concatenate([shared.signals, slopes.reshape(shared.slopes.shape[1:])])
    flat, is_wave = jacobian.reshape(len(jacobian), -1), np.arange(len(jacobian)) >= k
    bases = [None, *map(matmul, (frame.T for frame in shared.frames), model.bases)]
    on_others = [tucker.contract(jacobian, bases, mode + 1) for mode in modes]
    on_all = tucker.along(on_others[0], matmul(model.bases[0].T, shared.frames[0]), 1)
    whole, sides = (
        _products(flat),
        matmul(flat, tucker.contract(unexplained, shared.frames).ravel()),
    )
    # A free term takes this much from the noise alone.
    freedom = sum(unexplained.shape)
    taken = of_noise * (freedom + thresholds.CRITICAL_Z * math.sqrt(2 * freedom))
    # Chance and the standards' misfit excuse some attenuation, as they do interferents.
    excused = thresholds.CRITICAL_Z**2 + (cutoff.total - cutoff.noise_floor) / variance

    def rival(terms: Array) -> tuple[Array, Array, Array]:
        def kept(array: Array, skip: int | None = None) -> Array:
            """Zero on the profiles of the terms that are left out."""
            axes = (array.ndim - len(modes) + mode for mode in modes if mode != skip)
            places = (lax.broadcasted_iota(jnp.int32, array.shape, axis) for axis in axes)
            return jnp.where(reduce(lax.max, places) < terms, array, 0)

        # The products of the Jacobian, less those of what the interferents can make of it.
        gram = whole + (len(modes) - 1) * _products(kept(on_all))
        gram -= sum(_products(kept(array, mode)) for mode, array in enumerate(on_others))
        dropped = (model.core - kept(model.core)).ravel()
        factor = whitening(plus_diagonal(gram / variance, jnp.asarray(is_wave, gram.dtype)))
        gains = matmul(factor, sides + matmul(on_all.reshape(len(flat), -1), dropped)) / variance
        gain, by_waves = squares(gains), squares(gains[k:])
        lost = by_motion + jnp.maximum(squares(dropped) - taken, 0) / variance
        pivots = diagonal(factor)[k:] ** -2  # one more than each wave gains at its usual size
        log_odds = gain + _NONLINEAR * jnp.minimum(lost, gain) - lost - jnp.sum(jnp.log(pivots))
        loss = _LOSS * _USUAL * root(ratio(by_waves, jnp.sum(pivots - 1)))
        step = matmul(gains, factor[:, :k])
        move, result = matmul(jnp.stack([step, coefficients + step + fit.offset]), readout.T)
        log_odds = jnp.where(by_waves > excused, log_odds / 2, -jnp.inf)
        return log_odds, root(move**2 + (loss * result) ** 2), by_waves

    log_odds, moves, gains = jax.vmap(rival)(jnp.stack([count, jnp.maximum(count - 1, 0)]))
    return spread(Rivals(log_odds, moves)), jnp.max(gains) > excused + white_floor(
        unexplained.shape
    )


def _products(arrays: Array) -> Array:
    flat = arrays.reshape(len(arrays), -1)
    return matmul(flat, flat.T)
