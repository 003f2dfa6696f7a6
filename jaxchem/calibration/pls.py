"""Calibration by partial least squares, with one model for each analyte."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import lowrank, pls
from jaxchem_kernels.products import matmul, ratio

from .. import _batches, _validate
from .._frozen import Frozen, static
from .._status import Status, first_of
from . import residuals
from .crossval import held_out
from .method import Context, Method, Prediction

_MOST_TRIED = 20


class PLSCalibration(Frozen):
    """What PLS learns. The first axis is the analyte; components past its count are zero."""

    components: Array  # (analytes,)
    rmsecv: Array | None  # (analytes, tried) for 1, 2, ... components, where PLS chose the count
    weights: Array  # (analytes, components, cells): scores = (x − x_mean) · weights
    loadings: Array  # (analytes, components, cells)
    coefficients: Array  # (analytes, components)
    x_mean: Array  # (analytes, cells), NaN where no standard was measured
    y_mean: Array  # (analytes,)
    residual_limit: Array  # (analytes,)
    status: Array


class UPLS(Method):
    """Partial least squares on unfolded samples; on spectra, plain PLS.

    Args:
        components: latent variables, one count or one an analyte. By default each analyte gets
            the fewest that cross-validate about as well as the best (Haaland and Thomas).
        center: subtract the standards' mean.
        folds: for that choice, as for `cross_validate`. The default leaves one out.
    """

    components: Any = static(default=None)
    center: bool = static(default=True, kw_only=True)
    folds: Any = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=_validate.counts(self.components, "components"))
        if np.ndim(self.folds):
            self._set(folds=tuple(np.asarray(self.folds).tolist()))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        if self.center:
            _batches.require_standards(Y, None, ())
        room = min(len(X) - self.center, X[0].size)
        if self.components is None:
            if len(X) - self.center < 2:
                raise ValueError(f"{len(X)} standards are too few to choose components: give them")
        elif max(_validate.per_analyte(self.components, "components", Y.shape[1])) > room:
            raise ValueError(
                f"components={self.components} is more than the data allow: {len(X)} standards of "
                f"{X[0].size} cells hold at most {room}" + " once centred" * self.center
            )
        return self

    def fit(self, X: Array, Y: Array, context: Context) -> PLSCalibration:
        raw = X.reshape(len(X), -1)
        x = raw if context.missing is False else lowrank.complete(raw)
        if self.components is None:
            rmsecv, counts = self._cross_validate(x, Y)
            width = rmsecv.shape[1]
        else:
            wanted = _validate.per_analyte(self.components, "components", Y.shape[1])
            rmsecv, counts, width = None, jnp.array(wanted, jnp.int32), max(wanted)

        def one(y: Array, count: Array) -> PLSCalibration:
            use = (~jnp.isnan(y)).astype(x.dtype)
            share = ratio(use, jnp.sum(use)) * self.center
            x_mean, y_mean = matmul(share, x), jnp.sum(share * jnp.nan_to_num(y))
            centred = x - x_mean[None]
            scores, coefficients, weights = pls.latent(centred, y, use, width, self.center)
            kept = jnp.arange(width) < count
            scores, weights = scores * kept[:, None], weights * kept[:, None]
            loadings = matmul(scores * use[None], centred)
            residual = residuals.deviation(raw - x_mean[None], scores.T, loadings, count)
            residual = jnp.where(use > 0, residual, jnp.nan)
            return PLSCalibration(
                jnp.sum(jnp.any(scores != 0, axis=1), dtype=jnp.int32),
                None,
                weights,
                loadings,
                coefficients * kept,
                jnp.where(jnp.all(jnp.isnan(raw), axis=0), jnp.nan, x_mean),
                y_mean,
                residuals.residual_limit(raw, residual, count + self.center),
                first_of((~jnp.any(coefficients != 0), Status.UNCALIBRATED)),
            )

        fit = jax.vmap(one)(Y.T, counts)
        return fit._replace(rmsecv=rmsecv, status=jnp.max(fit.status))

    def _cross_validate(self, x: Array, Y: Array) -> tuple[Array, Array]:
        out = held_out(self.folds, len(x))
        tried = min(_MOST_TRIED, len(x) - int(out.sum(axis=1).max()) - self.center, x.shape[1])
        x = x - jnp.mean(x, axis=0, keepdims=True) if self.center else x
        press = pls.press(x, Y, jnp.asarray(out), max(tried, 1), self.center)
        standards = jnp.sum(~jnp.isnan(Y), axis=0)
        rmsecv = jnp.sqrt(press / standards[:, None].astype(x.dtype))
        return rmsecv, _haaland_thomas(press, standards, len(x))

    def predict(self, fit: PLSCalibration, X: Array, context: Context) -> Prediction:
        X = X.reshape(len(X), -1)

        def one(fit: PLSCalibration) -> tuple[Array, Array]:
            x = X - fit.x_mean[None]
            if context.missing is False:
                filled = jnp.nan_to_num(x)
            else:  # a missing cell takes the value that the measured ones imply
                implied = matmul(residuals.scores(fit.loadings, x, True), fit.loadings)
                filled = jnp.where(jnp.isnan(x), implied, x)
            scores = matmul(filled, fit.weights.T)
            residual = residuals.deviation(x, scores, fit.loadings, fit.components)
            return matmul(scores, fit.coefficients) + fit.y_mean, residual

        found, residual = jax.vmap(one, out_axes=1)(fit._replace(status=None))
        status = first_of(
            (jnp.any(jnp.isnan(residual), axis=1), Status.UNDETERMINED),
            (jnp.any(residual > fit.residual_limit[None], axis=1), Status.UNEXPLAINED),
        )
        return Prediction(found, jnp.max(residual, axis=1), status)


def _haaland_thomas(press: Array, standards: Array, most: int) -> Array:
    """The fewest components with PRESS below F(0.75; I, I) times the least."""
    from scipy.special import fdtri  # slow to import, and needed only here

    sizes = np.maximum(np.arange(most + 1), 1)
    critical = jnp.asarray(fdtri(sizes, sizes, 0.75), press.dtype)[standards]
    good = press <= (critical * jnp.min(press, axis=1))[:, None]
    return jnp.argmax(good, axis=1).astype(jnp.int32) + 1
