"""Found against true concentrations. A NaN gives NaN, so that a failed sample is never dropped."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import unit
from numpy.typing import ArrayLike

from ..core import labelled, validation


def paired(true: ArrayLike, found: ArrayLike) -> tuple[Array, Array]:
    """Both as arrays of one shape; one analyte may be (samples,) or (samples, 1).

    Frames and data arrays are paired by the names of their rows and columns.
    """
    found = labelled.by_columns(true, labelled.by_rows(true, found, "found"), "found")
    true, found = validation.real_array(true, "true"), validation.real_array(found, "found")
    if (*true.shape, 1) == found.shape or true.shape == (*found.shape, 1):
        found = found.reshape(true.shape)
    if true.shape != found.shape or true.ndim not in (1, 2):
        raise ValueError(
            "true and found must both be (samples,) or (samples, analytes), but their shapes are "
            f"{true.shape} and {found.shape}"
        )
    return jnp.asarray(true), jnp.asarray(found)


def rmsep(true: ArrayLike, found: ArrayLike) -> Array:
    """Root mean square error of prediction, √(Σ(c − ĉ)² / n)."""
    return rmsec(true, found)


def rmsec(true: ArrayLike, found: ArrayLike, parameters: int = 0) -> Array:
    """Root mean square error of the standards, √(Σ(c − ĉ)² / (n − parameters))."""
    true, found = paired(true, found)
    if validation.count(parameters, "parameters", 0) >= len(true):
        raise ValueError(f"{parameters} parameters leave no freedom in {len(true)} samples")
    return jnp.sqrt(jnp.sum((true - found) ** 2, axis=0) / (len(true) - parameters))


def bias(true: ArrayLike, found: ArrayLike) -> Array:
    """Σ(c − ĉ) / n, as de Oliveira et al. define it: positive where predictions are low."""
    true, found = paired(true, found)
    return jnp.mean(true - found, axis=0)


def sep(true: ArrayLike, found: ArrayLike) -> Array:
    """Standard error of prediction, √(Σ(c − ĉ − bias)² / (n − 1))."""
    true, found = paired(true, found)
    return jnp.std(true - found, axis=0, ddof=1)


def relative_error(true: ArrayLike, found: ArrayLike) -> Array:
    """RE in %, 100 √(Σ(c − ĉ)² / Σc²)."""
    true, found = paired(true, found)
    return 100 * rmsep(true, found) / jnp.sqrt(jnp.mean(true**2, axis=0))


def rep(true: ArrayLike, found: ArrayLike, mean: ArrayLike | None = None) -> Array:
    """REP in %: RMSEP over `mean`, the standards' mean concentration or else that of `true`."""
    true, found = paired(true, found)
    return (
        100 * rmsep(true, found) / (jnp.mean(true, axis=0) if mean is None else jnp.asarray(mean))
    )


def rmspd(true: ArrayLike, found: ArrayLike) -> Array:
    """Root mean square percentage deviation, 100 √(mean(((ĉ − c) / c)²)), over c ≠ 0."""
    true, found = paired(true, found)
    return 100 * jnp.sqrt(jnp.mean((found / true - 1) ** 2, axis=0, where=true != 0))


def recovery(true: ArrayLike, found: ArrayLike) -> Array:
    """Mean recovery in %, 100 mean(ĉ / c), over c ≠ 0."""
    true, found = paired(true, found)
    return 100 * jnp.mean(found / true, axis=0, where=true != 0)


def r_squared(true: ArrayLike, found: ArrayLike) -> Array:
    """The squared correlation of found with true."""
    true, found = paired(true, found)
    return similarity(true.T, found.T) ** 2


def similarity(first: ArrayLike, second: ArrayLike) -> Array:
    """The correlation of two profiles, or of each pair of rows."""
    first, second = validation.real_array(first, "first"), validation.real_array(second, "second")
    validation.expect_shape(second, "second", first.shape, "shaped like first")
    a, b = (unit(x - jnp.mean(x, axis=-1, keepdims=True), axis=-1) for x in (first, second))
    return jnp.sum(a * b, axis=-1)
