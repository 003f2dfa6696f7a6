"""Samples that hold no interferent, and whose peaks stay at rest."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.batching import anywhere, map_samples, with_missing
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, lengths, matmul, ratio, root
from jaxchem_kernels.solvers.follow import influence

from ..core import thresholds
from ..core.method import Budget, Context
from ..core.status import Evidence, Status, first_of
from .assessment import error_bound_of, is_ambiguous, misfit_error
from .calibrated import CalibratedSignals
from .linear import with_noise_gain
from .residual import roughness
from .verdict import Separation


def without_interferents(
    calibrated: CalibratedSignals, X: Array, context: Context, probes: Array | None
) -> Separation:
    """Plain least squares, for all samples at once. `X` is less the origin."""
    shape, X = X.shape[1:], X.reshape(len(X), -1)
    signals = calibrated.signals.reshape(len(calibrated.signals), -1)
    scores, residuals, noise_gain = with_noise_gain(signals, X, context.missing, calibrated.readout)
    freedom = jnp.sum(~jnp.isnan(X), axis=1) - jnp.sum(jnp.any(signals != 0, axis=1))
    residuals, noise = jnp.nan_to_num(residuals), calibrated.noise
    residual = root(ratio(jnp.sum(residuals**2, axis=1), jnp.maximum(freedom, 0).astype(X.dtype)))
    usual = length(matmul(calibrated.readout, orthonormal(signals)[1].T), axis=1)
    error_bound = error_bound_of(
        noise_gain, usual[None], jnp.maximum(residual, noise.typical)[:, None], 0, 0
    )
    limit = noise.residual_limit(length(jnp.nan_to_num(X), axis=1))

    def of_noisier_samples() -> Array:
        own = thresholds.RESIDUAL_MARGIN * roughness(constant(residuals))
        return jnp.where(residual > limit, jnp.maximum(limit, own), limit)

    excess = ratio(
        residual, lax.cond(anywhere(residual > limit), of_noisier_samples, lambda: limit)
    )
    status = first_of(
        (freedom < 0, Status.UNDETERMINED),
        (excess > 1, Status.UNEXPLAINED),
        (is_ambiguous(error_bound), Status.AMBIGUOUS),
    )
    probed = None if probes is None else matmul(residuals, probes.T)

    def one(seen: Array | None, noise_gain: Array) -> Budget | None:
        gradient = None
        if context._coloured or calibrated.direct is not None:
            gradient = influence(
                calibrated.signals, seen, None, calibrated.readout, calibrated.direct
            )
            noise_gain = lengths(gradient)
        misfit = misfit_error(noise_gain, noise.bias(0, 0))
        return Budget(noise_gain, calibrated.alone, misfit, gradient if context._coloured else None)

    def budgets(_: Array, seen: Array | None) -> Budget | None:
        if seen is None:
            return jax.tree.map(lambda x: jnp.repeat(x[None], len(X), 0), one(None, noise_gain[0]))
        return map_samples(one, seen.reshape(len(X), *shape), noise_gain)

    budget = with_missing(budgets, X, context.missing) if context._errors else None
    return Separation(
        scores=scores,
        probed=probed,
        residual=residual,
        status=status,
        interferents=0 * status,
        trials=residual[:, None],
        model=None,
        budget=budget,
        evidence=constant(
            Evidence(residual=excess, error_bound=error_bound, dip=jnp.zeros_like(excess))
        ),
        residuals=residuals.reshape(len(X), *shape) if context._residuals else None,
    )
