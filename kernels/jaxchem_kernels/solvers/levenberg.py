"""Small dense Levenberg-Marquardt within bounds, with the Jacobian from autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra.small import solve_masked
from ..batching import either
from ..products import epsilon, matmul

_POLISHING = 15
_CAUTIOUS = 15


class Minimum(NamedTuple):
    x: Array  # (parameters,)
    loss: Array
    hessian: Array  # (parameters, parameters): JᵀJ
    iterations: Array
    converged: Array


class _Descent(NamedTuple):
    best: Minimum
    gradient: Array
    damping: Array
    proposal: Array


def levenberg(
    residual: Callable[[Array], Array],
    start: Array,
    lower: Array,
    upper: Array,
    size: Array,
    *,
    tol: Any = 1e-10,
    polish: Any = True,
    max_iter: Any = 200,
    near: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Minimum:
    """Minimise ‖residual(x)‖². Equal bounds fix a parameter.

    It ends when a full step would gain less than `tol` times the loss, or only the rounding of
    data whose sum of squares is `size`. With `polish` its first steps ask for far more, so that
    finite differences match the gradient. `near(x)` bounds a step from x, which could otherwise
    leap onto a plateau. Only a late step to the lower bound may pass it.
    """
    eps, identity = epsilon(start), jnp.eye(len(start), dtype=start.dtype)

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        jacobian, values = jax.jacfwd(lambda x: (residual(x).ravel(),) * 2, has_aux=True)(x)
        return jnp.sum(values**2), matmul(values, jacobian), matmul(jacobian.T, jacobian)

    def step(state: _Descent) -> _Descent:
        best, gradient, damping, proposal = state
        loss, *derivatives = evaluate(proposal)
        slack = 4 * eps * jnp.sqrt(best.loss) * jnp.sqrt(size)
        better = (best.iterations == 0) | (loss <= best.loss + slack)
        x, loss, gradient, hessian = either(
            better,
            (proposal, loss, *derivatives),
            (best.x, best.loss, gradient, best.hessian),
        )
        damping = jnp.where(
            better & (loss < best.loss), damping / 4, jnp.maximum(5 * damping, 1e-3)
        )
        free = ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))
        # The damped step is taken; the full one tells how much is left to gain.
        systems = jnp.stack([hessian * (1 + damping * identity), hessian], axis=-1)
        both = jnp.broadcast_to(free[:, None], (len(x), 2))
        rhs = jnp.broadcast_to(gradient[:, None, None], (len(x), 1, 2))
        damped, full = solve_masked(systems, both, rhs)[:, 0].T
        fine = polish & (best.iterations < _POLISHING) & (eps < 1e-10)
        converged = (
            jnp.sum(full * gradient)
            <= jnp.where(fine, 1e-13 * loss, tol * loss) + 64 * eps**2 * size
        )
        converged |= damping > 1 / eps  # no step at all goes down
        best = Minimum(
            x=x,
            loss=loss,
            hessian=hessian,
            iterations=best.iterations + 1,
            converged=converged & jnp.isfinite(loss),
        )
        target = x - damped
        if near is not None:
            to_bound = (target <= lower) & (best.iterations >= _CAUTIOUS)
            target = jnp.where(to_bound, target, jnp.clip(target, *near(x)))
        return _Descent(
            best=best,
            gradient=gradient,
            damping=damping,
            proposal=jnp.clip(target, lower, upper),
        )

    def going(state: _Descent) -> Array:
        best = state.best
        return ~best.converged & (best.iterations < max_iter) & ~jnp.isnan(best.loss)

    start = jnp.clip(start, lower, upper)
    far, zero = jnp.full((), jnp.inf, start.dtype), jnp.zeros((), jnp.int32)
    first = Minimum(
        x=start, loss=far, hessian=identity, iterations=zero, converged=jnp.asarray(False)
    )
    return lax.while_loop(
        going,
        step,
        _Descent(
            best=first, gradient=start, damping=jnp.full((), 0.1, start.dtype), proposal=start
        ),
    ).best
