"""Profiles that move and change their shape, and keep their area.

A profile p becomes q(φ(t)) φ'(t). With z = (t − centre) / width − shift,

    φ(t) = centre + width · (z + skew · (√(1 + z²) − 1)) / exp(widening)
    q = p + blur · width² · p''

A slower flow stretches a peak with its tail, and dispersion blurs it and leaves the tail.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..products import ratio, stacked

SHIFT, WIDENING, BLUR, SKEW = range(4)  # the last axis of a `change`

# A cubic between points errs by 0.1 % on a narrow peak, which is above a detector's noise.
_FINER = 8
_TAPS = 8  # on each side
_SPACING = 0.7  # widths between the points that give p''; neighbours would give mostly noise


def _taps(between: float) -> list[float]:
    """The weights of the nearest points in a value that lies this far beyond one of them."""
    distances = [between - offset + 1e-12 for offset in range(1 - _TAPS, _TAPS + 1)]
    windows = (math.exp(9 * math.sqrt(max(1 - (d / _TAPS) ** 2, 0))) for d in distances)
    taps = [math.sin(math.pi * d) / d * w for d, w in zip(distances, windows, strict=True)]
    return [tap / sum(taps) for tap in taps]


_KERNEL = [_taps(step / _FINER) for step in range(_FINER)]


class Curves(NamedTuple):
    """Profiles that can be read between their points."""

    fine: Array  # (profiles, 1 + _FINER · points, 2): p, and width² · p''
    centre: Array  # (profiles,) in points
    width: Array  # (profiles,) the deviation of a Gaussian as wide
    points: Array  # how many there are; any more are padding, and read as zero


@jax.jit
def centre_and_width(energy: Array) -> tuple[Array, Array]:
    """The centre and width of each of the squared profiles (profiles, points).

    Both rest on the square of `energy`, which noise on a long baseline hardly enters.
    """
    share = ratio(energy, jnp.sum(energy, axis=1, keepdims=True))
    points = jnp.arange(energy.shape[1], dtype=energy.dtype)[None]
    crowding = jnp.sum(share**2, axis=1)
    centre = ratio(jnp.sum(share**2 * points, axis=1), crowding)
    return centre, jnp.maximum(ratio(1 / math.sqrt(2 * math.pi), crowding), 0.5)


@jax.jit
def curves(profiles: Array, centre: Array, width: Array, points: Array | int) -> Curves:
    fine = _finer(profiles, points)
    grid = (jnp.arange(fine.shape[1], dtype=fine.dtype) - 1) / _FINER
    apart = jnp.array([-_SPACING, _SPACING], fine.dtype)[None, :, None] * width[:, None, None]
    positions = (grid[None, None] + apart).reshape(len(fine), -1)
    beside = _at(fine[..., None], positions, points)[0].reshape(len(fine), 2, -1)
    bent = (jnp.sum(beside, axis=1) - 2 * fine) / _SPACING**2
    return Curves(jnp.stack([fine, bent], axis=2), centre, width, jnp.asarray(points))


@jax.jit
def warped(curves: Curves, change: Array) -> tuple[Array, Array]:
    """The profiles (profiles, points) after `change` (profiles, 4), in which a shift is in widths,
    and their derivatives (4, profiles, points) by each kind of change."""
    shift, widening, blur, skew = jnp.split(change, 4, axis=1)
    centre, width = curves.centre[:, None], curves.width[:, None]
    points = jnp.arange(curves.fine.shape[1] // _FINER, dtype=change.dtype)[None]
    narrowing = jnp.exp(-widening) * (points < curves.points)
    z = (points - centre) / width - shift
    arc = jnp.sqrt(1 + z * z)
    offset, stretch = narrowing * (z + skew * (arc - 1)), narrowing * (1 + skew * z / arc)
    (value, bent), slopes = _at(curves.fine, centre + width * offset, curves.points)
    value, slope = value + blur * bent, slopes[0] + blur * slopes[1]
    slope *= width * stretch
    by_kind = (
        -slope * stretch - value * narrowing * skew / arc**3,
        -slope * offset - value * stretch,
        bent * stretch,
        narrowing * (slope * (arc - 1) + value * z / arc),
    )
    return value * stretch, stacked(by_kind)


@jax.jit
def stretched(profiles: Array, centre: Array, width: Array, change: Array) -> Array:
    """The `profiles` after the shift and widening in `change`. It is linear in them."""
    centre, width = centre[:, None], width[:, None]
    points, narrowing = (
        jnp.arange(profiles.shape[1], dtype=change.dtype),
        jnp.exp(-change[:, WIDENING, None]),
    )
    source = centre + narrowing * (points[None] - centre - width * change[:, SHIFT, None])
    fine = _finer(profiles, profiles.shape[1])[..., None]
    return narrowing * _at(fine, source, profiles.shape[1])[0][0]


@jax.jit
def _finer(profiles: Array, points: Array | int) -> Array:
    """(profiles, 1 + _FINER · points), by a windowed sinc. The first value stands twice."""
    # Continuing each end by its mirror image through the last point keeps the slope there.
    places = jnp.arange(1 - _TAPS, profiles.shape[1] + _TAPS, dtype=jnp.int32)
    nearest = jnp.minimum(jnp.maximum(places, 0), points - 1)
    own, mirrored = jnp.take(profiles.T, jnp.stack([nearest, 2 * nearest - places]), 0, mode="clip")
    padded = (2 * own - mirrored).T
    kernel = jnp.array(_KERNEL, profiles.dtype)[:, None]
    fine = lax.conv(padded[:, None], kernel, (1,), "VALID", lax.Precision.HIGHEST)
    fine = fine.mT.reshape(len(profiles), -1)
    return jnp.hstack([fine[:, :1], fine])


def _at(fine: Array, positions: Array, points: Array | int) -> tuple[Array, Array]:
    """Values and slopes (curves, profiles, positions) of a cubic with a continuous slope,
    through `fine` (profiles, points, curves).

    Beyond the ends of so many `points` the values stay level.
    """
    inside = jnp.minimum(jnp.maximum(positions, 0), points - 1)
    # Computed twice, a position on a point could round to both sides of it. So the pieces end a
    # little before the points, and the index is stored.
    whole = lax.optimization_barrier(jnp.floor(_FINER * inside + 3e-3))
    # Else the compiler repeats the look-up in every expression that uses it.
    near = jax.vmap(jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=4), (None, 0)))
    near = lax.optimization_barrier(near(fine, whole.astype(jnp.uint32)))
    t, (before, here, after, last) = (_FINER * inside - whole)[None], near.transpose(2, 3, 0, 1)
    line, square = (after - before) / 2, before - 2.5 * here + 2 * after - last / 2
    cube = 1.5 * (here - after) + (last - before) / 2
    # A shift by whole points lands on an end, and rounding must not decide which side it is.
    slope = _FINER * (line + t * (2 * square + 3 * t * cube))
    slope *= (jnp.abs(inside - positions) < 1e-3)[None]
    return here + t * (line + t * (square + t * cube)), slope
