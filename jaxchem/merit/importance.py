"""Which channels a PLS model uses."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import length, matmul, ratio, unit
from jaxchem_kernels.solvers import pls
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..calibration.model import Model
from ..core import validation
from ..methods.pls import UPLS, _completed
from ..preprocess.steps import Step, apply_steps


class Importance(NamedTuple):
    """The result of `importance`: `regression`, `vip` and `selectivity_ratio`.

    Each is (analytes, ...), shaped as a preprocessed sample, and NaN where none was measured.
    """

    regression: Array
    vip: Array
    selectivity_ratio: Array


def importance(model: Model, X: ArrayLike, Y: ArrayLike) -> Importance:
    """The regression vector b, VIP and selectivity ratio of a `UPLS` or `NPLS` model.

    For channel j::

        VIPⱼ = √(J Σₐ SSₐ wₐⱼ² / Σₐ SSₐ)
        SRⱼ = ‖t pⱼ‖² / ‖xⱼ − t pⱼ‖²

    VIP has J channels, unit weights wₐ, and the sum of squares SSₐ of y that component a explains.
    Its mean square is 1. SR, with t = X b and p = Xᵀt / tᵀt, is a channel's variance that follows
    the prediction, over the rest.

    `X` and `Y` are the standards that the model was calibrated on, as they were measured.
    """
    if not isinstance(model.method, UPLS):
        raise ValueError(
            f"importance needs a UPLS or NPLS model, not {type(model.method).__name__}"
        )
    X, Y = validation.real_array(X, "X"), validation.real_array(Y, "Y")
    validation.expect_shape(X, "X", (len(X), *model.sample_shape), "(standards, ...)")
    Y = Y[:, None] if Y.ndim == 1 else Y
    validation.expect_shape(Y, "Y", (len(X), len(model.fit.y_mean)), "(standards, analytes)")
    if model.method.center and not validation.is_tracing(model, Y):
        if not np.allclose(np.nanmean(Y, 0), model.fit.y_mean, 0, 1e-4 * np.nanmax(np.abs(Y), 0)):
            raise ValueError("X and Y must be the standards that the model was calibrated on")
    return _importance(model.method, model.preprocess, model.fit, X, Y, model._missing is not False)


@compiled("gaps")
def _importance(
    method: UPLS, steps: Sequence[Step], fit: PyTree, X: Array, Y: Array, gaps: bool
) -> Importance:
    X = apply_steps(steps, X)
    Y, raw = Y.astype(X.dtype), X.reshape(len(X), -1)
    x, measured = _completed(raw, Y) if gaps else raw, jnp.any(~jnp.isnan(raw), axis=0)
    width, shaper = fit.loadings.shape[1], method._shaper(fit.x_mean.shape[1:])

    def one(y: Array, count: Array, regression: Array) -> Importance:
        use = (~jnp.isnan(y)).astype(x.dtype)
        share = ratio(use, jnp.sum(use)) * method.center
        centred = (x - matmul(share, x)[None]) * use[:, None]
        y = (jnp.nan_to_num(y) - jnp.sum(share * jnp.nan_to_num(y))) * use
        scores, coefficients, _ = pls.latent(centred, y, use, width, method.center, shaper)
        # Each weight is Xᵀ(y − ŷ), with the ŷ of the components before it.
        parts = scores * coefficients[:, None]
        weights = jax.vmap(unit)(matmul(y[None] - jnp.cumsum(parts, axis=0) + parts, centred))
        weights = weights if shaper is None else jax.vmap(lambda w: unit(shaper(w)))(weights)
        explained = unit(coefficients * (jnp.arange(width) < count)) ** 2
        vip = jnp.sqrt(jnp.sum(measured, dtype=x.dtype) * matmul(explained, weights**2))
        target = unit(matmul(centred, regression))
        loading = matmul(target, centred)
        rest = length(centred - jnp.outer(target, loading), axis=0)
        selectivity = jnp.where((rest == 0) & (loading != 0), jnp.inf, ratio(loading, rest) ** 2)
        return Importance(regression=regression, vip=vip, selectivity_ratio=selectivity)

    by_analyte = jax.vmap(one)(Y.T, fit.components, fit.regression.astype(x.dtype))
    shape = Y.shape[1], *X.shape[1:]
    return jax.tree.map(lambda v: jnp.where(measured[None], v, jnp.nan).reshape(shape), by_analyte)
