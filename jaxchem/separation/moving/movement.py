"""The peaks in a calibration's signals, and what a motion does to them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import orthonormal, solve_definite
from jaxchem_kernels.batching import padded_stack
from jaxchem_kernels.products import matmul, outside
from jaxchem_kernels.signals import warp
from jaxtyping import Float

from ...core.frozen import Frozen, static
from . import elution
from .motion import Motion
from .standards import Templates


class Changes(NamedTuple):
    """What a motion does to the peaks' profiles, above the baseline."""

    amounts: Float[Array, "terms"]
    added: Float[Array, "terms times"]  # to each profile, for a unit amount
    slopes: Float[Array, "_ times"]  # of the profiles, for each kind of change in turn
    weights: Float[Array, "parameters _"]  # of `added` and `slopes`, in each parameter's derivative

    @property
    def whole(self) -> Float[Array, "terms times"]:
        return self.amounts[:, None] * self.added

    def by(self, step: Float[Array, "parameters"]) -> Float[Array, "terms times"]:
        """The change of `whole` in a small step."""
        terms = matmul(step, self.weights)[:, None] * jnp.concatenate([self.added, self.slopes])
        return jnp.sum(terms.reshape(-1, *self.added.shape), axis=0)


class Movement(NamedTuple):
    """The compounds' peaks along a mode."""

    mode: Array
    peaks: elution.Peaks
    frame: Array  # (terms, channels): orthonormal rows that span the peaks' spectra
    curves: warp.Curves | None
    content: Array  # (1 + k, groups): each compound's amount in the origin, and in each signal
    reshaped: Array  # as in `Templates`, as are the next two
    run_shift: Array
    own_shift: Array

    def amounts(self, parameters: Array) -> Float[Array, "groups"]:
        return self.content[0] + matmul(parameters[: len(self.content) - 1], self.content[1:])

    def motion(self, parameters: Array) -> Float[Array, "_ 4"]:
        return parameters[len(self.content) - 1 :].reshape(-1, 4)

    @jax.jit
    def changes(self, parameters: Array) -> Changes:
        assert self.curves is not None
        peaks = self.peaks
        moved, slopes = peaks.moved(self.curves, self.motion(parameters))
        amounts = matmul(self.amounts(parameters), peaks.members)
        by_motion = peaks.changes_by_motion() * jnp.tile(amounts, 4)[None]
        return Changes(
            amounts,
            added=outside(moved - peaks.profiles, peaks.baseline),
            slopes=outside(slopes.reshape(-1, moved.shape[1]), peaks.baseline),
            weights=block_diag(matmul(self.content[1:], peaks.members), by_motion),
        )


class Movements(Frozen):
    """A `Movement` for each of some modes, padded to one shape, so that one program fits any."""

    modes: tuple[int, ...] = static()
    each: Movement  # stacked

    def spectra(self, shape: tuple[int, ...]) -> dict[int, Array]:
        """For each mode of a sample of this shape, with no padding."""
        pairs = zip(self.modes, self.each.peaks.spectra, strict=True)
        return {mode: unpadded(spectra, mode, shape) for mode, spectra in pairs}


def unpadded(spectra: Array, mode: int, shape: tuple[int, ...]) -> Array:
    """The channels that spectra have, if time is that mode of an array of this shape."""
    return spectra[:, : math.prod(shape) // shape[mode]]


def movements_of(
    origin: Array, signals: Array, motion: Motion, unit: Array, modes: Sequence[int]
) -> Movements:
    """For an origin and signals in this `unit`. They have no curves yet."""
    templates: list[Any] = [motion.templates[mode] for mode in modes]
    # Modes differ only in how many unlisted compounds they have room for, and those come last.
    members = max((own.members for own in templates), key=len)
    stack, shape = padded_stack(templates), origin.shape
    arrays, on_spectra = jnp.concatenate([origin[None], signals]), []
    for mode, spectra in zip(modes, stack.spectra, strict=True):
        product = partial(tucker.on_others, rows=unpadded(spectra, mode, shape), mode=mode)
        on_spectra.append(jax.vmap(product)(arrays))

    def movement(own: Templates, mode: Array, points: Array, on_spectra: Array) -> Movement:
        profiles = own.profiles * (motion.size / unit)
        peaks = elution.peaks(profiles, own.spectra, members, own.baseline, points)
        # The content is found by least squares on the compounds' signals.
        profiles = outside(profiles, own.baseline)
        gram = matmul(profiles, profiles.T) * matmul(own.spectra, own.spectra.T)
        sides = matmul(members, jnp.sum(on_spectra * profiles[None], axis=2).T)
        content = solve_definite(matmul(members, matmul(gram, members.T)), sides).T
        frame = orthonormal(own.spectra)[0]
        return Movement(
            mode, peaks, frame, None, content, own.reshaped, own.run_shift, own.own_shift
        )

    numbers, lengths = (
        jnp.array(each, jnp.int32) for each in (modes, [shape[mode] for mode in modes])
    )
    return Movements(
        tuple(modes), jax.vmap(movement)(stack, numbers, lengths, padded_stack(on_spectra))
    )
