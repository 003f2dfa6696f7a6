"""Splitting samples into calibrated signals, interferents and a residual, for every method.

Each sample is fitted with its peaks at rest. If that fit shows a change of the peaks along some
mode, it is fitted with them moving too, and that result is kept if it is clearly better. Where the
standards move, every sample is fitted as they were.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import whitened
from jaxchem_kernels.batching import anywhere, either, map_batches
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import matmul, squares
from jaxtyping import Float

from ..core import thresholds
from ..core.method import Context
from .basis import (
    Basis,
    basis_of,
    frames_at_rest,
    frames_in_motion,
    has_holes,
    scaled,
)
from .calibrated import CalibratedSignals
from .gaps import Gaps, filled_in_turns, first_filling
from .moving.motion import STILL
from .moving.movement import Movement, movements_of
from .plain import without_interferents
from .polish import polished
from .screen import MOST_UNEXPLAINED, changed_mode, screens_of
from .search.solver import Solution, solution_of
from .search.stages import SearchPlan
from .verdict import Separation, judge_of

Found = tuple[Solution, Array]  # with the sample's cells, and its filling in the gaps


def separate(
    calibrated: CalibratedSignals,
    X: Float[Array, "samples *cells"],
    context: Context,
    probes: Float[Array, "probes _"] | None = None,
    whiten: Float[Array, "terms scores"] | None = None,
) -> Separation:
    """Fit each sample, with the interferents that `context` asks for.

    If it is given, ‖whiten · scores‖² is a sample's leverage among the standards.
    """
    if not any(context.ranks) and context._motion is None:
        return without_interferents(calibrated, X - calibrated.origin[None], context, probes)
    basis, unit = basis_of(calibrated, context, whiten), constant(calibrated.noise.size)
    search = _search_of(*constant((calibrated, basis, context)))
    judge = judge_of(calibrated, basis, context)
    signals = scaled(constant(calibrated), has_holes(calibrated, context))[0]
    spans = constant(calibrated.frames or calibrated.spans)

    def one(x: Array) -> Separation:
        x, gaps = x * (1 / unit), None
        if context.missing is not False:
            x, gaps = first_filling(signals, spans, constant(calibrated.origin) / unit, x)
        x, seen = x - basis.origin, None if gaps is None else gaps.seen
        solution, filled, lacked = search(constant(x), gaps)
        filled = x if seen is None else jnp.where(seen, x, filled)
        fitted = polished(basis, solution, filled, seen, probes)
        return judge(solution, fitted, x, seen)._replace(lacked=lacked)

    return map_batches(one, X, used=context._used, uneven=basis.movements is not None)


def _search_of(
    calibrated: CalibratedSignals, basis: Basis, context: Context
) -> Callable[[Array, Gaps | None], tuple[Solution, Array, Array | None]]:
    """The function that searches for one sample's best fit.

    That function returns the solution and the sample with its gaps filled. Its third result is the
    mode along which the peaks seem to move, if this program cannot fit that, or else STILL.
    """
    motion, plan = context._motion, SearchPlan(context.ranks, context.auto)
    modes = () if basis.movements is None else basis.movements.modes
    in_motion = [frames_in_motion(calibrated, basis, mode) for mode in modes]
    if not context._moved:
        at_rest = [frames_at_rest(calibrated, basis, has_holes(calibrated, context))]
    if not context._moved and motion is not None:
        movements = basis.movements
        if movements is None or list(modes) != motion.modes:
            movements = movements_of(
                basis.origin, basis.signals, motion, calibrated.noise.size, motion.modes
            )
        screens = screens_of(basis, movements)

    def search(x: Array, gaps: Gaps | None) -> tuple[Solution, Array, Array | None]:
        def fit(movement: Movement | None) -> Found:
            frames = at_rest if movement is None else in_motion
            own = partial(solution_of, basis, frames, movement, plan)
            held = basis._replace(movements=None) if movement is None else basis
            return filled_in_turns(own, held, x, gaps)

        if context._moved and basis.movements is not None:
            return *fit(jax.tree.map(lambda stack: stack[0], basis.movements.each)), None
        best = fit(None)
        if motion is None:
            return *best, None
        asked, least = changed_mode(screens, motion.modes, basis.noise, *best)
        asked = jnp.where(motion.mode == STILL, asked, motion.mode)
        if basis.movements is None:
            return *best, asked

        def turn(best: Found, own: Movement) -> tuple[Found, None]:
            def better() -> Found:
                rival = fit(own)
                clear = _is_clearly_better(basis, rival[0], best[0], least)
                taken = (asked == own.mode) & (clear | (motion.mode == own.mode))
                return either(taken, rival, best)

            return lax.cond(anywhere(asked == own.mode), better, lambda: best), None

        best = lax.scan(turn, best, basis.movements.each)[0]
        return *best, jnp.where(jnp.any(asked == basis.movements.each.mode), STILL, asked)

    return search


def _is_clearly_better(basis: Basis, moved: Solution, still: Solution, least: Array) -> Array:
    # Each interferent that the moved fit spares is worth two cutoffs: one for the noise that it
    # fits, and one for the errors of the calibration that it takes up.
    fewer = (jnp.max(still.ranks) - jnp.max(moved.ranks)).astype(least.dtype)
    gain = still.objective - moved.objective + 2 * fewer * still.cutoff
    # The two fits compress a sample differently, so the motion itself must earn the gain: the
    # squares that it explains, and no change of the amounts could.
    gains = whitened(moved.curvature, matmul(moved.curvature, moved.parameters[:, None]))
    by_motion = squares(gains[len(basis.signals) :])
    # Motion also fits much of a faint background, but leaves a term of it above the noise.
    noise = basis.noise_in_motion.at_least(moved.level)
    usual = noise.largest_term * noise.typical**2 / thresholds.NOISE_FLOOR_MARGIN
    left = moved.uncounted - usual - (moved.cutoff - moved.noise_floor)
    return (jnp.minimum(gain, by_motion) > least) & (left < MOST_UNEXPLAINED * by_motion)
