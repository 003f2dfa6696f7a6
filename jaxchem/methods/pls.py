"""Unfolded and multilinear PLS, with one model for each analyte (Lozano et al., 2013).

    eq. 4, 10     y_u = t_uᵀ v                         the concentration, from the sample's scores
    eq. 5         t_u = (WᵀP)⁻¹ Wᵀ vec(x)              with the standards' weights W and loadings P
    eq. 6, 11     s_p = ‖vec(x) − P t_u‖ / √(JKL − A)  a residual above the noise shows interferents
    eq. 7-8       vec(x) = P t_u + L + e               RTL: with a Tucker model L, ‖e‖ is least
    eq. 9, 13     s_u = ‖e‖ / √(JKL − A − parameters of L)

`fit` folds eq. 4 and 5 into one regression vector, and keeps that and P. `predict` hands P to
`separate`, whose t_u is the least-squares one, and applies the regression vector to x − L. The
paper counts one parameter for each interferent in s_u.

N-PLS differs only in `_shaper`, which makes each weight an outer product. Its RTL is eq. 7 too, in
place of eq. 12, whose weights need not span the standards.
"""

from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, length, matmul, ratio, root
from jaxchem_kernels.solvers import pls

from ..core import batch_lines, thresholds, validation
from ..core.batch_lines import held_out
from ..core.frozen import Frozen, keyword, static
from ..core.method import Compounds, Context, Method, Prediction
from ..core.status import Status, apart_from, first_of
from ..separation.calibrated import CalibratedSignals, calibrated_signals, with_frames
from ..separation.linear import least_squares
from ..separation.separate import separate
from ..uncertainty.errors import per_unit, precision
from ..uncertainty.levels import Weights
from ..uncertainty.noise import learn_noise
from ..uncertainty.pattern import Pattern, learn_pattern
from ..uncertainty.quality import calibration_error, follows, is_tolerable

_MOST_TRIED = 20
_FOLDS = 10  # that give the error of a given count of components


class PLSCalibration(Frozen):
    """What PLS learns. The first axis is the analyte; components past its count are zero."""

    components: Array  #: (analytes,)
    rmsecv: Array | None  #: (analytes, tried) for 1, 2, ... components, where PLS chose the count
    rmsec: Array  #: (analytes,)
    regression: Array  #: (analytes, cells) in y = y_mean + regression · (x − x_mean)
    y_mean: Array  #: (analytes,)
    status: Array
    _coefficients: Array  # (analytes, components) of y on the scores
    _signals: CalibratedSignals
    _range: Array  # (analytes,)
    _precision: Any = keyword(default=None)  # set once all analytes are fitted

    @property
    def loadings(self) -> Array:
        """The signal of each score, (analytes, components, ...)."""
        return self._signals.signals

    @property
    def x_mean(self) -> Array:
        """(analytes, ...), NaN where no standard was measured."""
        return self._signals.origin


class UPLS(Method):
    """Partial least squares on unfolded samples; on spectra, plain PLS.

    For matrices and cubes, interferents are removed by RBL or RTL on its loadings.

    Args:
        components: latent variables, one count or one an analyte. By default each analyte gets
            the fewest that cross-validate about as well as the best (Haaland and Thomas).
        center: subtract the standards' mean.
        folds: for that choice, as for `cross_validate`. The default leaves one out.
    """

    components: Any = static(default=None)
    center: bool = static(default=True, kw_only=True)
    folds: Any = static(default=None, kw_only=True)

    _iterative = False

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=validation.counts(self.components, "components"))
        if np.ndim(self.folds):
            self._set(folds=tuple(np.asarray(self.folds).tolist()))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        if self.center:
            batch_lines.require_standards(Y, None, ())
        max_rank = min(len(X) - self.center, X[0].size)
        if self.components is None:
            if isinstance(self.folds, tuple) and context.index is None:
                held_out(self.folds, len(X))
            if len(X) - self.center < 2:
                raise ValueError(f"{len(X)} standards are too few to choose components: give them")
        elif max(validation.per_analyte(self.components, "components", Y.shape[1])) > max_rank:
            raise ValueError(
                f"components={self.components} is more than the data allow: {len(X)} standards of "
                f"{X[0].size} cells hold at most {max_rank}" + " once centred" * self.center
            )
        return self

    def _compounds(self, analytes: int) -> Compounds:
        return Compounds((1,) * analytes, unlisted=thresholds.MOST_UNLISTED)

    def _weighable(self, modes: int) -> tuple[int, ...]:
        return tuple(range(modes))

    def _rescaled(self, fit: PLSCalibration, weights: Weights) -> PLSCalibration:
        loadings, mean = weights.on_samples(fit.loadings, 2), weights.on_samples(fit.x_mean)
        regression = weights.inverse.on_samples(fit.regression.reshape(mean.shape))
        signals = fit._signals._replace(signals=loadings, origin=mean)
        return fit._replace(regression=regression.reshape(len(mean), -1), _signals=signals)

    def _shaper(self, shape: tuple[int, ...]) -> pls.Shaper | None:
        return None

    def _least_loadings(self, analytes: int) -> int:
        return 1

    def fit(self, X: Array, Y: Array, context: Context) -> PLSCalibration:
        raw = X.reshape(len(X), -1)
        x = raw if context.missing is False else _completed(raw, Y)
        if self.components is None:
            rmsecv, counts = self._cross_validate(x, Y, X.shape[1:], context.index)
            width = rmsecv.shape[1]
        else:
            wanted = validation.per_analyte(self.components, "components", Y.shape[1])
            rmsecv, counts, width = None, jnp.array(wanted, jnp.int32), max(wanted)

        def one(y: Array, count: Array) -> tuple[PLSCalibration, Array, Pattern]:
            use = (~jnp.isnan(y)).astype(x.dtype)
            share = ratio(use, jnp.sum(use)) * self.center
            x_mean, y_mean = matmul(share, x), jnp.sum(share * jnp.nan_to_num(y))
            centred = x - x_mean[None]
            shaper = self._shaper(X.shape[1:])
            latent = pls.latent(centred, y, use, width, self.center, shaper)
            kept = jnp.arange(width) < count
            coefficients = latent.coefficients * kept
            # Rank-one weights need not span the standards, so RBL always gets unfolded loadings.
            unfolded = latent if shaper is None else pls.latent(centred, y, use, width, self.center)
            spanning = jnp.arange(width) < jnp.maximum(count, self._least_loadings(Y.shape[1]))
            loadings = matmul(unfolded.scores * spanning[:, None] * use[None], centred)
            residuals = least_squares(loadings, raw - x_mean[None], context.missing)[1]
            residuals = jnp.where(use[:, None] > 0, residuals, jnp.nan).reshape(X.shape)
            noise = learn_noise(X, residuals, count + self.center, context, count)
            origin = jnp.where(jnp.all(jnp.isnan(raw), axis=0), jnp.nan, x_mean).reshape(
                X.shape[1:]
            )
            regression = matmul(coefficients, latent.weights)
            predicted = y_mean + matmul(centred, regression)
            loadings = loadings.reshape(width, *X.shape[1:])
            if X.ndim > 2:
                # Noise in the loadings passes for selectivity, and biases RBL where that is low.
                if context.missing is not False:
                    loadings = _continued(loadings, jnp.isnan(origin))
                loadings = lowrank.denoise(loadings, noise.typical, noise.misfit)
            effect = matmul(loadings.reshape(width, -1), regression)
            full_scale = jnp.nanmax(jnp.abs(constant(y)))
            scores = unfolded.scores * spanning[:, None]
            signal = matmul(per_unit(scores.T, y, Y, self.center), loadings.reshape(width, -1))
            signal = jnp.where(jnp.isnan(origin).ravel(), 0, signal)
            spanned = calibrated_signals(
                loadings, origin, noise, effect[None] / full_scale, residuals
            )._replace(
                alone=ratio(1, full_scale * length(signal))[None],
                direct=regression[None] / full_scale,
            )
            pattern = learn_pattern(X, jnp.column_stack([y, Y]), residuals, regression, context)
            fit = PLSCalibration(
                components=jnp.sum(jnp.any(latent.scores != 0, axis=1) & kept, dtype=jnp.int32),
                rmsecv=None,
                rmsec=calibration_error(predicted[:, None], y[:, None], count + self.center)[0],
                regression=regression,
                y_mean=y_mean,
                status=first_of((~jnp.any(coefficients != 0), Status.UNCALIBRATED)),
                _coefficients=effect,
                _signals=spanned,
                _range=full_scale,
            )
            return fit, scores.T, jax.tree.map(itemgetter(0), pattern)

        fit, scores, pattern = jax.vmap(one)(Y.T, counts)
        error = fit.rmsec
        if rmsecv is not None:  # less the shrinkage, which each result's `std` has for itself
            leverage = self.center / len(x) + jnp.sum(scores**2, axis=2)
            short = ratio(einsum("ank,ak->an", scores, _shrinkage(fit)), 1 - leverage)
            error = rmsecv[jnp.arange(len(counts)), counts - 1]
            error = root(jnp.maximum(error**2 - jnp.mean(short**2, axis=1), 0))
        sound = follows(error, Y) if self.center else is_tolerable(error, Y)
        if rmsecv is None and len(x) >= width + _FOLDS and self._shaper(X.shape[1:]) is None:
            # A given count may follow the noise, and fit the standards too well to show its error.
            folds = jnp.asarray(held_out(_FOLDS, len(x)))
            press = pls.press(x, Y, folds, width, self.center)
            standards = jnp.sum(~jnp.isnan(Y), axis=0, dtype=x.dtype)
            left_out = root(press[jnp.arange(len(counts)), counts - 1] / standards)
            error = jnp.where(left_out > thresholds.RESIDUAL_MARGIN * error, left_out, error)
        status = first_of((~sound, Status.UNCALIBRATED), jnp.max(fit.status))
        # A left-out standard's error includes its leverage, which the variance adds again.
        spent = fit.components + self.center
        scatter = jnp.maximum(fit.rmsec, error / jnp.sqrt(1 + spent.astype(x.dtype) / len(x)))
        noise, noise_gain = fit._signals.noise.measured, length(fit.regression, axis=1)
        errors = precision(
            self._terms(scores), Y, noise, noise_gain, scatter, spent, self.center, pattern
        )
        return fit._replace(rmsecv=rmsecv, status=status, _precision=errors)

    def _terms(self, scores: Array) -> Array:
        return jnp.pad(scores, ((0, 0), (0, 0), (1, 0)), constant_values=float(self.center))

    def _trim(self, fit: PLSCalibration) -> PLSCalibration:
        if self.components is not None or fit.loadings.ndim < 4:
            return fit
        most = max(jax.device_get(fit.components).tolist())
        fit = _trimmed(fit, max(most, self._least_loadings(len(fit.components))))
        return fit._replace(_signals=with_frames(fit._signals))

    def _cross_validate(
        self, x: Array, Y: Array, shape: tuple[int, ...], index: Array | None
    ) -> tuple[Array, Array]:
        labelled = isinstance(self.folds, tuple)
        folds = self.folds if labelled or self.folds is None else min(self.folds, len(x))
        every = held_out(folds, len(self.folds) if labelled else len(x))
        tried = min(_MOST_TRIED, len(x) - int(every.sum(axis=1).max()) - self.center, x.shape[1])
        out = jnp.asarray(every)[:, index] if labelled and index is not None else jnp.asarray(every)
        x = x - jnp.mean(x, axis=0, keepdims=True) if self.center else x
        press = pls.press(x, Y, out, max(tried, 1), self.center, self._shaper(shape))
        standards = jnp.sum(~jnp.isnan(Y), axis=0)
        rmsecv = root(press / standards[:, None].astype(x.dtype))
        return rmsecv, _haaland_thomas(press, standards, len(x))

    def predict(self, fit: PLSCalibration, X: Array, context: Context) -> Prediction:
        def one(fit: PLSCalibration) -> tuple[Prediction, Array]:
            separation = separate(fit._signals, X, context, fit.regression[None])
            # With the residual's share, this is the regression vector on x less its interferents.
            y = fit.y_mean + matmul(separation.scores, fit._coefficients) + separation.probed[:, 0]
            return separation.prediction(y, fit._range[None, None], y[:, None]), separation.scores

        each, scores = jax.lax.map(one, fit._replace(status=None))
        budget = jax.tree.map(lambda values: values[:, :, 0].swapaxes(0, 1), each._budget)
        if budget is not None:
            # The standards' scores are orthonormal, so a position is an intercept and the scores.
            position = fit._precision.position(self._terms(scores))
            shrinkage = jnp.pad(_shrinkage(fit), ((0, 0), (1, 0)))[None] + 0 * constant(position)
            budget = budget._replace(position=position, shrinkage=shrinkage)
        # Each analyte has its own residual. A sample reports the worst.
        worst = jnp.argmax(jnp.where(each.status != 0, jnp.inf, each.residual), axis=0)
        prediction = jax.tree.map(
            lambda x: x[worst, jnp.arange(len(X))], each._replace(_budget=None)
        )
        other_flag = apart_from(each.status, Status.AMBIGUOUS) != 0
        error_bound = jnp.where(other_flag, jnp.inf, each._evidence.error_bound[..., 0])
        by_analyte = each._evidence.attenuation, each._evidence.second_peak
        attenuation, second_peak = jax.tree.map(lambda shares: shares[..., 0].T, by_analyte)
        evidence = prediction._evidence._replace(
            error_bound=error_bound.T, attenuation=attenuation, second_peak=second_peak
        )
        if each.shifts is not None:
            prediction = prediction._replace(shifts=jnp.diagonal(each.shifts, axis1=0, axis2=2))
        if each._lacked is not None:
            prediction = prediction._replace(_lacked=jnp.max(each._lacked, axis=0))
        return prediction._replace(
            concentrations=each.concentrations.T, _budget=budget, _evidence=evidence
        )


class NPLS(UPLS):
    """Multilinear PLS (Bro, J. Chemom. 1996): each weight is an outer product of profiles.

    It takes the arguments of `UPLS`.
    """

    def _shaper(self, shape: tuple[int, ...]) -> pls.Shaper | None:
        if len(shape) == 1:
            return None
        return lambda weight: lowrank.rank_one(weight.reshape(shape)).ravel()

    def _least_loadings(self, analytes: int) -> int:
        """One weight can single out a peak, but RBL must know of every analyte."""
        return analytes if self.components is None else 1


@compiled("count", brief=True)
def _trimmed(fit: PLSCalibration, count: int) -> PLSCalibration:
    """Without the zeros beyond that `count` of components, since RBL takes as long for those."""
    calibrated = fit._signals._replace(
        signals=fit.loadings[:, :count],
        readout=fit._signals.readout[..., :count],
        spans=tuple(span[..., : 2 * count] for span in fit._signals.spans),
    )
    terms = slice(count + 1)
    errors = fit._precision._replace(
        whiten=fit._precision.whiten[:, terms, terms], unit=fit._precision.unit[:, terms]
    )
    return fit._replace(
        _coefficients=fit._coefficients[:, :count], _signals=calibrated, _precision=errors
    )


def _shrinkage(fit: PLSCalibration) -> Array:
    """(analytes, components): how far short of the truth a result falls, for each unit of score.

    The regression vector is a mixture Pᵀβ of the loadings, so it holds the standards' noise. That
    adds cells · s² · β to their own results, and nothing to a new sample's.
    """

    def one(loadings: Array, effect: Array, origin: Array, deviation: Array) -> Array:
        loadings, cells = (
            loadings.reshape(len(loadings), -1),
            jnp.sum(origin == origin, dtype=effect.dtype),
        )
        gram = matmul(loadings, loadings.T)
        return cells * deviation**2 * solve(gram, effect)

    noise = fit._signals.noise.measured
    return jax.vmap(one)(fit.loadings, fit._coefficients, fit.x_mean, noise)


@compiled(brief=True)
def without_shrinkage(fit: PLSCalibration) -> PLSCalibration:
    """No longer the textbook's PLS, but unbiased where it must extrapolate."""
    noise = fit._signals.noise
    signals = fit._signals._replace(noise=noise._replace(measured=0 * noise.measured))
    return fit._replace(_coefficients=fit._coefficients + _shrinkage(fit), _signals=signals)


def _continued(loadings: Array, holes: Array) -> Array:
    """Across the cells that no standard measured. Zeros there would pass for many more profiles."""
    unknown = jnp.moveaxis(jnp.where(holes[None], jnp.nan, constant(loadings)), 1, 0)
    filled = lowrank.complete(unknown.reshape(len(unknown), -1)).reshape(unknown.shape)
    return jnp.where(holes[None], jnp.moveaxis(filled, 0, 1), loadings)


def _completed(x: Array, Y: Array) -> Array:
    """The references take part, since they tell what a standard holds where its signal does not."""
    references = jnp.nan_to_num(Y)
    scaled = references * length(jnp.nan_to_num(x)) / length(references, axis=0, keepdims=True)
    scaled = jnp.where(jnp.isnan(Y), jnp.nan, scaled / Y.shape[1] ** 0.5)
    return lowrank.complete(jnp.hstack([x, scaled]))[:, : x.shape[1]]


def _haaland_thomas(press: Array, standards: Array, most: int) -> Array:
    """The fewest components with PRESS below F(0.75; I, I) times the least."""
    from scipy.special import fdtri  # slow to import, and needed only here

    sizes = np.maximum(np.arange(most + 1), 1)
    critical = jnp.asarray(fdtri(sizes, sizes, 0.75), press.dtype)[standards]
    good = press <= (critical * jnp.min(press, axis=1))[:, None]
    return jnp.argmax(good, axis=1).astype(jnp.int32) + 1
