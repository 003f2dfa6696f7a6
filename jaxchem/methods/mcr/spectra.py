"""MCR calibration with a vector a sample (de Oliveira et al., 2014; de Godoy et al., 2011).

    D = C Sᵀ + E           `_resolve`, with the references held in C, as `_rescaled` by eq. 7
    c = b c_ref + b₀       eq. 5, in `fit`
    ĉ = (c − b₀) / b       eq. 6, in `predict`

De Godoy et al. take a whole unfolded GC×GC run as one spectrum. They add a pure run of each
component to D, and hold C at zero where a component is known to be absent: `_with_presence`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.lowrank import fill_with_means, outside_span
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram
from jaxchem_kernels.algebra.select import assign, independent_rows
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.algebra.spectral import svd
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, epsilon, length, lengths, matmul, ratio, root, unit
from jaxchem_kernels.solvers.iterate import default_tolerance

from ...core import batch_lines, thresholds, validation
from ...core.frozen import Frozen, static
from ...core.method import Context, Prediction
from ...core.status import Status, apart_from, first_of
from ...resolve.als import POLISH
from ...resolve.constraints.base import Block, Constraint, Faults, Layout
from ...resolve.constraints.linear import Known, NonNegativeWhere
from ...resolve.constraints.rules import Rules, all_faults
from ...resolve.mcr import MCRFit, resolve
from ...separation.calibrated import CalibratedSignals, calibrated_signals
from ...separation.linear import least_squares, standard_scores
from ...separation.separate import separate
from ...separation.verdict import Separation
from ...uncertainty.errors import Precision, precision
from ...uncertainty.noise import learn_noise, looks_nonnegative
from ...uncertainty.pattern import learn_pattern
from ...uncertainty.quality import calibration_error, follows
from .options import MCROptions


class MCRCalibration(Frozen):
    """What `MCR` learns from spectra."""

    resolution: MCRFit  #: of the standards
    analyte_components: Array  #: (analytes,) the component of each
    slope: Array  #: (batches, analytes) of score against concentration
    offset: Array
    rmsec: Array  #: (analytes,)
    status: Array
    _signals: CalibratedSignals
    _largest_score: Array  # (analytes,) the largest score in the standards
    _precision: Precision
    _by_pure: bool = static()


def check(method: MCROptions, X: Array, Y: Array, context: Context) -> None:
    assert method.components is not None
    batch_lines.require_standards(Y, None, ())
    if method.correlation and not validation.is_traced(Y):
        references = np.sum(~np.isnan(Y), axis=0)
        k = method.components if context.pure is None else Y.shape[1]
        batches = 1 if context.batch is None else context.batch.shape[1]
        if references.min() < (needed := k + 2 * (batches - 1)):
            raise ValueError(
                f"too few standards: analyte {references.argmin()} has {references.min()} "
                f"references, but {k} components in {batches} batch(es) need {needed}"
            )
    if context.pure is None:
        validation.raise_faults(_contradictions(method, X, Y))


def _on_rows(method: MCROptions, references: Array) -> tuple[Constraint, ...]:
    if not method.correlation:
        return method.on_concentrations
    return (
        *method.on_concentrations,
        _References(references, components=range(references.shape[1])),
    )


def _resolve(method: MCROptions, X: Array, Y: Array, context: Context) -> MCRFit:
    assert method.components is not None
    k, analytes, pure = method.components, Y.shape[1], context.pure
    references, start = Y, None
    if method.correlation and (pure is None or context.batch is not None):
        filled = fill_with_means(X)
        vectors = svd(filled)[0][:, : k if pure is None else analytes]
        if context.batch is not None:
            references = _rescaled(vectors, Y, context.batch)
        if pure is None:
            # Unknown references start from a regression of the known ones on the leading scores.
            implied = matmul(least_squares(vectors.T, references.T, True)[0], vectors.T).T
            implied = jnp.where(jnp.isnan(references), implied, references)
            start = _start(filled, implied, k)
    selective: tuple[Constraint, ...] = ()
    if pure is not None:
        # Each pure run holds its own component alone, and the standards hold no interferent.
        holds = np.vstack([np.tile(np.arange(k) < analytes, (len(X), 1)), np.eye(k, dtype=bool)])
        selective = (Known(np.where(holds, np.nan, 0).astype(X.dtype)),)
        X = jnp.concatenate([X, pure])
        references = jnp.pad(references, ((0, k), (0, 0)), constant_values=jnp.nan)
    return resolve(
        X,
        None,
        None if pure is None else jnp.nan_to_num(pure),
        start,
        (*_on_rows(method, references), *selective),
        (NonNegativeWhere(looks_nonnegative(X, k)),)
        if method.on_spectra is None
        else method.on_spectra,
        default_tolerance(X.dtype),
        method.max_iter,
        components=k,
        sizes=(X.shape[:1], X.shape[1:]),
        missing=context.missing,
        polish=POLISH,
    )[0]


def fit(method: MCROptions, X: Array, Y: Array, context: Context) -> MCRCalibration:
    resolution, member = _resolve(method, X, Y, context), _member(context, len(X))
    spectra, analytes, by_pure = (
        resolution.spectra,
        jnp.arange(Y.shape[1]),
        context.pure is not None,
    )
    if not method.correlation and not by_pure:
        analytes = assign(_agreement(resolution.concentrations, Y, member))
    origin = 0 * jnp.sum(constant(spectra), axis=0)  # NaN where a channel is undetermined
    k = Y.shape[1] if by_pure else len(spectra)
    # Scores are free in sign: clipping would bias blanks, and samples unlike the standards.
    scores, residuals = standard_scores(
        jnp.nan_to_num(spectra[:k]), X + origin[None], context.missing
    )
    slope, offset = batch_lines.fit_lines(scores[:, analytes], Y, member)
    predicted = batch_lines.read_lines(scores[:, analytes], slope, offset, member)
    rmsec = calibration_error(predicted, Y, 2 * len(slope))
    ended = apart_from(resolution.status, Status.UNDETERMINED)  # such channels are left out
    status = first_of(
        ended,
        (by_pure and _misfit(X, residuals) > thresholds.MISFIT_BESIDE_PURE, Status.UNCALIBRATED),
        (~follows(rmsec, Y) | ~jnp.all(slope > 0), Status.UNCALIBRATED),
    )
    noise = learn_noise(X, residuals, k, context, k)
    full_scale = jnp.nanmax(jnp.abs(constant(scores[:, analytes])), axis=0)
    readout = jax.nn.one_hot(analytes, len(spectra), dtype=X.dtype) / full_scale[:, None]
    calibrated = calibrated_signals(spectra, origin, noise, readout, residuals)
    spent = k + 2 * len(slope) - 1 - by_pure * (k - 1)
    scatter = jnp.maximum(rmsec, calibration_error(predicted, Y, spent))
    estimators = calibrated.estimators()
    pattern = learn_pattern(X, Y, residuals, estimators, context)
    noise_gain = (
        full_scale
        * lengths(estimators)
        * jnp.sqrt(jnp.mean(slope[jnp.argmax(member, 1)] ** -2, axis=0))
    )
    errors = precision(
        _terms(scores, analytes, member),
        Y,
        noise.measured,
        noise_gain,
        scatter,
        spent,
        True,
        pattern,
    )
    return MCRCalibration(
        resolution=resolution,
        analyte_components=analytes,
        slope=slope,
        offset=offset,
        rmsec=rmsec,
        status=status,
        _signals=calibrated,
        _largest_score=full_scale,
        _precision=errors,
        _by_pure=by_pure,
    )


def comparable(fit: MCRCalibration, X: Array, context: Context) -> Array:
    """Each batch has its own line, so the analytes' signals are put on that of the first."""
    if context.batch is None:
        return X
    signals, analytes = fit._signals.signals, fit.analyte_components
    used = signals[: len(analytes)] if fit._by_pure else signals
    scores = least_squares(used, X + fit._signals.origin[None], context.missing)[0][:, analytes]
    predicted = batch_lines.read_lines(scores, fit.slope, fit.offset, context.batch)
    change = fit.offset[:1] + fit.slope[:1] * predicted - scores
    return X + matmul(jnp.nan_to_num(change), signals[analytes])


def _terms(scores: Array, analytes: Array, member: Array) -> Array:
    """(analytes, samples, terms): what a result depends on, which is the scores and a line."""
    member = member.astype(scores.dtype)
    return jax.vmap(lambda a: jnp.hstack([member, scores, member[:, 1:] * scores[:, a, None]]))(
        analytes
    )


def _misfit(X: Array, residuals: Array) -> Array:
    """The standards' residual beyond point-to-point noise, as a share of their signal."""
    smooth = jnp.nanmean(residuals**2) - jnp.nanmean(jnp.diff(residuals, 2) ** 2) / 6
    return jnp.sqrt(jnp.maximum(smooth, 0) / jnp.nanmean(X**2))


def predict(fit: MCRCalibration, X: Array, context: Context) -> Prediction:
    separation, member = separate(fit._signals, X, context), _member(context, len(X))
    if fit._by_pure:
        separation = _with_presence(fit, separation, X, context.present)
    elif context.present is not None:
        raise ValueError("present needs a model that was calibrated with pure")
    status = first_of((~jnp.any(member, axis=1), Status.UNCALIBRATED), separation.status)
    concentrations = batch_lines.read_lines(
        separation.scores[:, fit.analyte_components], fit.slope, fit.offset, member
    )
    k = len(fit.analyte_components) if fit._by_pure else separation.scores.shape[1]
    position = fit._precision.position(
        _terms(separation.scores[:, :k], fit.analyte_components, member)
    )
    full_scale = fit._largest_score[None] / batch_lines.per_sample(fit.slope, member)
    prediction = separation._replace(status=status).prediction(concentrations, full_scale, position)
    if not (fit._by_pure and context._errors):
        return prediction
    # An interferent's profile has the noise of its single run.
    once = jnp.diagonal(fit.resolution.concentrations[-separation.scores.shape[1] :])[k:]
    extra = jnp.sum((separation.scores[:, k:] / once[None]) ** 2, axis=1, keepdims=True)
    return prediction._replace(_budget=prediction._budget._replace(extra=extra))


def _with_presence(
    fit: MCRCalibration, separation: Separation, X: Array, present: Array | None
) -> Separation:
    """The nearest scores in which interferents are non-negative, and zero where known absent."""
    signals, analytes = fit._signals.signals, len(fit.analyte_components)
    wanted, fixed = (len(X), len(signals) - analytes), None
    if present is not None:
        validation.expect_shape(present, "present", wanted, "(samples, interferents in pure)")
        allowed = jnp.pad(present.T, ((analytes, 0), (0, 0)), constant_values=True)
        fixed = jnp.where(allowed, jnp.nan, jnp.zeros((), X.dtype))
    gram, bounded = matmul(signals, signals.T), jnp.arange(len(signals))[:, None] >= analytes
    scores = nnls_gram(gram, matmul(gram, separation.scores.T), Limits(bounded, fixed)).x.T
    change = scores - separation.scores
    lost = jnp.sum(change * matmul(change, gram), axis=1) / (X.shape[1] - len(signals))
    residual = root(separation.residual**2 + lost)
    # An interferent was run once, so nothing has shown how well its profile repeats.
    others = scores * bounded.T
    allowance = (
        thresholds.UNREPEATED**2 * jnp.sum(others * matmul(others, gram), axis=1) / X.shape[1]
    )
    limit = fit._signals.noise.residual_limit(length(jnp.nan_to_num(X), axis=1))
    excess = constant(ratio(residual, root(limit**2 + allowance)))
    ended = apart_from(separation.status, Status.UNEXPLAINED)
    return separation._replace(
        scores=scores,
        residual=residual,
        residuals=None
        if separation.residuals is None
        else separation.residuals - matmul(change, signals),
        status=first_of(ended, (excess > 1, Status.UNEXPLAINED)),
        evidence=separation.evidence._replace(residual=excess),
        interferents=jnp.sum(scores[:, analytes:] > 0, axis=1, dtype=jnp.int32),
    )


class _References(Known):
    """Known values that win over NonNegative: a blank rescaled by its batch may be below zero."""

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        return {}


@compiled()
def _contradictions(method: MCROptions, X: Array, Y: Array) -> Faults:
    assert method.components is not None
    k = method.components
    rows = Rules(
        _on_rows(method, Y),
        Layout(name="on_concentrations", components=k, sizes=X.shape[:1], dtype=X.dtype),
    )
    channels = Rules(
        method.on_spectra or (),
        Layout(
            name="on_spectra",
            components=k,
            sizes=X.shape[1:],
            dtype=X.dtype,
            rows_are_profiles=True,
        ),
    )
    return all_faults([rows, channels])


def _rescaled(leading_scores: Array, Y: Array, member: Array) -> Array:
    """The references on the first batch's scale (eq. 7), by the lines that fit the data best.

    A concentration profile lies in the `space` of the data's leading scores, so the lines follow
    from one linear least squares. Iterating eq. 5-7 instead can run away with spare components.
    """

    def one(y: Array) -> Array:
        referenced = ~jnp.isnan(y)
        use = (member & referenced[:, None]).T.astype(y.dtype)
        y = jnp.where(referenced, y, 0)
        level, share = y / jnp.max(jnp.abs(y)), jnp.sum(use, axis=1, keepdims=True)
        # Slopes keep their mean, since shrinking them all would hide any misfit.
        tilts = (use[1:] - use[:1] * share[1:] / share[:1]) * level[None]
        columns = jnp.concatenate([level[None], tilts, use[1:]])
        outside = outside_span(columns, jnp.where(referenced[None], leading_scores.T, 0))
        gram = matmul(outside, outside.T)
        ridge = epsilon(y) * jnp.eye(len(gram) - 1, dtype=y.dtype)
        change = -solve(gram[1:, 1:] + ridge, gram[1:, 0])
        first_slope = 1 - jnp.sum(change[: len(tilts)] * share[1:, 0]) / share[0, 0]
        scaled = (level + matmul(change, columns[1:])) * jnp.max(jnp.abs(y)) / first_slope
        return jnp.where(referenced, scaled, jnp.nan)

    return jax.vmap(one, 1, 1)(Y) if member.shape[1] > 1 else Y


def _start(X: Array, references: Array, components: int) -> Array:
    """The references, and for the other components the channels that those explain least."""
    rest = outside_span(X.T, references.T)
    picked = independent_rows(rest, jnp.ones_like(rest[:, 0]), components - references.shape[1])
    others = X[:, picked]
    others = others - 2 * jnp.min(others, axis=0, keepdims=True, initial=0)
    return jnp.concatenate([references, others], axis=1)


def _member(context: Context, samples: int) -> Array:
    return jnp.ones((samples, 1), bool) if context.batch is None else context.batch


def _agreement(scores: Array, Y: Array, member: Array) -> Array:
    """(analytes, components): the correlation of each reference with each score, within batches."""
    use = (member[:, :, None] & ~jnp.isnan(Y)[:, None])[..., None]

    def centred(values: Array) -> Array:
        values = jnp.broadcast_to(values, (*use.shape[:3], values.shape[-1]))
        values = jnp.where(use, values - jnp.mean(values, 0, where=use, keepdims=True), 0)
        return unit(jnp.sum(values, axis=1), axis=0)

    return einsum(
        "na,nak->ak", centred(Y[:, None, :, None])[..., 0], centred(scores[:, None, None])
    )
