"""Calibration by PARAFAC (Lozano et al., 2013), for any number of modes.

    eq. 1   X_ijkl = Σ_n a_in b_jn c_kn d_ln + E_ijkl    the standards, and the sample as row I + 1
    eq. 2   k = y⁺ [a_1n … a_In]                         the analyte's line through zero
    eq. 3   y_u = a_(I+1)n / k                           the sample's concentration

`fit` takes eq. 1 and 2 on the standards alone. `predict` takes all three for each sample, in
`_joint_fit`, from a start that RBL or RTL gives.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tensor, tucker
from jaxchem_kernels.algebra.lowrank import fibres
from jaxchem_kernels.algebra.select import assign
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import either, map_samples, with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, lengths, matmul, ratio, root, unit
from jaxchem_kernels.solvers.iterate import default_tolerance
from jaxtyping import PyTree

from ..core import thresholds, validation
from ..core.frozen import Frozen, static
from ..core.method import Compounds, Context, Method, Prediction
from ..core.status import Status, apart_from, first_of
from ..resolve import als
from ..resolve.constraints.linear import Known, NonNegativeWhere
from ..resolve.diagnostics import core_consistency, gains, is_consistent
from ..resolve.parafac import ParafacFit, decompose, is_degenerate, rules_by_mode
from ..resolve.rank import estimate_rank
from ..separation.calibrated import CalibratedSignals, calibrated_signals, zero_where_measured
from ..separation.separate import separate
from ..uncertainty.errors import Precision, precision
from ..uncertainty.levels import Weights
from ..uncertainty.noise import learn_noise, looks_nonnegative
from ..uncertainty.pattern import learn_pattern
from ..uncertainty.quality import cosines, line_through_zero

_MAX_ITER = 3000


class ParafacCalibration(Frozen):
    """What `PARAFAC` learns."""

    resolution: ParafacFit  #: of the standards alone
    analyte_components: Array  #: (analytes,) the component of each
    rmsec: Array  #: (analytes,)
    status: Array
    _standards: Array
    _references: Array
    _nonnegative: Array
    _signals: CalibratedSignals
    _range: Array  # (analytes,)
    _precision: Precision


class PARAFAC(Method):
    """Fit each sample together with the standards, and read it off the scores' line through zero.

    Args:
        components: all that respond in the standards. The default is one an analyte, and more
            while the standards vary in more ways and the core consistency stays high.
        nonnegative: whether profiles are. By default they are unless the data are clearly not.
        starts: for the fit of the standards.
    """

    components: int | None = static(default=None)
    nonnegative: bool | None = static(default=None, kw_only=True)
    starts: int = static(default=4, kw_only=True)

    _additive = True

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=validation.count(self.components, "components"))
        validation.count(self.starts, "starts")

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        validation.multiway(X, "PARAFAC")
        k, max_rank = self.components or Y.shape[1], X.size // max(X.shape)
        if not Y.shape[1] <= k <= max_rank:
            raise ValueError(
                f"components={k} must be from the {Y.shape[1]} analytes to the {max_rank} that the "
                "data allow"
            )
        validation.independent(Y, "PARAFAC")
        if self.components is None:
            if validation.is_traced(rank := estimate_rank(X.reshape(len(X), -1))):
                raise TypeError("components sets array shapes, so under jit give PARAFAC(n)")
            lack = None
            while k < rank:
                larger = _resolve(self, X, k + 1, context.missing)[0]
                if not is_consistent(larger, core_consistency(X, larger)):
                    break  # and the smaller model need not be compiled
                lack = lack or _resolve(self, X, k, context.missing)[0].lack_of_fit
                if not gains(larger, lack):
                    break
                lack, k = larger.lack_of_fit, k + 1
        return self._replace(components=k)

    def _compounds(self, analytes: int) -> Compounds:
        unlisted = (
            thresholds.MOST_UNLISTED if self.components is None else self.components - analytes
        )
        return Compounds((1,) * analytes, unlisted)

    def _weighable(self, modes: int) -> tuple[int, ...]:
        return tuple(range(modes))

    def _rescaled(self, fit: ParafacCalibration, weights: Weights) -> ParafacCalibration:
        scores, *profiles = fit.resolution.factors
        resolution = fit.resolution._replace(factors=(scores, *weights.on_profiles(profiles)))
        return fit._replace(resolution=resolution)

    def fit(self, X: Array, Y: Array, context: Context) -> ParafacCalibration:
        assert self.components is not None
        k = self.components
        resolution, bounded = _resolve(self, X, k, context.missing)
        scores, *profiles = (factor.T for factor in resolution.factors)
        # Among components that follow an analyte equally well, the largest wins.
        analytes = assign(cosines(scores, Y) + 1e-3 * unit(length(scores, axis=1))[None])
        signals = tensor.with_gaps(tensor.khatri_rao, profiles).reshape(k, *X.shape[1:])
        origin = zero_where_measured(signals, X)
        residuals = X - tensor.compose([scores, *profiles])
        noise = learn_noise(X, residuals, 0, context, k)
        full_scale = constant(jnp.max(jnp.abs(scores), axis=1))
        readout = jax.nn.one_hot(analytes, k, dtype=X.dtype) / full_scale[None]
        ended = apart_from(resolution.status, Status.UNDETERMINED)
        slope, rmsec, follows = line_through_zero(scores[analytes], Y)
        status = first_of(ended, (~follows, Status.UNCALIBRATED))
        calibrated = calibrated_signals(signals, origin, noise, readout, residuals, k)
        full_scale = jnp.abs(full_scale[analytes] / slope)
        estimators = calibrated.estimators()
        noise_gain, pattern = (
            full_scale * lengths(estimators),
            learn_pattern(X, Y, residuals, estimators, context),
        )
        errors = precision(scores.T, Y, noise.measured, noise_gain, rmsec, 1, False, pattern)
        return ParafacCalibration(
            resolution=resolution,
            analyte_components=analytes,
            rmsec=rmsec,
            status=status,
            _standards=X,
            _references=Y,
            _nonnegative=bounded,
            _signals=calibrated,
            _range=full_scale,
            _precision=errors.by_slope(False),
        )

    def predict(self, fit: ParafacCalibration, X: Array, context: Context) -> Prediction:
        # RBL or RTL counts the interferents and gives a start beside the right minimum.
        first = separate(fit._signals, X, context, whiten=fit._precision.whiten[0])
        position, full_scale = fit._precision.position(first.scores), fit._range[None]
        # Moved peaks are no longer trilinear with the standards, so their scores stay as found.
        by_separation = first.prediction(
            matmul(first.scores, fit._signals.readout.T) * full_scale, full_scale, position
        )
        if context._moved:
            return by_separation

        def one(x: Array, scores: Array, count: Array, model: Tucker | None) -> PyTree:
            joined = jnp.concatenate([fit._standards, x[None]]) + fit._signals.origin[None]
            start = _start(fit, scores, count, model)

            def run(data: Array, seen: Array | None) -> PyTree:
                return _joint_fit(fit, data, seen, start, count)

            *results, residuals = with_missing(run, jnp.moveaxis(joined, 0, -1), context.missing)
            return *results, residuals if context._residuals else None

        concentrations, scores, residual, ended, model, residuals = map_samples(
            one, X, first.scores, first.interferents, first.model, used=context._used
        )
        # The joint fit frees the analytes' profiles. It should not move the result far.
        moved = jnp.max(jnp.abs(matmul(scores - first.scores, fit._signals.readout.T)), axis=1)
        status = first_of(
            (first.status > Status.MAX_ITER, first.status),
            ended,
            (moved > thresholds.MOST_MOVED, Status.AMBIGUOUS),
        )
        evidence = first.evidence.unbounded_where((moved > thresholds.MOST_MOVED) | (ended != 0))
        last = first._replace(
            residual=residual, status=status, model=model, evidence=evidence, residuals=residuals
        )
        joint = last.prediction(concentrations, full_scale, position)
        return joint if first.moved is None else either(first.moved, by_separation, joint)


@compiled("k", "missing")
def _resolve(method: PARAFAC, X: Array, k: int, missing: bool | None) -> tuple[ParafacFit, Array]:
    given = method.nonnegative
    bounded = jnp.asarray(looks_nonnegative(X, k) if given is None else given)
    # Scores are free in sign, since clipping them would bias blanks.
    rules = ((), *[(NonNegativeWhere(bounded),)] * (X.ndim - 1))
    return decompose(X, k, rules, missing=missing, starts=method.starts), bounded


def _start(
    fit: ParafacCalibration, scores: Array, count: Array, model: Tucker | None
) -> list[Array]:
    """Factors with the sample mode last, so that the first sweep leaves the scores for the end."""
    standards, *profiles = (jnp.nan_to_num(factor.T) for factor in fit.resolution.factors)
    factors = [*profiles, jnp.concatenate([standards, scores[:, None]], axis=1)]
    if model is None:
        return factors
    most = max(model.core.shape)
    extra = [unit(profile, axis=1) for profile in fibres(tucker.compose(*model), most)]
    extra = [jnp.where(fit._nonnegative, jnp.abs(profile), profile) for profile in extra]
    present = (jnp.arange(most) < count)[:, None] * length(model.core)
    extra.append(jnp.pad(present, ((0, 0), (standards.shape[1], 0))))
    return [jnp.concatenate(parts) for parts in zip(factors, extra, strict=True)]


def _joint_fit(
    fit: ParafacCalibration, data: Array, seen: Array | None, start: list[Array], count: Array
) -> tuple[Any, ...]:
    k, total = fit.resolution.factors[0].shape[1], len(start[0])
    component = jnp.arange(total)[None]
    is_sample = jnp.arange(data.shape[-1])[:, None] == data.shape[-1] - 1
    # Interferents are absent from the standards, and spare ones from the sample too.
    free = (component < k) | (is_sample & (component < k + count))
    absent = Known(jnp.where(free, jnp.nan, jnp.zeros((), data.dtype)))
    constraints = (*[(NonNegativeWhere(fit._nonnegative),)] * (data.ndim - 1), (absent,))
    stopping = als.Stopping(
        tol=100 * default_tolerance(data.dtype),
        max_iter=_MAX_ITER,
        accelerate=True,
        polish=als.POLISH,
    )
    rules = rules_by_mode(constraints, total, data)
    # A lost analyte shows in its line. A lost interferent only means that one fewer would do.
    joint = als.alternate(data, seen, start, rules, stopping, spare=True)
    *profiles, scores = joint.factors

    # Eq. 2. The first result is eq. 3.
    slope, _, follows = line_through_zero(scores[fit.analyte_components, :-1], fit._references)
    residuals = data[..., -1] - tensor.compose([profiles[0] * scores[:, -1:], *profiles[1:]])
    cells = residuals.size if seen is None else jnp.sum(seen[..., -1])
    freedom = cells - k - count * (sum(residuals.shape) - residuals.ndim + 1)
    residuals = residuals if seen is None else residuals * seen[..., -1]
    residual = root(ratio(jnp.sum(residuals**2), jnp.maximum(freedom, 0).astype(data.dtype)))
    status = first_of(
        (is_degenerate(joint.factors), Status.DEGENERATE),
        (~follows, Status.UNCALIBRATED),
        joint.status,
    )
    model = None
    if total > k:
        sizes = scores[k:, -1] * math.prod(length(p[k:], axis=1) for p in profiles)
        core = jnp.zeros((total - k,) * residuals.ndim, data.dtype)
        core = core.at[(jnp.arange(total - k),) * residuals.ndim].set(sizes)
        model = tucker.Tucker(core, tuple(unit(p[k:], axis=1).T for p in profiles))
    # The sample's scores on the scale of the calibration, where its own line makes them comparable.
    before = fit.resolution.factors[0].T
    scale = ratio(jnp.sum(before**2, axis=1), jnp.sum(before * scores[:k, :-1], axis=1))
    return (
        scores[fit.analyte_components, -1] / slope,
        scale * scores[:k, -1],
        residual,
        status,
        model,
        constant(residuals),
    )
