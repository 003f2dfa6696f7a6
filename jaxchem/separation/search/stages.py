"""What the two searches share: stages of Gauss-Newton steps, and the cutoff for each stage."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.products import length, matmul, ratio, squares
from jaxchem_kernels.solvers.gauss_newton import Minimum, descend
from jaxtyping import Float, PyTree

from ...core import thresholds
from ..basis import Basis
from ..moving import elution
from ..residual import Cutoff, Noise
from .objective import Core, Price, objective

T = TypeVar("T")

MOST_STEPS = 50
FIRST_STEPS = 3  # the least in a search, by which the profiles of weak interferents have formed
# The gain, in variances of the noise, below which a stage ends. One more step follows the last.
SEARCHED, SETTLED = 1.0, 1e-3
_FARTHEST = 3  # times the sample's norm; beyond that a signal only cancels an interferent


class SearchPlan(NamedTuple):
    """What shapes the program."""

    ranks: tuple[int, ...]  # the most interferents in each mode
    auto: bool  # whether they are counted, or there are just so many


def descended(
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"] | None,
    start: Float[Array, "parameters"],
    guess: PyTree,
    enough: Float[Array, ""],
    steps: tuple[Array, Array | int],
) -> Minimum:
    """Gauss-Newton from `start`, until a step would gain less than `enough`.

    `steps` holds the least and the most number of steps.
    """
    count, total = len(core.plain), _total(core)
    bound = jnp.full(count, _FARTHEST * jnp.sqrt(total))
    bound = jnp.append(bound, jnp.full(len(start) - count, jnp.inf, start.dtype))

    def limited(x: Array, target: Array, _: Array) -> Array:
        return x + elution.shortened(target - x, count)

    return descend(
        partial(objective, core, price, penalty),
        start,
        (-bound, bound),
        total,
        lambda _, taken: jnp.where(taken + 1 < steps[0], -jnp.inf, enough),
        max_iter=steps[1],
        limited=None if core.movement is None else limited,
        guess=guess,
    )


def _total(core: Core) -> Array:
    return squares(core.plain) + core.squares


def cutoff_of(basis: Basis, core: Core, deviation: Array, coefficients: Array) -> Cutoff:
    noise = basis.noise
    if core.values.ndim > 2:  # an unfolding has a higher noise floor than one term
        noise = noise._replace(
            largest_term=jnp.maximum(
                noise.largest_term, thresholds.NOISE_FLOOR_MARGIN * core.layout.largest_term
            )
        )
    moves = core.movement is not None
    return _cutoff(noise, deviation, coefficients, basis.to_leverage, _total(core), moves)


@jax.jit
def _cutoff(
    noise: Noise,
    deviation: Array,
    coefficients: Array,
    to_leverage: Array,
    total: Array,
    moves: bool,
) -> Cutoff:
    # A fit whose signals grow while the interferents cancel them must not excuse its residual.
    coefficients *= jnp.minimum(ratio(jnp.sqrt(total), length(coefficients)), 1)
    # The interferents of runs that move misfit as the analytes do, so there the whole run counts.
    size = jnp.where(moves, jnp.sqrt(total), length(coefficients))
    cutoff = noise.cutoff_for(deviation, size, squares(matmul(coefficients, to_leverage)))
    # Where the standards misfit at all, a weak term may be a change in an analyte's spectrum.
    tolerated = (thresholds.MEASURED_MISFIT * size) ** 2 * (moves & (noise.misfit > noise.typical))
    return cutoff._replace(total=jnp.maximum(cutoff.total, tolerated))


def deviation_of(basis: Basis, core: Core, best: Minimum, ranks: Array) -> Array:
    left = jnp.prod(core.layout.shape) - tucker.parameters(core.layout.shape, ranks)
    variance = ratio(best.at.details.left, jnp.maximum(left.astype(best.x.dtype) - basis.spent, 0))
    return jnp.sqrt(jnp.maximum(variance, basis.noise.typical**2))


def in_stages(
    turn: Callable[[PyTree, PyTree], tuple[PyTree, T]], state: PyTree, stages: PyTree
) -> tuple[T, T]:
    """The last two results of `turn(state, stage)`. As turns of a loop, the stages compile once."""
    jitted, first = jax.jit(turn), jax.tree.map(lambda values: values[0], stages)
    blank = jax.tree.map(jnp.zeros_like, jitted.eval_shape(state, first)[1])

    def onward(carried: tuple[PyTree, T, T], stage: PyTree) -> tuple[tuple[PyTree, T, T], None]:
        state, result = jitted(carried[0], stage)
        return (state, carried[2], result), None

    return lax.scan(onward, (state, blank, blank), stages)[0][1:]
