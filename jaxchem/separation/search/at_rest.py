"""The search with the peaks at rest.

It starts from least squares that is blind to the interferents' profiles. The first stage minimises
a smooth count of interferents, which leads to the minimum from afar and gives the noise level. The
second is RBL with the terms beyond the cutoff. The third tries one more interferent, where the
standards have shown how far that usually moves a result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import (
    solve_definite,
    whitened,
    whitening,
)
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import either
from jaxchem_kernels.multilinear.jacobians import Jacobian
from jaxchem_kernels.multilinear.objective import cost, no_guess
from jaxchem_kernels.products import identity, length, matmul
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic
from jaxtyping import Float, PyTree

from ...core import thresholds
from ..basis import Basis, Frames
from ..residual import Cutoff
from .objective import Core
from .stages import (
    FIRST_STEPS,
    MOST_STEPS,
    SEARCHED,
    SETTLED,
    SearchPlan,
    cutoff_of,
    descended,
    deviation_of,
    in_stages,
)

# The start is blind to terms from this share of the cutoff on. With less it is also blind to noise,
# and so less precise.
_BLIND_FROM = 0.1
_NEARLY = 0.9  # of its own size: the cutoff at which the next term is made to count


class _Stage(NamedTuple):
    softness: Array
    enough: Array
    steps: tuple[Array, Array]  # the least and the most
    one_more: Array  # whether the largest term that was left counts too


class _AtRest(NamedTuple):
    """What a stage begins with."""

    start: Array
    guess: PyTree
    cutoff: Cutoff
    uncounted: Array


def search_at_rest(
    basis: Basis,
    frames: Frames,
    plan: SearchPlan,
    core: Core,
    filling_error: Array,
    given: Array | None,
) -> tuple[Minimum, Cutoff]:
    """The minimum and its cutoff. The search begins at the `given` coefficients unless they are
    NaN."""
    noise, start = basis.noise, core.plain
    if any(plan.ranks):
        rough = cutoff_of(basis, core, noise.typical, start).total
        start = _blind_start(frames, core, jnp.maximum(rough, filling_error))
    if given is not None:
        start = jnp.where(jnp.isnan(given), start, given)
    first = cutoff_of(basis, core, noise.typical, start)
    # Misfit raises the cutoff. Full softness would then pull a result far, and RBL have to return.
    softness = jnp.pad(jnp.sqrt(first.noise_floor / first.total)[None], (0, 2))
    # While the filling is rough, RBL would run off along its errors, so it only looks.
    most = jnp.array([[MOST_STEPS, 1, 0], [MOST_STEPS] * 3], jnp.int32)
    most = either(filling_error > first.total, most[0], most[1])
    stages = _Stage(
        softness=softness,
        enough=jnp.array([SEARCHED, SETTLED, SETTLED], filling_error.dtype),
        steps=(jnp.array([FIRST_STEPS, 1, 1], jnp.int32), most),
        one_more=jnp.array([False, False, True]),
    )

    known = basis.to_moves is not None and jnp.any(basis.to_moves != 0)

    def turn(state: _AtRest, stage: _Stage) -> tuple[_AtRest, tuple[Minimum, Cutoff]]:
        cutoff, (softness, enough, (least, most), one_more) = state.cutoff, stage
        if plan.auto:
            # The next term counts from a little below its own size, since the fit changes that.
            lowered = jnp.maximum(_NEARLY * state.uncounted, cutoff.noise_floor)
            cutoff = cutoff._replace(total=jnp.where(one_more, lowered, cutoff.total))
            most *= ~one_more | (known & (state.uncounted > cutoff.noise_floor + noise.misfit**2))
        # A given number of interferents is taken in the end, however weak they are.
        counted_from = jnp.maximum(cutoff.total * ((softness > 0) | plan.auto), filling_error)

        def price(residual: Array, jacobian: Jacobian, guess: PyTree) -> Quadratic:
            return cost(residual, jacobian, plan.ranks, counted_from, softness, guess=guess)

        enough *= jnp.maximum(cutoff.total, filling_error) / noise.largest_term
        best = descended(core, price, None, state.start, state.guess, enough, (least, most))
        found = best.at.details.interferents
        next_cutoff = cutoff_of(
            basis, core, deviation_of(basis, core, best, found.ranks), best.ahead
        )
        return _AtRest(best.ahead, best.at.guess, next_cutoff, found.uncounted), (best, cutoff)

    begun = _AtRest(start, no_guess(core.values, plan.ranks), first, 0 * filling_error)
    if not plan.auto or basis.to_moves is None:
        return in_stages(turn, begun, jax.tree.map(lambda each: each[:2], stages))[1]
    (fit, cutoff), (rival, _) = in_stages(turn, begun, stages)
    # What the standards' misfit would excuse is an interferent all the same, if it moves a result
    # materially, and far more than theirs does.
    moves = jnp.abs(matmul(basis.to_moves, rival.ahead - fit.ahead))
    # But the further term must not take the analyte's place, which would cost its selectivity.
    before, after = (
        length(whitened(each.at.curvature, basis.to_moves.T), axis=0) for each in (fit, rival)
    )
    kept = after < thresholds.LOST_SELECTIVITY * before
    real = rival.converged & jnp.any(moves > 1) & jnp.all(kept | (before == 0))
    return either(real, rival, fit), cutoff


def _blind_start(frames: Frames, core: Core, cutoff: Float[Array, ""]) -> Float[Array, "k"]:
    """Generalised least squares that gives little weight to the interferents' profiles.

    A mode's profiles are found in the part of the sample that lies outside the calibrated profiles
    of the other modes.
    """
    known, projectors = core.values, []
    for frame, own in zip(frames.profiles, core.bases, strict=True):
        assert frame is not None
        if own is None:
            projectors.append(matmul(frame, frame.T))
        else:  # the basis begins with the frame
            projectors.append(jnp.pad(matmul(frame.T, frame), (0, own.shape[1] - frame.shape[1])))
    arrays = jnp.concatenate([known[None], core.filling(core.signals.cells)])
    for mode, points in enumerate(known.shape):
        foreign = unfold(known - tucker.contract(known, projectors, mode), mode)
        covariance = matmul(foreign, foreign.T) / (_BLIND_FROM * cutoff)
        discount = whitening(identity(points, cutoff.dtype) + covariance)
        arrays = tucker.along(arrays, discount, mode + 1)
    flat = arrays.reshape(len(arrays), -1)
    products = matmul(flat[1:], flat.T)
    step = solve_definite(products[:, 1:], products[:, :1])[:, 0]
    return core.plain + jnp.where(jnp.isfinite(step), step, 0)
