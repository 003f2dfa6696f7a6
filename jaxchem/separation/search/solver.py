"""The minimum of a complete sample's objective: a blind start, a search, and then RBL itself.

From afar, interferents can take an analyte's place and let its amount run off. So the start is
blind to every profile that the calibrated signals cannot make. The two searches are in `at_rest`
and `in_motion`, and this file gives their results one form.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import (
    plus_diagonal,
)
from jaxchem_kernels.batching import either
from jaxchem_kernels.products import matmul
from jaxtyping import Float

from ..basis import Basis, Frames
from ..moving import changes
from ..moving.motion import STILL
from ..moving.movement import Changes, Movement
from ..residual import level_of
from .at_rest import search_at_rest
from .in_motion import search_in_motion
from .objective import along_its_mode, core_of, time_first
from .stages import SearchPlan


class Solution(NamedTuple):
    """A search's result. It has the same shapes along whichever mode the peaks moved, if any."""

    mode: Array  # or STILL
    parameters: Float[Array, "parameters"]
    changes: Changes | None  # that they make in the peaks
    curvature: Float[Array, "parameters parameters"]  # were no cell missing
    penalty: Float[Array, "parameters"]  # on each squared parameter
    interferents: tucker.Tucker
    ranks: Array  # (modes,) of that model
    energies: Array  # of its terms
    uncounted: Array  # the energy of the largest term in the residual
    plain: Float[Array, "k"]  # the coefficients of the signals alone
    plain_squares: Array  # what those leave
    objective: Array  # without the price of the interferents
    cutoff: Array  # the sum of squares from which a term was counted as an interferent
    noise_floor: Array  # the part of the cutoff that is due to noise
    level: Array  # the deviation of the sample's own noise
    # How far rivals move t, weighted by their odds: other kinds of change, then second peaks.
    rivals: Float[Array, "rivals k"]
    converged: Array


def solution_of(
    basis: Basis,
    frames: Sequence[Frames],
    movement: Movement | None,
    plan: SearchPlan,
    x: Float[Array, "*cells"],
    filling_error: Float[Array, ""],
    start: Float[Array, "k"] | None,
) -> Solution:
    """Search for the best fit of a complete sample `x`, from which the origin is subtracted.

    A term whose squares are below `filling_error` is not counted, since the filling of gaps may
    have made it. A fit at rest begins at the coefficients `start`, unless they are NaN.
    """
    core = core_of(basis, frames, movement, plan.ranks, x)
    noise = basis.noise if movement is None else basis.noise_in_motion
    noise = noise.at_least(level := level_of(core.beyond.loss, core.layout.freedom))
    basis = basis._replace(noise=noise)
    if core.movement is None:
        best, cutoff = search_at_rest(basis, frames[0], plan, core, filling_error, start)
        penalty, rivals = 0 * best.x, _no_rivals(basis)
    else:
        most = tuple(
            map(max, zip(*(time_first(own.mode, plan.ranks) for own in frames), strict=True))
        )
        best, (_, penalty, cutoff, rivals, *_) = search_in_motion(
            basis, most, core, core.movement, filling_error
        )

    found = best.at.details.interferents
    pairs = zip(found.model.bases, core.bases, strict=True)
    profiles = [part if own is None else matmul(own, part) for part, own in pairs]
    # A spare interferent would take a moved peak's place, so there a given count is only the most.
    ranks = found.ranks if plan.auto or movement is not None else core.layout.ranks

    def in_order(mode: int | None) -> tuple[tucker.Tucker, Array]:
        """With the sample's order of axes, and no padding."""
        back = [time_first(mode, range(x.ndim)).index(axis) for axis in range(x.ndim)]
        sides = zip(back, x.shape, plan.ranks, strict=True)
        bases = tuple(profiles[axis][:points, :rank] for axis, points, rank in sides)
        weights = found.model.core.transpose(back)[*map(slice, plan.ranks)]
        return tucker.Tucker(weights, bases), jnp.stack([ranks[axis] for axis in back])

    ways = [partial(in_order, own.mode) for own in frames]
    interferents, counts = along_its_mode(frames, movement, ways)
    # The parameters of a motion that this fit lacks are zero, and held there by a penalty.
    spare = 0, basis.parameters - len(best.x)
    held = jnp.pad(0 * penalty, spare, constant_values=1)
    parameters = jnp.pad(either(best.converged, best.ahead, best.x), spare)
    if core.movement is None:
        mode = jnp.int32(STILL)
        changed = jax.tree.map(jnp.zeros_like, jax.eval_shape(basis.changes, mode, parameters))
    else:
        mode, changed = core.movement.mode, core.movement.changes(parameters)
    return Solution(
        mode=mode,
        parameters=parameters,
        changes=changed,
        curvature=plus_diagonal(jnp.pad(best.at.curvature, spare), held),
        penalty=jnp.pad(penalty, spare) + held,
        interferents=interferents,
        ranks=counts,
        energies=jnp.pad(found.energies, (0, max(plan.ranks) + 1 - len(found.energies))),
        uncounted=found.uncounted,
        plain=core.plain,
        plain_squares=core.squares,
        objective=best.at.details.left + matmul(penalty, best.x**2),
        cutoff=cutoff.total,
        noise_floor=cutoff.noise_floor,
        level=level,
        rivals=rivals,
        converged=best.converged,
    )


def _no_rivals(basis: Basis) -> Array:
    groups = max((basis.parameters - len(basis.signals)) // 4 - 1, 0)
    return jnp.zeros((changes.KINDS + groups, len(basis.signals)), basis.signals.dtype)
