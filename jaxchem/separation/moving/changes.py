"""Which kinds of change a sample's peaks are allowed.

Each kind that is left free lets an interferent take more of an analyte's signal. So the kinds are
weighed by their Bayesian evidence, which favours the fewest that explain the sample.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.small import diagonal, plus_diagonal, whitening
from jaxchem_kernels.batching import best_of
from jaxchem_kernels.products import einsum, matmul, stepped
from jaxchem_kernels.solvers.gauss_newton import Quadratic

# How far a shift in widths, a widening, a blur and a skew are expected to go: in the run as a
# whole, and in each compound besides.
_OF_RUN, _OF_COMPOUND = np.array([4, 0.1, 0.1, 0.03]), np.array([1, 0.1, 0.05, 0.03])
_RULED_OUT = 1e-3  # of that
_RUN_CHANGES = (1, 0, 0, 0), (1, 1, 0, 0), (1, 0, 1, 0), (1, 1, 1, 1)
_COMPOUND_CHANGES = (0, 0, 0, 0), (0.1, 0, 0, 0), (1, 0, 0, 0), (1, 1, 1, 1)
KINDS = len(_RUN_CHANGES) * len(_COMPOUND_CHANGES)
_ALONG_A_CHANGE = 0.1  # the share of a misfit's squares that is taken to lie along any one change
# The blind start moves the run as a whole. It knows the interferents' profiles only roughly, and a
# compound that moved alone would end on one of them.
_AT_THE_START = (1, 1, 0.3, 0.3), (0.02, 0, 0, 0)
# A mere shift comes next. Broad profiles that may change in every way at once can trade their
# shapes with the interferents, and end in a false minimum.
_MERE_SHIFT = _RUN_CHANGES[0], _COMPOUND_CHANGES[0]
_IN_THE_SEARCH = (1, 1, 0.3, 0.3), (1, 0.05, 0.05, 0.05)


def _precisions(
    run: tuple[float, ...], compound: tuple[float, ...], coefficients: int, groups: int
) -> np.ndarray:
    shares = np.maximum([run, compound], _RULED_OUT)
    deviations = np.concatenate([shares[0] * _OF_RUN, np.tile(shares[1] * _OF_COMPOUND, groups)])
    return np.pad(deviations**-2, (coefficients, 0))


@jax.jit
def effective_variance(of_noise: Array, structure: Array) -> Array:
    """The variance by which a change is judged. Misfit with the squares `structure` adds to the
    noise.

    The result goes in steps of two, so that the penalties have no derivative.
    """
    return of_noise * stepped(1 + _ALONG_A_CHANGE * structure / of_noise)


def usual_precisions(coefficients: int, groups: int, own_shift: Array) -> Array:
    """The most for each parameter. A compound may always shift as far as its `own_shift` among the
    standards."""
    is_own_shift = np.pad([True, False, False, False] * groups, (coefficients + 4, 0))
    return jnp.where(is_own_shift, stepped(1 / jnp.maximum(own_shift, _RULED_OUT) ** 2), jnp.inf)


def before_the_choice(coefficients: int, groups: int, variance: Array) -> Array:
    """The penalty on each squared parameter, for noise of this `variance`: a row for the blind
    start, one for a mere shift, and one for the search."""
    stages = _AT_THE_START, _MERE_SHIFT, _IN_THE_SEARCH
    kinds = [_precisions(run, own, coefficients, groups) for run, own in stages]
    return variance * jnp.asarray(np.array(kinds), variance.dtype)


@partial(jax.jit, static_argnames="groups")
def chosen(
    at: Quadratic,
    parameters: Array,
    penalty: Array,
    variance: Array,
    reshaped: Array,
    usual: Array,
    groups: int,
) -> tuple[Array, Array, Array]:
    """The best kinds' penalty and parameters, from the objective `at` a minimum under `penalty`.

    Beside them comes how far the other kinds would move the parameters, weighted by their evidence.
    Peaks that were `reshaped` among the standards are taken to change their shapes each on its own.
    No kind has higher precisions than the `usual` ones.
    """
    count, dtype = len(parameters) - 4 * (1 + groups), parameters.dtype
    kinds = list(itertools.product(_RUN_CHANGES, _COMPOUND_CHANGES))
    precisions = jnp.asarray(np.array([_precisions(*kind, count, groups) for kind in kinds]), dtype)
    precisions = jnp.minimum(precisions, usual[None])
    penalties = variance * precisions
    extra = penalties - penalty[None]
    systems = jax.vmap(plus_diagonal, (None, 0))(at.curvature, extra)
    sides = at.gradient[None] - extra * parameters[None]
    factors = jax.vmap(whitening)(systems)
    steps = einsum("nji,nj->ni", factors, einsum("njk,nk->nj", factors, sides))
    # Summed at the new point, since a large penalty on the old one would swamp it in rounding.
    slopes = matmul(steps, at.curvature) - 2 * at.gradient[None]
    losses = jnp.sum(steps * slopes + extra * (parameters[None] + steps) ** 2, axis=1)
    volumes = -2 * jnp.sum(jnp.log(diagonal(factors)), axis=1)
    volumes -= jnp.sum(jnp.log(precisions[:, count:]), axis=1)
    rigid = reshaped & jnp.array([not all(of_compound) for _, of_compound in kinds])
    evidence = jnp.where(rigid, -jnp.inf, -(losses / variance + volumes) / 2)
    penalty, step, highest = best_of((penalties, steps, evidence), evidence)
    odds = jnp.exp(evidence - highest)
    rivals = jnp.sqrt(odds / jnp.sum(odds))[:, None] * (steps - step[None])
    return penalty, parameters + step, rivals[:, :count]
