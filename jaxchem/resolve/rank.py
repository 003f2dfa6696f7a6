"""The number of components in a matrix."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.batching import anywhere, branch
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import matmul, unit
from numpy.typing import ArrayLike

from ..core import parallel, thresholds, validation
from ..core.meshes import placed
from ..core.multiset import assemble
from . import als
from .constraints.linear import Known, NonNegative
from .mcr import rules_by_side
from .starts import pick_purest_rows

_MOST_RESOLVED = 5  # components with the minor one; more would compile a slower solver
_SWEEPS = 500


@placed
def estimate_rank(data: ArrayLike) -> Array:
    """The number of singular values that stand clear of the noise, and of the data's misfit.

    A value counts if it is 1.5 times both the largest that white noise would give and the next
    value. Measured data are never exactly bilinear: unless white noise is all that is left, it must
    also be 5 % of the largest, over the root of the count before it. One more of at least 2 %
    counts if MCR-ALS resolves it into a non-negative compound unlike the others, up to five in all.
    This is the chemical rank: components with dependent profiles count as fewer.
    """
    matrix, _, missing = assemble(data)
    matrix, values, rank, suspect = _shown(
        constant(matrix), missing is not False, thresholds.RANK_MISFIT
    )
    wanted = anywhere(suspect) if validation.is_traced(suspect) else bool(parallel.on_host(suspect))
    return branch(wanted, lambda: _with_minor(matrix, values, rank, suspect), lambda: rank)


def rank_above_noise(data: Array) -> Array:
    matrix, _, missing = assemble(data)
    return _shown(matrix, missing is not False, 0.0)[2]


@compiled("missing")
def _shown(data: Array, missing: bool, misfit: float) -> tuple[Array, Array, Array, Array]:
    """The completed data, their singular values and rank, and whether one more value stands out."""
    data = lowrank.complete(data) if missing else data
    values = singular_values(data)
    rank = lowrank.signal_rank(values, data.shape, misfit)
    minor, following = (values[jnp.minimum(rank + i, len(values) - 1)] for i in (0, 1))
    least = jnp.maximum(thresholds.MEASURED_MISFIT * values[0], thresholds.STANDS_OUT * following)
    clear = lowrank.signal_rank(values, data.shape, 0) > rank
    return data, values, rank, clear & (minor > least) & (rank < _MOST_RESOLVED)


@compiled()
def _with_minor(data: Array, values: Array, rank: Array, suspect: Array) -> Array:
    """A peak that leans or a spectrum that bends gives a term too. That resolves into a near copy
    of another component, or cannot be fitted without negative values."""
    most = min(_MOST_RESOLVED, *data.shape)
    used = jnp.arange(most) <= rank
    spare = jnp.tile(jnp.where(used, jnp.nan, jnp.zeros((), data.dtype)), (len(data), 1))
    sides = (NonNegative(), Known(spare)), (NonNegative(),)
    rules = rules_by_side(sides, most, (data.shape[:1], data.shape[1:]), data.dtype)
    start = [jnp.ones_like(spare.T), pick_purest_rows(data, most) * used[:, None]]
    fit = als.alternate(data, None, start, rules, als.Stopping(1e-5, _SWEEPS, True), spare=True)

    shares = values**2 / jnp.sum(values**2)
    least_loss = jnp.sum(jnp.where(jnp.arange(len(values)) > rank, shares, 0))
    fitted = fit.loss - least_loss < thresholds.MINOR_MISFIT * shares[rank]
    shapes = (unit(factor, axis=1) for factor in fit.factors)
    cosines = jnp.stack([jnp.triu(matmul(shape, shape.T), 1) for shape in shapes])
    distinct = (cosines < thresholds.DISTINCT) & (cosines * cosines[::-1] < thresholds.CONGRUENT)
    return rank + (suspect & fitted & jnp.all(distinct))
