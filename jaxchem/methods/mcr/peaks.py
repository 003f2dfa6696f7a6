"""What the standards' peak says of a sample's elution profile, which MCR leaves free."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.batching import best_of
from jaxchem_kernels.products import ratio
from jaxtyping import Float

from ...core import thresholds

_BETWEEN = 0, 0.25, 0.5, 0.75  # places between two points at which a peak is tried
_LEAST_INSIDE = 0.2  # of its area; less does not show where a peak stands


class Peak(NamedTuple):
    placed: Float[Array, "times"]  # the standards' peak, at the place and height that fit best
    inside: Array  # the share of its area that the run holds
    second: Array  # the area of any second peak


def peak_of(profile: Float[Array, "times"], shape: Float[Array, "times"], noise: Array) -> Peak:
    """`shape` is the profile in a standard, and `noise` the deviation of a point."""
    height, times = jnp.max(shape), len(shape)
    least = thresholds.CRITICAL_Z * noise
    # Of a profile that does not return to the baseline, nobody knows what lies beyond the run.
    whole = jnp.maximum(shape[0], shape[-1]) < thresholds.ABSENT * height + least
    peak = shape - jnp.maximum(_rises(shape), 0)

    def slid(values: Array, over: Array) -> Array:
        return jnp.correlate(over, values, "full", precision="highest")

    def at(between: Array) -> tuple[Array, ...]:
        moved = (1 - between) * peak + between * jnp.pad(peak, (1, 0))[:-1]
        ones = jnp.ones_like(profile)
        sides, inside = slid(moved, profile), ratio(slid(moved, ones), jnp.sum(moved))
        amounts = ratio(jnp.maximum(sides, 0), slid(moved**2, ones)) * (inside > _LEAST_INSIDE)
        lags = jnp.arange(2 * times - 1, dtype=jnp.int32)
        lag, amount, inside, gain = best_of(
            (lags, amounts, inside, sides * amounts), sides * amounts
        )
        return (
            amount
            * lax.dynamic_slice_in_dim(jnp.pad(moved, times - 1), 2 * times - 2 - lag, times),
            inside,
            gain,
        )

    each = jax.vmap(at)(jnp.array(_BETWEEN, profile.dtype))
    placed, inside, _ = best_of(each, each[2])
    cut = jnp.maximum(profile[0], profile[-1]) > least + thresholds.ABSENT * jnp.max(placed)

    # A rise on the way down from the apex is a second peak, unless the standards have it too.
    rises, usual = _rises(profile), ratio(jnp.max(_rises(shape)), height)
    limit = 2 * least + (thresholds.ABSENT + thresholds.MISFIT_MARGIN * usual) * jnp.max(profile)
    # Either may be the analyte, but the one nearer to the standards' is likelier.
    place, apexes = jnp.argmax(shape), (jnp.argmax(rises), jnp.argmax(profile))
    smaller_is_nearer = jnp.abs(apexes[0] - place) < jnp.abs(apexes[1] - place)
    second = jnp.where(smaller_is_nearer, jnp.sum(profile - rises), jnp.sum(rises))
    return Peak(placed, jnp.where(whole & cut, inside, 1), (jnp.max(rises) > limit) * second)


def _rises(profile: Array) -> Array:
    """How far each point lies above the lowest one between it and the apex."""
    late = jnp.arange(len(profile)) - jnp.argmax(profile)
    after = lax.cummin(jnp.where(late >= 0, profile, jnp.inf))
    before = lax.cummin(jnp.where(late <= 0, profile, jnp.inf), reverse=True)
    return profile - jnp.maximum(jnp.minimum(after, before), 0)
