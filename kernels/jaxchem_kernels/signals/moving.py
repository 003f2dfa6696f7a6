"""Fitting peaks that move to a run x (times, channels), beside a baseline and unknown terms.

    x = Σ_j amount_j · warped(profile_j) ⊗ spectrum_j + Bᵀb + Uᵀv + residual

B holds fixed polynomials and U unknown profiles, both as orthonormal rows; b and v are free.
Terms form groups, which share an amount and a change of shape. A group's change is the run's
plus its own. Gauss-Newton moves those, with the rest projected out. Every derivative is a profile
times a spectrum, so the normal equations come from small Gram matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra.small import diagonal, inverse, log_determinant, orthonormal, solve, solve_masked
from ..batching import either
from ..implicit import at_fixed_point, constant
from ..products import einsum, epsilon, matmul, outside, ratio
from . import warp

_MAX_STEPS = 100
_LONGEST_STEP = 1.0, 0.25, 0.15, 0.15  # for each kind of change: as far as a line is trusted
REACH = 8.0  # of a shift, in widths
_SCANNED = 41  # shifts within that


class Peaks(NamedTuple):
    curves: warp.Curves  # a profile a term
    spectra: Array  # (terms, channels)
    members: Array  # (groups, terms): 1 where a term belongs to a group
    width: Array  # (groups,) in points
    baseline: Array  # B, (polynomials, times); unused rows are zero

    @property
    def typical_width(self) -> Array:
        """The unit of the run's shift."""
        return jnp.sum(self.width * self.used) / jnp.maximum(jnp.sum(self.used), 1)

    @property
    def used(self) -> Array:
        """(groups,): whether it has any signal."""
        return jnp.any(matmul(self.members, self.spectra**2) > 0, axis=1)


class Parameters(NamedTuple):
    amounts: Array  # (groups,)
    run: Array  # (4,) as for `warp.warped`
    each: Array  # (groups, 4) of each group, beside the run's

    def flat(self) -> Array:
        return jnp.concatenate([self.amounts, self.run, self.each.ravel()])

    @staticmethod
    def of(flat: Array) -> "Parameters":
        groups = (len(flat) - 4) // 5
        return Parameters(
            flat[:groups], flat[groups : groups + 4], flat[groups + 4 :].reshape(-1, 4)
        )


class Freedom(NamedTuple):
    """What a fit may change. Both arrays are as `Parameters.flat`."""

    free: Array
    penalty: Array  # on each squared parameter, which holds those that the data leave open
    unknown: Array  # (rows of U,): 1 for each in use


class Point(NamedTuple):
    parameters: Array  # flat
    unknown: Array  # U
    filling: Array | None  # what stands in for the missing cells of x


class Fit(NamedTuple):
    point: Point
    residual: Array  # zero where missing
    unknown_spectra: Array  # v
    hessian: Array  # of half the loss, with the penalty
    gradient: Array  # downhill
    loss: Array  # with the penalty


def peaks(profiles: Array, spectra: Array, members: Array, baseline: Array) -> Peaks:
    """From `profiles` (terms, times) and `spectra` of unit length or zero."""
    centre, width = warp.centre_and_width(matmul(members, profiles**2))
    curves = warp.curves(profiles, matmul(centre, members), matmul(width, members))
    return Peaks(curves=curves, spectra=spectra, members=members, width=width, baseline=baseline)


def at_rest(amounts: Array) -> Parameters:
    return Parameters(
        amounts, jnp.zeros(4, amounts.dtype), jnp.zeros((len(amounts), 4), amounts.dtype)
    )


def changes(peaks: Peaks, parameters: Parameters) -> Array:
    """(groups, 4): each group's whole change, with shifts in its own widths."""
    units = jnp.ones_like(parameters.each).at[:, warp.SHIFT].set(peaks.typical_width / peaks.width)
    return parameters.each + parameters.run[None] * units


def profiles(peaks: Peaks, flat: Array) -> Array:
    """(terms, times), moved and at their amounts."""
    parameters = Parameters.of(flat)
    moved = warp.warped(peaks.curves, matmul(peaks.members.T, changes(peaks, parameters)))[0]
    return matmul(parameters.amounts, peaks.members)[:, None] * moved


def levelled(x: Array, basis: Array) -> Array:
    """`x` (times, channels) less its part on the profiles in `basis`."""
    return x - matmul(basis.T, matmul(basis, x))


def filled_in(x: Array, seen: Array | None, filling: Array | None) -> Array:
    return x if seen is None or filling is None else jnp.where(seen > 0, x, filling)


def evaluate(peaks: Peaks, x: Array, seen: Array | None, freedom: Freedom, point: Point) -> Fit:
    """The fit at `point`, after one sweep towards the best U, and its normal equations."""
    flat, members = point.parameters, peaks.members
    parameters = Parameters.of(flat)
    change = matmul(members.T, changes(peaks, parameters))
    amounts = matmul(parameters.amounts, members)[:, None]
    moved, slopes = warp.warped(peaks.curves, change)

    filled = filled_in(x, seen, point.filling)
    rest = levelled(filled - matmul((amounts * moved).T, peaks.spectra), peaks.baseline)
    unknown, unknown_spectra, directions = point.unknown, peaks.spectra[:0], peaks.spectra[:0]
    if len(unknown):
        directions = orthonormal(matmul(unknown * freedom.unknown[:, None], rest))[0]
        unknown = orthonormal(matmul(directions, rest.T))[0]
        unknown_spectra = matmul(unknown, rest)
        rest -= matmul(unknown.T, unknown_spectra)
    residual = rest if seen is None else seen * rest

    # Five derivatives a term: by its amount, and by each kind of change.
    derivatives = jnp.concatenate([moved[None], amounts[None] * slopes]).reshape(-1, len(x))
    derivatives = outside(derivatives, jnp.concatenate([peaks.baseline, unknown]))
    spectra = outside(peaks.spectra, directions)
    gram = matmul(derivatives, derivatives.T) * jnp.tile(matmul(spectra, spectra.T), (5, 5))
    pull = jnp.sum(derivatives * jnp.tile(matmul(spectra, rest.T), (5, 1)), axis=1)

    def by_term(flat: Array) -> Array:
        direction = Parameters.of(flat)
        return matmul(jnp.vstack([direction.amounts, changes(peaks, direction).T]), members).ravel()

    chain = jax.vmap(by_term)(jnp.eye(len(flat), dtype=x.dtype))
    return Fit(
        point=Point(flat, unknown, None if seen is None else filled - rest),
        residual=residual,
        unknown_spectra=unknown_spectra,
        hessian=matmul(chain, matmul(gram, chain.T)) + jnp.diag(freedom.penalty),
        gradient=matmul(chain, pull) - freedom.penalty * flat,
        loss=jnp.sum(residual**2) + jnp.sum(freedom.penalty * flat**2),
    )


def newton_step(fit: Fit, free: Array) -> Array:
    """The Gauss-Newton step, shortened to where a peak's slope still tells the way."""
    step = solve_masked(fit.hessian[..., None], free[:, None], fit.gradient[:, None, None])[:, 0, 0]
    change = Parameters.of(step)
    longest = jnp.array(_LONGEST_STEP, step.dtype)[None]
    excess = jnp.max(jnp.abs(jnp.vstack([change.run, change.each])) / longest)
    return step / jnp.maximum(excess, 1)


def advanced(peaks: Peaks, point: Point, step: Array) -> Point:
    """`point` after `step`. The cells that stand in for missing ones follow the peaks."""
    flat, filling = point.parameters + step, point.filling
    if filling is not None:
        difference = profiles(peaks, flat) - profiles(peaks, point.parameters)
        taken = jnp.concatenate([peaks.baseline, point.unknown])
        filling += matmul(outside(difference, taken).T, peaks.spectra)
    return Point(flat, point.unknown, filling)


class _Descent(NamedTuple):
    best: Fit
    proposal: Point
    stride: Array  # the share of the full step that is tried
    steps: Array
    converged: Array


def minimise(
    peaks: Peaks, x: Array, seen: Array | None, freedom: Freedom, start: Point, tolerance: Array
) -> tuple[Fit, Array]:
    """The nearest minimum, and whether a step there gains under `tolerance` of the loss."""
    eps, size = epsilon(x), jnp.sum(x * x)

    def descend(state: _Descent) -> _Descent:
        trial, last = evaluate(peaks, x, seen, freedom, state.proposal), state.best
        rounding = 8 * eps * jnp.sqrt(trial.loss * size) + 64 * eps**2 * size
        better = (state.steps == 0) | (trial.loss <= last.loss + rounding)
        best = either(better, trial, last)
        stride = jnp.where(better, jnp.minimum(2 * state.stride, 1), state.stride / 4)
        step = newton_step(best, freedom.free)
        # A spare row of U chases noise for long, and far less than the noise cannot matter.
        slight = jnp.where(state.steps < 20, tolerance, jnp.maximum(tolerance, 0.05 / x.size))
        gain = jnp.maximum(jnp.sum(step * best.gradient), last.loss - best.loss - rounding)
        converged = (state.steps > 0) & (gain <= slight * best.loss + 64 * eps**2 * size)
        proposal = advanced(peaks, best.point, stride * step)
        return _Descent(
            best=best,
            proposal=proposal,
            stride=stride,
            steps=state.steps + 1,
            converged=converged | (stride < 1e-3),
        )

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, peaks, x, seen, freedom, start))
    first = _Descent(
        best=nothing,
        proposal=start,
        stride=jnp.ones((), x.dtype),
        steps=jnp.int32(0),
        converged=jnp.asarray(False),
    )
    last = lax.while_loop(lambda s: ~s.converged & (s.steps < _MAX_STEPS), descend, first)
    return last.best, last.converged


def followed(peaks: Peaks, x: Array, seen: Array | None, freedom: Freedom, point: Point) -> Point:
    """`point`, a minimum, with its derivatives in `peaks` and `x`."""
    return at_fixed_point(_iterate, point, (peaks, x, seen, freedom, constant(point.unknown)))


def _iterate(point: Point, inputs: tuple[Peaks, Array, Array | None, Freedom, Array]) -> Point:
    peaks, x, seen, freedom, reference = inputs
    fit = evaluate(peaks, x, seen, freedom, point)
    moved = advanced(peaks, fit.point, newton_step(fit, freedom.free))
    # Only the span of U matters, so it must not turn within that.
    return moved._replace(unknown=matmul(matmul(reference, moved.unknown.T), moved.unknown))


def covariance(fit: Fit, free: Array) -> Array:
    """Of the parameters, for noise of unit variance. It is vast for one that nothing fixes."""
    hessian = jnp.where(free[:, None] & free[None], fit.hessian, 0)
    return inverse(
        hessian + jnp.diag(free * (64 * epsilon(hessian) * jnp.maximum(diagonal(hessian), 1e-4)))
    )


class Prospect(NamedTuple):
    parameters: Array
    loss: Array
    covariance: Array
    information: Array  # log det(prior covariance / posterior covariance): what freedom costs


def prospect(fit: Fit, freedom: Freedom, penalty: Array) -> Prospect:
    """The minimum under another `penalty`, as the normal equations of `fit` foresee it."""
    flat, more = fit.point.parameters, penalty - freedom.penalty
    spread = covariance(fit._replace(hessian=fit.hessian + jnp.diag(more)), freedom.free)
    gradient = fit.gradient - more * flat
    step = matmul(spread, gradient)
    held = freedom.free & (penalty > 0)
    scale = jnp.sqrt(jnp.where(held, penalty, 0))
    return Prospect(
        parameters=flat + step,
        loss=fit.loss + jnp.sum(more * flat**2) - jnp.sum(step * gradient),
        covariance=spread,
        information=-log_determinant(
            spread * scale[:, None] * scale[None]
            + jnp.diag((~held).astype(flat.dtype) + epsilon(flat))
        ),
    )


def with_amounts(peaks: Peaks, x: Array, unknown: Array, flat: Array) -> Array:
    """These changes with their least-squares amounts, from which Gauss-Newton sees the slopes."""
    start = Parameters.of(flat)
    _, gram, pull = _amount_equations(peaks, matmul(peaks.spectra, x.T), unknown, start)
    return start._replace(amounts=solve(gram, pull)).flat()


def _amount_equations(
    peaks: Peaks, traces: Array, unknown: Array, parameters: Parameters
) -> tuple[Array, Array, Array]:
    """The moved profiles at unit amounts, and the normal equations for the amounts."""
    moved = profiles(peaks, parameters._replace(amounts=jnp.ones_like(parameters.amounts)).flat())
    moved = outside(moved, jnp.concatenate([peaks.baseline, unknown]))
    pull = matmul(peaks.members, jnp.sum(moved * traces, axis=1))
    return moved, group_gram(moved, peaks.spectra, peaks.members), pull


def group_gram(profiles: Array, spectra: Array, members: Array) -> Array:
    """The products of the groups' whole signals."""
    terms = matmul(profiles, profiles.T) * matmul(spectra, spectra.T)
    return einsum("gj,jk,hk->gh", members, terms, members)


def scan(
    peaks: Peaks, x: Array, unknown: Array, noise: Array, held_amounts: Array | None = None
) -> tuple[Parameters, Parameters]:
    """Starts for large shifts: the best of a grid for the whole run, and for each group alone.

    `noise` is the gain that a shift by one width must bring. `held_amounts`
    stay as they are, up to a common factor.
    """
    members, spectra = peaks.members, peaks.spectra
    reach = jnp.minimum(REACH, len(x) / (2 * peaks.typical_width))
    grid = reach * jnp.linspace(-1, 1, _SCANNED, dtype=x.dtype)
    overlap = matmul(spectra, spectra.T)
    traces = matmul(spectra, x.T)
    # Where spectra are too alike to tell apart, each trace keeps its neighbours' peaks.
    unmixing = inverse(overlap + 1e-3 * jnp.eye(len(spectra), dtype=x.dtype))
    alone = matmul(unmixing, traces)

    def gains(shift: Array) -> tuple[Array, Array]:
        still = at_rest(jnp.ones(len(members), x.dtype))
        shifted = still._replace(run=still.run.at[warp.SHIFT].set(shift))
        moved, gram, pull = _amount_equations(peaks, traces, unknown, shifted)
        amounts = jnp.maximum(solve(gram, pull), 0)  # a peak cannot be explained by its negative
        if held_amounts is not None:
            amounts = held_amounts * jnp.maximum(
                ratio(matmul(held_amounts, pull), matmul(held_amounts, matmul(gram, held_amounts))),
                0,
            )
        match = jnp.maximum(matmul(members, jnp.sum(moved * alone, axis=1)), 0)
        size = matmul(members, jnp.sum(moved**2, axis=1) * jnp.diagonal(unmixing))
        return jnp.sum(amounts * (2 * pull - matmul(gram, amounts))), ratio(match**2, size)

    together, alone_gains = jax.vmap(gains)(grid)
    run = grid[jnp.argmax(together - noise * grid**2 / REACH)]
    each = grid[jnp.argmax(alone_gains - noise * (grid[:, None] - run) ** 2, axis=0)] - run
    start = at_rest(jnp.zeros(len(members), x.dtype) if held_amounts is None else held_amounts)
    start = start._replace(run=start.run.at[warp.SHIFT].set(run))
    each = jnp.where(
        True if held_amounts is None else held_amounts != 0,
        each * peaks.typical_width / peaks.width,
        0,
    )
    return start, start._replace(each=start.each.at[:, warp.SHIFT].set(each))
