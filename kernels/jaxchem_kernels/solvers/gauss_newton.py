"""The damped Gauss-Newton loop, for any objective that gives its gradient and curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ..algebra.small import solve_masked
from ..batching import anywhere, either, in_blocks
from ..products import epsilon, identity, matmul

_POLISHING = 15
_CAUTIOUS = 15


class Quadratic(NamedTuple):
    """An objective near a point: loss − 2 gradient · step + step · curvature · step."""

    loss: Float[Array, ""]
    gradient: Float[Array, "parameters"]  # downhill
    curvature: Float[Array, "parameters parameters"]
    details: PyTree = None  # whatever else was found there
    guess: PyTree = None  # from which to begin the evaluation at the next point


class Minimum(NamedTuple):
    x: Float[Array, "parameters"]
    at: Quadratic
    ahead: Float[Array, "parameters"]  # x after one more step
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def descend(
    evaluate: Callable[[Array, PyTree], Quadratic],
    start: Float[Array, "parameters"],
    bounds: tuple[Float[Array, "parameters"], Float[Array, "parameters"]],
    size: Float[Array, ""],
    enough: Callable[[Array, Array], Array],
    *,
    max_iter: Array | int,
    damping: float = 0.0,
    retreat: float = 0.05,
    limited: Callable[[Array, Array, Array], Array] | None = None,
    guess: PyTree = None,
) -> Minimum:
    """Take steps (curvature + damping · its diagonal)⁻¹ gradient, and keep those that go down.

    It ends when a full step would gain less than `enough(loss, iterations)`, or only the rounding
    of data whose sum of squares is `size`. After a step that fails, the damping is at least
    `retreat`. `limited(x, target, iterations)` shortens a step that could leap onto a plateau.
    `evaluate(x, guess)` gets the `guess` of the best point so far, and at first this one.
    """
    evaluate = jax.jit(evaluate)  # so that it is traced once

    def bounded(x: Array) -> Array:
        return jnp.minimum(jnp.maximum(x, bounds[0]), bounds[1])

    def going(best: Minimum) -> Array:
        return ~best.converged & (best.iterations < max_iter) & ~jnp.isnan(best.at.loss)

    def step(state: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        """A fit that has ended stays as it is, while others in its batch go on."""
        (best, damping), active = state, going(state[0])
        trial = evaluate(best.ahead, best.at.guess)
        taken, damping = _judged(trial.loss, best.at.loss, best.iterations, size, damping, retreat)
        x, at = either(taken & active, (best.ahead, trial), (best.x, best.at))
        least = enough(at.loss, best.iterations)
        ahead, converged = _step(x, Quadratic(*at[:3]), damping, bounds, least, size)
        ahead = ahead if limited is None else limited(x, ahead, best.iterations + 1)
        onward = bounded(ahead), best.iterations + 1, converged
        return Minimum(x, at, *either(active, onward, best[2:])), damping

    start = bounded(start)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(start, guess))._replace(guess=guess)
    first = Minimum(start, blank, start, jnp.zeros((), jnp.int32), jnp.asarray(False))
    loop = lax.while_loop if guess is None else in_blocks  # steps from a guess are the cheap ones
    state = first, jnp.full((), damping, start.dtype)
    return loop(lambda state: anywhere(going(state[0])), step, state)[0]


@jax.jit
def _judged(
    loss: Array, before: Array, iterations: Array, size: Array, damping: Array, retreat: float
) -> tuple[Array, Array]:
    """Whether a step is taken, and the next damping."""
    slack = 4 * epsilon(loss) * jnp.sqrt(before) * jnp.sqrt(size)
    fell = (iterations == 0) | (loss < before)
    damping = jnp.where(fell, damping / 4, jnp.maximum(5 * damping, retreat))
    return fell | (loss <= before + slack), damping


@jax.jit
def _step(
    x: Array, at: Quadratic, damping: Array, bounds: tuple[Array, Array], enough: Array, size: Array
) -> tuple[Array, Array]:
    """Where the damped step leads, and whether the full one would gain too little to go on."""
    held = ((x <= bounds[0]) & (at.gradient <= 0)) | ((x >= bounds[1]) & (at.gradient >= 0))
    added = damping * identity(len(x), x.dtype)
    systems = jnp.stack([at.curvature * (1 + added), at.curvature], axis=-1)
    free = jnp.broadcast_to(~held[:, None], (len(x), 2))
    sides = jnp.broadcast_to(at.gradient[:, None, None], (len(x), 1, 2))
    damped, full = solve_masked(systems, free, sides, unroll=False)[:, 0].T
    # Where only short steps go down, as at a kink, the full one promises too much.
    gain = jnp.sum(jnp.where(damping > 1, damped, full) * at.gradient)
    return x + damped, (gain <= enough + 64 * epsilon(x) ** 2 * size) & jnp.isfinite(at.loss)


def least_squares(
    residual: Callable[[Array], Array],
    start: Float[Array, "parameters"],
    lower: Float[Array, "parameters"],
    upper: Float[Array, "parameters"],
    size: Float[Array, ""],
    *,
    max_iter: Array | int = 200,
    near: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Minimum:
    """Minimise ‖residual(x)‖², with the Jacobian from autodiff. Equal bounds fix a parameter.

    It ends when a full step would gain less than 1e-10 of the loss. Its first steps ask for far
    more, so that finite differences match the gradient. `near(x)` bounds a step from x. Only a late
    step to the lower bound may pass it.
    """

    def evaluate(x: Array, _: None) -> Quadratic:
        jacobian, values = jax.jacfwd(lambda x: (residual(x).ravel(),) * 2, has_aux=True)(x)
        return Quadratic(
            jnp.sum(values**2), -matmul(values, jacobian), matmul(jacobian.T, jacobian)
        )

    def enough(loss: Array, iterations: Array) -> Array:
        fine = (iterations < _POLISHING) & (epsilon(start) < 1e-10)
        return jnp.where(fine, 1e-13 * loss, 1e-10 * loss)

    def limited(x: Array, target: Array, iterations: Array) -> Array:
        if near is None:
            return target
        to_bound = (target <= lower) & (iterations >= _CAUTIOUS)
        return jnp.where(to_bound, target, jnp.clip(target, *near(x)))

    return descend(
        evaluate,
        start,
        (lower, upper),
        size,
        enough,
        max_iter=max_iter,
        damping=0.1,
        retreat=1e-3,
        limited=limited,
    )
