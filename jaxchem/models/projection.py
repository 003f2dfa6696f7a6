"""The spectra that best fit given profiles, and the residuals that are then left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.products import epsilon, matmul, ratio, root

from .noise import Residuals

_MOST_NARROWED = 100  # rows; the factor costs their cube


class Measured(NamedTuple):
    """What a hard model is fitted to."""

    data: Array  # (rows, channels), with zeros in missing cells
    seen: Array | None
    limits: Limits  # on the spectra


def best_spectra(profiles: Array, measured: Measured) -> Array:
    gram, rhs = normal_equations(profiles, measured.data, measured.seen)
    # A ridge the size of rounding keeps the fit smooth where profiles are dependent.
    ridge = 1 + 8 * len(gram) * epsilon(rhs) * jnp.eye(len(gram), dtype=rhs.dtype)
    return nnls_gram(gram * (ridge if gram.ndim == 2 else ridge[..., None]), rhs, measured.limits).x


def unexplained(profiles: Array, measured: Measured) -> Array:
    rest = measured.data - matmul(profiles.T, best_spectra(profiles, measured))
    return rest if measured.seen is None else measured.seen * rest


def narrowed(measured: Measured) -> Measured:
    """As many channels as rows, that leave the same loss, where that is exact and saves time.

    They are the Cholesky factor of D Dᵀ, for which float32 has too few digits. Its ridge adds the
    same to the loss of any profiles.
    """
    data, rows = measured.data, len(measured.data)
    plain = not jax.tree.leaves((measured.seen, measured.limits))
    if not plain or epsilon(data) > 1e-10 or data.shape[1] < 4 * rows or rows > _MOST_NARROWED:
        return measured
    gram = matmul(data, data.T)
    gram += 4 * rows * epsilon(data) * jnp.max(diagonal(gram)) * jnp.eye(rows, dtype=data.dtype)

    def eliminate(j: Array, factor: Array) -> Array:
        row = jnp.where(jnp.arange(rows) < j, 0, gram[j] - matmul(factor[:, j], factor))
        return factor.at[j].set(ratio(row, root(row[j])))

    return measured._replace(data=lax.fori_loop(0, rows, eliminate, jnp.zeros_like(gram)).T)


class Projection(NamedTuple):
    spectra: Array  # (species, channels), as are the next two
    is_open: Array  # dependent profiles leave it undetermined
    deviations: Array  # under white noise; infinite where it is open or was given
    unknowns: Array  # how many values the spectra and the parameters take from the data
    freedom: Array
    residuals: Residuals


def project(profiles: Array, measured: Measured, parameters: Array) -> Projection:
    """`parameters` is how many were fitted."""
    data, limits = measured.data, measured.limits
    spectra, left = best_spectra(profiles, measured), unexplained(profiles, measured)
    fitted = jnp.ones(spectra.shape, bool) if limits.fixed is None else jnp.isnan(limits.fixed)
    gram = normal_equations(profiles, data, measured.seen)[0]
    gram = jnp.moveaxis(gram, -1, 0) if gram.ndim == 3 else gram[None]
    if limits.fixed is not None:
        gram = gram * (fitted.T[:, None] & fitted.T[..., None])
    is_open = fitted & undetermined(gram).T
    # An open spectrum still takes up noise, as far as its profile is independent.
    rank = jnp.sum(diagonal(inverses := jax.vmap(inverse)(gram)) > 0, dtype=data.dtype)
    unknowns = rank * (data.shape[1] // len(gram)) + parameters.astype(data.dtype)
    seen = jnp.ones_like(data) if measured.seen is None else measured.seen
    freedom = jnp.maximum(jnp.sum(seen) - unknowns, 0)
    variance = jnp.sum(left**2) / freedom
    span = orthonormal(profiles * jnp.max(seen, axis=1)[None])[0]
    return Projection(
        spectra=spectra,
        is_open=is_open,
        deviations=jnp.where(fitted & ~is_open, root(variance * diagonal(inverses)).T, jnp.inf),
        unknowns=unknowns,
        freedom=freedom,
        residuals=Residuals(
            values=left,
            fitted=data - left,
            seen=seen,
            span=span,
            leverage=jnp.sum(span**2, axis=0) * jnp.mean(fitted, dtype=data.dtype),
            variance=variance,
        ),
    )


def outside_spectra(changes: Array, profiles: Array, spectra: Array, measured: Measured) -> Array:
    """The part of each of `changes`, (..., rows, channels), that no change of spectra mimics."""
    limits = measured.limits
    held = None if limits.fixed is None else 0 * limits.fixed
    if limits.nonnegative is not None:
        held = jnp.where(spectra == 0, jnp.zeros_like(spectra), jnp.nan if held is None else held)
    free = measured._replace(limits=Limits(fixed=held))
    return jax.vmap(lambda change: unexplained(profiles, free._replace(data=change)))(changes)
