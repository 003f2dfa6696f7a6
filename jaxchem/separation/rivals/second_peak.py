"""The rival that a peak did not change, but has a second one beside it with the same spectrum.

What the instrument does to a peak it does to the others too, and to the standards. So in this rival
each compound has just the change of the others in its run, and an isomer makes up the rest:

    profile = α · p(t) + β · p(t − distance)

Slopes let the first peak shift as far as the standards' do, and the second differ in width.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.small import cholesky_qr, plus_diagonal, solve_definite
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.products import einsum, identity, matmul, outside, ratio
from jaxtyping import Float

from ...core import thresholds
from ..moving.movement import Movement
from .weights import Rivals, spread

_DISTANCES = np.outer([-1, 1], np.arange(0.6, 3, 0.3)).ravel()  # in widths; nearer looks like one
_PARAMETERS = 3  # of the second peak: its amount, its place and its width
# How far it may lie from its place on that grid, in widths, and by how much it may be blurred.
_BETWEEN, _BLURRED = 0.2, 0.05


def second_peaks(
    movement: Movement,
    parameters: Float[Array, "parameters"],
    free: Float[Array, "_ 4"],
    residual: Float[Array, "times channels"],
    foreign: Float[Array, "interferents times"],
    variance: Array,
) -> Float[Array, "groups"]:
    """The spread of each compound's amount.

    `free` marks the changes that the data determine, and the `residual` still holds the
    interferents, whose orthonormal profiles are `foreign`.
    """
    peaks, amounts = movement.peaks, movement.amounts(parameters)
    groups, members, present = len(amounts), peaks.members, amounts > thresholds.ABSENT
    sizes = present * amounts**2 * matmul(members, jnp.sum(peaks.profiles**2, axis=1))
    others = sizes[None] * (1 - identity(groups, sizes.dtype))
    others = ratio(others, jnp.sum(others, axis=1, keepdims=True))
    alone = jnp.sum(others, axis=1) == 0
    # How many changes the fit needed that the other compounds do not share.
    needed = jnp.sum(jnp.maximum(free[1:], alone[:, None] * free[:1]), axis=1)
    suspect = present & (needed > 1) & ~movement.reshaped
    # A lone peak's changes may well be the instrument's, and one peak's among several hardly.
    spared = jnp.where(alone, needed - 1, jnp.minimum(needed, _PARAMETERS) + 2) - _PARAMETERS

    def spreads() -> Array:
        assert movement.curves is not None
        motion = movement.motion(parameters)
        shared = matmul(others, peaks.changes(motion) / peaks.units) * peaks.units
        first = peaks.moved(movement.curves, jnp.pad(shared, ((1, 0), (0, 0))))[0]
        fitted = peaks.moved(movement.curves, motion)[0] * matmul(amounts, members)[:, None]
        # Each term's own profile in the sample, away from the interferents' spectra.
        spectra = outside(peaks.spectra, cholesky_qr(matmul(foreign, residual)))
        weights, hidden = jnp.sum(spectra**2, axis=1), jnp.vstack([peaks.baseline, foreign])
        left = outside(ratio(matmul(spectra, residual.T), weights[:, None]), hidden)

        width = matmul(peaks.width, members)[:, None]
        steps = jnp.round(jnp.asarray(_DISTANCES, width.dtype)[:, None, None] * width[None])
        times = jnp.arange(first.shape[1], dtype=jnp.int32)[None, None]
        places = times - jnp.concatenate([0 * steps[:1], steps]).astype(jnp.int32)
        before, here, after = jnp.take_along_axis(
            first[None, None],
            places[None] + jnp.arange(-1, 2, dtype=jnp.int32)[:, None, None, None],
            3,
            mode="clip",
        )
        slope, bend = (
            (after - before) * width[None] / 2,
            (after + before - 2 * here) * width[None] ** 2,
        )
        same = (jnp.broadcast_to(each, here[1:].shape) for each in (fitted + left, first, slope[0]))
        columns = jnp.stack([*same, here[1:], slope[1:], bend[1:]])
        columns = outside(columns * (times < peaks.points)[None], hidden)
        products = (
            einsum("gj,adjt,bdjt->gdab", members * weights[None], columns, columns) / variance
        )
        losses = matmul(members, weights * jnp.sum(left**2, axis=1)) / variance
        usual = jnp.where(alone, movement.run_shift, movement.own_shift)
        return suspect * jax.vmap(_spread)(products, losses, amounts, usual, spared)

    return lax.cond(anywhere(suspect), spreads, lambda: 0 * amounts)


def _spread(products: Array, loss: Array, amount: Array, usual: Array, spared: Array) -> Array:
    """The spread of one compound's amount, over the second peak's distances.

    `products` is the Gram matrix of the sample's profile, the first peak and its slope, and the
    second peak with its two derivatives. Each parameter that the rival has `spared` earns its price
    in Schwarz's criterion.
    """
    loose = jnp.array([jnp.inf, 1e-3, jnp.inf, _BETWEEN, _BLURRED], usual.dtype).at[1].add(usual)
    price, prior = (
        jnp.log1p(products[0, 0, 0]),
        (jnp.maximum(amount, thresholds.ABSENT) * loose) ** -2,
    )

    def at(products: Array) -> tuple[Array, Array]:
        sides, gram = products[1:, 0], plus_diagonal(products[1:, 1:], prior)
        found = solve_definite(gram, sides[:, None])[:, 0]
        gain = loss - products[0, 0] + matmul(sides, found)
        log_odds = (gain + price * spared) / 2
        return jnp.where(found[2] > 0, log_odds, -jnp.inf), found[:1] - amount

    return spread(Rivals(*jax.vmap(at)(products)))[0]
