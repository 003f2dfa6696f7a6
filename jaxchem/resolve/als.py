"""Constrained alternating least squares for an array of any order.

A matrix gives MCR-ALS and a higher order PARAFAC. Factors are (components, points) throughout.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.algebra.nnls import quadratic
from jaxchem_kernels.algebra.small import diagonal
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, matmul, ratio, root, unit
from jaxchem_kernels.solvers.iterate import Step, iterate

from ..core import thresholds
from ..core.status import Status, first_of
from .constraints.rules import Rules, all_faults
from .derivative import followed

# Calibrations take no `tol`. Where these many sweeps can, they reach the very minimum, so that
# finite differences match the gradient.
POLISH = 300


class Stopping(NamedTuple):
    tol: Any
    max_iter: Any
    accelerate: bool
    polish: Any = 0
    creeping: Any = 0


class Resolution(NamedTuple):
    factors: tuple[Array, ...]
    reports: tuple[Any, ...]
    iterations: Array
    status: Array
    loss: Array  # as a share of the sum of squares, to within a few roundings of 1

    def differentiable(
        self, data: Array, weights: Array | None, rules: Sequence[Rules]
    ) -> "Resolution":
        factors, reports = followed((self.factors, self.reports), data, weights, rules)
        return self._replace(factors=factors, reports=reports)


def alternate(
    data: Array,
    weights: Array | None,
    start: Sequence[Array],
    rules: Sequence[Rules],
    stopping: Stopping,
    *,
    binary: bool = True,
    spare: bool = False,
) -> Resolution:
    """Update each mode in turn from the others. `start[0]` only seeds its active set.

    `binary` says that `weights` only mark missing cells, which are zero in `data`. `spare`
    says that components may vanish, as interferents that a sample lacks do.
    The result has no derivatives until it is made `differentiable`.
    """
    faults, rules = list(all_faults(rules).values()), [rule.constant() for rule in rules]
    data, weights, start = constant((data, weights, start))
    weighted = data if weights is None or binary else weights * data
    total = jnp.sum(weighted * data)
    arrays = tensor.split(weighted), None if weights is None else tensor.split(weights)
    descends = not any(rule.projections for rule in rules)
    # The cheap loss is a difference of large sums. In float32 that is too coarse to steer by.
    from_residuals = stopping.accelerate and data.dtype == jnp.float32

    def sweep(point: tuple[Array, ...], last: tuple[Any, ...]) -> Step:
        factors, updates = [last[0].factor, *point], []
        move = jnp.zeros_like(total)
        for mode, (gram, rhs) in enumerate(tensor.normal_equations(*arrays, factors)):
            before = factors[mode]
            update = rules[mode].update(gram, rhs, last[mode]._replace(factor=before))
            factors[mode] = update.factor
            updates.append(update._replace(factor=None) if mode and descends else update)
            if mode and descends:
                move += quadratic(gram, update.factor - before)
        if not descends:
            # Projections can turn or rescale the factors for ever without changing the fit.
            change = tensor.compose(factors) - tensor.compose([u.factor for u in last])
            move = jnp.sum(change**2 if weights is None else weights * change**2)
        if from_residuals:
            residual = data - tensor.compose(factors)
            loss = ratio(jnp.sum(residual**2 if weights is None else weights * residual**2), total)
        else:
            loss = ratio(total + quadratic(gram, factors[-1], rhs), total)
        return Step(
            point=tuple(factors[1:]),
            extra=tuple(updates),
            loss=loss,
            move=ratio(jnp.abs(move), total),
        )

    begun = tuple(
        rule.begin(None if mode and descends else start[mode]) for mode, rule in enumerate(rules)
    )
    contradictory = jnp.any(jnp.array(faults, bool))
    far = jnp.full((), jnp.inf, data.dtype)
    step, iterations, converged = iterate(
        sweep,
        Step(point=tuple(start[1:]), extra=begun, loss=far, move=far),
        jnp.asarray(stopping.tol, data.dtype),
        jnp.where(contradictory, 0, stopping.max_iter),
        accelerate=stopping.accelerate,
        descends=descends,
        from_residuals=from_residuals,
        polish=stopping.polish,
        creeping=stopping.creeping,
    )
    factors, updates = (step.extra[0].factor, *step.point), step.extra
    finite = jnp.isfinite(total) & ~jnp.isnan(step.move) & ~jnp.isnan(step.loss)
    status = first_of(
        (contradictory, Status.CONSTRAINTS_UNMET),
        (~finite, Status.NOT_FINITE),
        (~jnp.all(jnp.stack([u.holds for u in updates])), Status.CONSTRAINTS_UNMET),
        (not spare and _collapsed(factors, rules), Status.COLLAPSED),
        (~converged | ~jnp.all(jnp.stack([u.optimal for u in updates])), Status.MAX_ITER),
    )
    reports = tuple(state for u in updates for state in u.states if state is not None)
    ended = [status, *(report.status for report in reports if hasattr(report, "status"))]
    status = first_of(*(code for code in ended))
    return Resolution(
        factors=factors, reports=reports, iterations=iterations, status=status, loss=step.loss
    )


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


def lack_of_fit(data: Array, weights: Array | None, factors: Sequence[Array]) -> Array:
    """100 √(Σ w e² / Σ w d²), from the residuals themselves."""
    w = 1 if weights is None else weights
    residual = data - tensor.compose(factors).reshape(data.shape)
    return 100 * root(ratio(jnp.sum(w * residual**2), jnp.sum(w * data**2)))


def final_lack_of_fit(data: Array, weights: Array | None, fit: Resolution) -> Array:
    """`lack_of_fit` of a constant fit, from its own loss where that has twelve digits."""
    rough = ~(1e-12 * fit.loss > epsilon(data)) | (fit.iterations == 0)
    # In the shape that the sweeps use, or XLA would fill a second copy of each for the branch.
    flat, w = jax.tree.map(lambda x: tensor.split(x, once=True).flat, (data, weights))
    return lax.cond(
        anywhere(rough),
        lambda: lack_of_fit(flat, w, fit.factors),
        lambda: 100 * root(fit.loss),
    )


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
