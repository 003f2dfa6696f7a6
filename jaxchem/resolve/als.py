"""Constrained alternating least squares for an array of any order.

A matrix gives MCR-ALS and a higher order PARAFAC. Factors are (components, points) throughout.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.algebra.nnls import quadratic
from jaxchem_kernels.algebra.small import diagonal
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import anywhere, best_of, in_turn
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import epsilon, matmul, ratio, root, unit
from jaxchem_kernels.solvers.iterate import Iterate, iterate
from jaxtyping import Float, PyTree

from ..core import thresholds, validation
from ..core.status import Status, first_of
from . import splitting
from .constraints.base import Constraint, Layout
from .constraints.rules import Rules, Update, all_faults

# Calibrations take no `tol`. Where these many sweeps can, they reach the very minimum, so that
# finite differences match the gradient.
POLISH = 300
_AT_ONCE = 3  # sweeps, within which a fit ends only if it began at its solution


class Stopping(NamedTuple):
    tol: Array | float
    max_iter: Array | int
    accelerate: bool
    polish: Array | int = 0
    creeping: Array | float = 0
    history: int = 0  # for how many sweeps the lack of fit is kept


class Resolution(NamedTuple):
    factors: tuple[Float[Array, "components _"], ...]
    reports: tuple[PyTree, ...]
    iterations: Array
    status: Array
    loss: Array  # as a share of the sum of squares, to within a few roundings of 1
    copies: tuple[splitting.Copies | None, ...]
    history: Array | None


class _Plan(NamedTuple):
    """What shapes the program."""

    layouts: tuple[Layout, ...]
    accelerate: bool
    history: int
    binary: bool
    spare: bool


class _Problem(NamedTuple):
    data: Array
    weights: Array | None
    start: list[Array]
    constraints: list[list[Constraint]]
    tol: Array
    max_iter: Array
    polish: Array | int
    creeping: Array | float


def alternate(
    data: Float[Array, "*cells"],
    weights: Float[Array, "*#cells"] | None,
    start: Sequence[Float[Array, "components _"]],
    rules: Sequence[Rules],
    stopping: Stopping,
    *,
    binary: bool = True,
    spare: bool = False,
) -> Resolution:
    """Update each mode in turn from the others. `start[0]` only seeds its active set.

    `binary` says that `weights` only mark missing cells, which are zero in `data`. `spare`
    says that components may vanish, as interferents that a sample lacks do.

    The derivative is that of the sweeps that were run. Where other factors fit as well, only the
    way from the start decides among them.
    """
    layouts = tuple(rule.layout for rule in rules)
    plan = _Plan(layouts, stopping.accelerate, stopping.history, binary, spare)
    problem = _Problem(
        data=data,
        weights=weights,
        start=list(start),
        constraints=[rule.constraints for rule in rules],
        tol=jnp.asarray(stopping.tol, data.dtype),
        max_iter=jnp.asarray(stopping.max_iter, jnp.int32),
        polish=stopping.polish,
        creeping=stopping.creeping,
    )
    fit = in_turn(partial(_alternate, plan))(constant(problem))
    # A start that is the solution already takes no sweeps to speak of, but any change would.
    at_once = (fit.iterations <= _AT_ONCE) & (fit.iterations < stopping.max_iter)
    inputs = problem, jnp.where(at_once, jnp.minimum(POLISH, problem.max_iter), fit.iterations)
    retraced = partial(_retraced, plan._replace(history=0))
    factors, reports = differentiated_as(retraced, (fit.factors, fit.reports), inputs)
    return fit._replace(factors=factors, reports=reports)


def _retraced(plan: _Plan, inputs: tuple[_Problem, Array]) -> PyTree:
    fit = _alternate(plan, *inputs)
    return fit.factors, fit.reports


def _alternate(plan: _Plan, problem: _Problem, retrace: Array | None = None) -> Resolution:
    (data, weights, start, constraints, *_), binary = problem, plan.binary
    rules = list(map(Rules, constraints, plan.layouts))
    faults = list(all_faults(rules).values())
    weighted = data if weights is None or binary else weights * data
    total = jnp.sum(weighted * data)
    arrays = tensor.split(weighted), None if weights is None else tensor.split(weights)
    projects = any(rule.projections for rule in rules)
    penalised = any(rule.penalties for rule in rules)
    scale = splitting.scale_of(data, weights)
    # The cheap loss is a difference of large sums. In float32 that is too coarse to steer by.
    from_residuals = plan.accelerate and data.dtype == jnp.float32

    def sweep(
        point: tuple[Array, ...],
        extra: tuple[tuple[Update, ...], tuple[splitting.Copies | None, ...]],
    ) -> Iterate:
        (last, copies), updates = (extra[0], list(extra[1])), []
        factors, move = [last[0].factor, *point], jnp.zeros_like(total)
        unsettled: Array | float = 0.0
        each_mode = splitting.normal_equations(arrays, factors, rules, copies, scale)
        for mode, equations in enumerate(each_mode):
            (gram, rhs), before = equations[:2], factors[mode]
            unsettled += equations.unsettled
            update = rules[mode].update(gram, rhs, last[mode]._replace(factor=before))
            factors[mode] = update.factor
            updates.append(update._replace(factor=None) if mode and not projects else update)
            if mode and not projects:
                move += quadratic(gram, update.factor - before)
        if projects:
            # Projections can turn or rescale the factors for ever without changing the fit.
            change = tensor.compose(factors) - tensor.compose([u.factor for u in last])
            move = jnp.sum(change**2 if weights is None else weights * change**2)
        if from_residuals:
            residual = data - tensor.compose(factors)
            loss = ratio(jnp.sum(residual**2 if weights is None else weights * residual**2), total)
        else:
            gram, rhs = equations.plain
            loss = ratio(total + quadratic(gram, factors[-1], rhs), total)
        move = ratio(jnp.abs(move), total)
        if penalised:
            loss, move = loss + sum(map(splitting.price, rules, copies)), move + unsettled
        return Iterate(
            point=tuple(factors[1:]),
            extra=(tuple(updates), tuple(copies)),
            loss=constant(loss),
            move=constant(move),
            figure=lack_of_fit(data, weights, factors) if plan.history else None,
        )

    begun = tuple(
        rule.begin(None if mode and not projects else start[mode])
        for mode, rule in enumerate(rules)
    )
    contradictory = jnp.any(jnp.array(faults, bool))
    far = jnp.full((), jnp.inf, data.dtype)
    extra = begun, tuple(map(splitting.blank, rules))
    step, iterations, converged, history = iterate(
        sweep,
        Iterate(tuple(start[1:]), extra, far, far, far if plan.history else None),
        problem.tol,
        jnp.where(contradictory, 0, problem.max_iter),
        accelerate=plan.accelerate,
        descends=not (projects or penalised),
        from_residuals=from_residuals,
        polish=problem.polish,
        creeping=problem.creeping,
        history=plan.history,
        retrace=retrace,
    )
    updates, copies = step.extra
    factors = tuple(map(splitting.with_zeros, (updates[0].factor, *step.point), rules, copies))
    finite = jnp.isfinite(total) & ~jnp.isnan(step.move) & ~jnp.isnan(step.loss)
    status = first_of(
        (contradictory, Status.CONSTRAINTS_UNMET),
        (~finite, Status.NOT_FINITE),
        (~jnp.all(jnp.stack([u.holds for u in updates])), Status.CONSTRAINTS_UNMET),
        (not plan.spare and _collapsed(constant(factors), rules), Status.COLLAPSED),
        (~converged | ~jnp.all(jnp.stack([u.optimal for u in updates])), Status.MAX_ITER),
    )
    reports = tuple(state for u in updates for state in u.states if state is not None)
    ended = [status, *(report.status for report in reports if hasattr(report, "status"))]
    status = first_of(*(code for code in ended))
    return Resolution(
        factors=factors,
        reports=reports,
        iterations=iterations,
        status=status,
        loss=step.loss,
        copies=copies,
        history=history,
    )


def best_start(fits: Resolution, lack: Array) -> tuple[Resolution, Array, Array]:
    """Of fits along a first axis: the best, its lack of fit, and how many starts reached it."""
    failed = (fits.status == Status.NOT_FINITE) | (fits.status == Status.CONSTRAINTS_UNMET)
    misfit = 100 * root(jnp.abs(fits.loss)) if any(fits.copies) else lack  # with the penalties
    least = jnp.min(jnp.where(failed, jnp.inf, misfit))
    agree = ~failed & (misfit <= least * (1 + 1e-4) + 100 * epsilon(lack) ** 0.5)
    return *best_of((fits, lack), agree * (1 + (fits.status == 0))), jnp.sum(agree, dtype=jnp.int32)


def history_length(wanted: bool, max_iter: Array | int) -> int:
    return validation.count(max_iter, "with history=True, max_iter") if wanted else 0


def history_so_far(history: Array | None, iterations: Array) -> Array | None:
    if history is None or validation.is_traced(constant(iterations)):
        return history
    return jax.device_put(np.asarray(constant(history))[: int(iterations)])


def _collapsed(factors: Sequence[Array], rules: Sequence[Rules]) -> Array:
    """Whether a component is lost in rounding, or a free factor has no unique least squares."""
    grams = [matmul(factor, factor.T) for factor in factors]
    energy = diagonal(math.prod(grams[1:], start=grams[0]))
    collapsed = jnp.any(energy <= epsilon(energy) ** 1.5 * jnp.max(energy))
    free = [m for m, rule in enumerate(rules) if rule.limits.fixed is None and not rule.projections]
    if free:
        normal = [math.prod(grams[:mode] + grams[mode + 1 :]) for mode in free]
        collapsed |= jnp.any(undetermined(jnp.stack(normal)))
    return collapsed


def lack_of_fit(
    data: Array, weights: Array | None, factors: Sequence[Float[Array, "components _"]]
) -> Float[Array, ""]:
    """100 √(Σ w e² / Σ w d²), from the residuals themselves."""
    w = 1 if weights is None else weights
    residual = data - tensor.compose(factors).reshape(data.shape)
    return 100 * root(ratio(jnp.sum(w * residual**2), jnp.sum(w * data**2)))


def final_lack_of_fit(data: Array, weights: Array | None, fit: Resolution) -> Array:
    """`lack_of_fit`, from the fit's own loss where that has twelve digits."""
    exact = data, weights, fit.factors
    data, weights, fit = constant((data, weights, fit))
    rough = ~(1e-12 * fit.loss > epsilon(data)) | (fit.iterations == 0) | any(fit.copies)
    # In the shape that the sweeps use, or XLA would fill a second copy of each for the branch.
    flat, w = jax.tree.map(lambda x: tensor.split(x, once=True).flat, (data, weights))
    value = lax.cond(
        anywhere(rough),
        lambda: lack_of_fit(flat, w, fit.factors),
        lambda: 100 * root(fit.loss),
    )
    return differentiated_as(lambda arguments: lack_of_fit(*arguments), value, exact)


def blank_undetermined(fit: Resolution, seen: Array | None, rules: Sequence[Rules]) -> Resolution:
    """NaN in the free values of each point that has fewer measured cells than unknowns.

    Also where a point was measured only in cells in which the component has next to no signal.
    """
    if seen is None:
        return fit
    factors, any_open = [], jnp.asarray(False)
    # A last row of ones counts the cells.
    squares = [jnp.vstack([unit(f, axis=1) ** 2, jnp.ones_like(f[:1])]) for f in fit.factors]
    measured = tensor.contractions(tensor.split(seen, once=True), squares)
    for factor, rule, sums in zip(fit.factors, rules, measured, strict=True):
        share, equations, limits = sums[:-1], sums[-1], rule.limits
        free = jnp.ones(factor.shape, bool) if limits.fixed is None else jnp.isnan(limits.fixed)
        if limits.members is not None:
            equations += jnp.sum(jnp.any(limits.members & free[None], axis=1), 0, sums.dtype)
        unseen = share < thresholds.UNSEEN * jnp.max(share, axis=1, keepdims=True)
        if limits.members is not None:
            unseen &= jnp.sum(unseen & free, axis=0, keepdims=True) > 1  # else the sum fixes it
        is_open = free & (unseen | (equations < jnp.sum(free, 0, sums.dtype))[None])
        factors.append(jnp.where(is_open, jnp.nan, factor))
        any_open |= jnp.any(is_open)
    status = first_of(fit.status, (any_open, Status.UNDETERMINED))
    return fit._replace(factors=tuple(factors), status=status)
