"""MCR prediction with a matrix a sample, each resolved together with the standards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.select import independent_rows
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.batching import map_samples, with_missing
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, lengths, matmul, ratio, root, unit

from ...core import thresholds
from ...core.method import Budget, Context, Prediction
from ...core.status import Status, apart_from, first_of
from ...resolve import als
from ...resolve.bands import exchange_limits
from ...resolve.constraints.base import Layout
from ...resolve.constraints.linear import Known, NonNegative, NonNegativeWhere
from ...resolve.constraints.rules import Rules
from ...resolve.constraints.shapes import Unimodal
from ...separation.assessment import Assessment, assessed, fit_outside, misfit_error
from ...separation.linear import least_squares
from .matrices import MatrixCalibration, dual_spectra, in_time, tolerance
from .options import MCROptions
from .peaks import peak_of

_CUT_OFF_ERROR = 0.3  # the relative error of an area that lies beyond the run


class _Resolved(NamedTuple):
    """A sample's compounds, the calibrated ones first."""

    profiles: Array  # (components, times), free in sign
    spectra: Array  # (components, channels) of unit length
    seen: Array
    placed: Array  # (calibrated, times): the standards' peaks where the sample has them
    structure: Array  # the norm of what the fit leaves beyond noise
    doubt: Array  # (analytes,) the spread of the rivals


def predict(method: MCROptions, fit: MatrixCalibration, X: Array, context: Context) -> Prediction:
    origin = 0 * jnp.sum(constant(fit.resolution.spectra), axis=0, keepdims=True)
    spectra, most = jnp.nan_to_num(fit.resolution.spectra), max(context.ranks)
    # With their profiles held, all the standards act on the spectra as these few rows do.
    standards = jnp.nan_to_num(fit.resolution.concentrations)
    weight = matmul(orthonormal(standards.T)[0], standards)

    def one(x: Array) -> Prediction:
        filled = x if context.missing is False else lowrank.complete(x + origin)
        seen = ~jnp.isnan(x + origin)
        # A channel that the sample lacks throughout is zero in `filled`, so it must be here too.
        measured = spectra * jnp.any(seen, axis=0, keepdims=True)
        count, chosen = _count(fit, measured, filled, seen, context)
        start = jnp.concatenate([spectra, _purest(measured, filled, most, count)])
        data = jnp.concatenate([x + origin, matmul(weight, spectra)])
        profiles, joint_spectra, residual, residuals, ended = with_missing(
            lambda data, seen: _joint(method, fit, weight, start, count, data, seen),
            data,
            context.missing,
        )
        k = len(spectra)
        sizes = length(joint_spectra, axis=1)
        shapes, sized = unit(joint_spectra, axis=1), profiles * sizes[:, None]
        free = least_squares(shapes, x + origin, context.missing)[0].T
        gains = length(dual_spectra(jnp.eye(k, dtype=x.dtype), shapes), axis=1)
        noise = jnp.maximum(residual, fit._noise.typical) * gains
        peaks = jax.vmap(peak_of)(free[:k], fit._shapes, constant(noise))
        # What the end of the run cut off is added, in the shape of the standards' peak.
        seen_areas = jnp.sum(free[:k], axis=1)
        areas = seen_areas / peaks.inside
        second, cut = (
            matmul(fit.members, jnp.abs(part)) / jnp.abs(fit._range)
            for part in (peaks.second, areas - seen_areas)
        )
        doubt = root(second**2 + (_CUT_OFF_ERROR * cut) ** 2)
        chosen = chosen.with_rivals(doubt)
        excess = constant(ratio(residual, 2 * fit._noise.residual_limit(length(filled))))
        entangled = (count > 0) & _entangled(*constant((fit, sized, peaks.placed)))
        evidence = chosen.evidence._replace(
            residual=jnp.maximum(chosen.evidence.residual, excess),
            error_bound=jnp.where(entangled | (ended != 0), jnp.inf, chosen.evidence.error_bound),
            second_peak=second,
        )
        status = first_of(
            (jnp.any(jnp.all(jnp.isnan(x), axis=1)), Status.UNDETERMINED),  # areas need all times
            apart_from(chosen.status, Status.AMBIGUOUS),
            (excess > 1, Status.UNEXPLAINED),
            ended,
            chosen.status,
            (jnp.any(entangled), Status.AMBIGUOUS),
        )
        modes = profiles[k:].T, joint_spectra[k:].T
        prediction = Prediction(
            matmul(fit.members, areas) / fit.slope,
            residual,
            status,
            interferents=count.astype(jnp.int32),
            trial_residuals=constant(chosen.trials),
            interferent_profiles=(modes[::-1] if method.time_axis else modes) if most else None,
            interferent_core=jnp.eye(most, dtype=x.dtype) if most else None,
            _residuals=in_time(method, residuals) if context._residuals else None,
            _evidence=constant(evidence),
        )
        if not context._errors:
            return prediction
        resolved = _Resolved(free, shapes, seen, peaks.placed, chosen.open, doubt)
        return _with_budget(method, fit, prediction, resolved, context)

    return map_samples(one, in_time(method, X), used=context._used)


def _bounded(method: MCROptions, fit: MatrixCalibration) -> Array:
    """Whether spectra are non-negative. If not, only its shape limits an analyte's area."""
    return fit._nonnegative & (method.on_spectra is None or bool(method.on_spectra))


def _with_budget(
    method: MCROptions,
    fit: MatrixCalibration,
    prediction: Prediction,
    resolved: _Resolved,
    context: Context,
) -> Prediction:
    """Of one sample (Bauza et al., Anal. Chem. 2012), with its rotational ambiguity."""
    profiles, spectra, seen, placed, structure, doubt = resolved
    k, rows = fit.members.shape[1], profiles.shape[1]
    masks = seen[:1] if context.missing is False else seen
    duals = jax.vmap(lambda mask: dual_spectra(fit.members, spectra * mask[None]), 0, 1)(masks)
    duals = jnp.broadcast_to(duals / fit.slope[:, None, None], (len(duals), *seen.shape))
    noise_gain = lengths(duals)
    by_itself = jax.vmap(lambda row: dual_spectra(row[None], row[:, None] * spectra[:k])[0])
    alone = by_itself(fit.members)
    noise = jnp.maximum(prediction.residual, fit._noise.typical)
    factors = profiles, spectra, jnp.any(seen, axis=0), noise
    limits = exchange_limits(*factors, placed, _bounded(method, fit))
    limits = jnp.sum(jnp.where(fit.members[..., None] > 0, limits[None], 0), axis=1)
    limits = jnp.sort(limits / fit.slope[:, None], axis=1)
    # The mean square error, were the truth equally likely anywhere in the range.
    ambiguity = jnp.sum(limits**2, axis=1) + jnp.nan_to_num(jnp.prod(limits, axis=1))
    # The range that a peak's shape leaves is narrow, and the truth may well lie at its end.
    ambiguity *= jnp.where(_bounded(method, fit), 1, 3)
    misfit = root(ambiguity / 3 + misfit_error(noise_gain, structure) ** 2)
    budget = Budget(
        noise_gain=noise_gain,
        alone=length(alone, axis=1) * rows**0.5 / jnp.abs(fit.slope),
        misfit=root(misfit**2 + (doubt * fit._range / fit.slope) ** 2),
        of_blank=(noise_gain, misfit),
        too_high=limits[:, 0],
        influence=in_time(method, duals) if context._coloured else None,
        position=fit._precision.position(jnp.sum(profiles[:k], axis=1)[None])[0],
    )
    return prediction._replace(
        feasible_range=prediction.concentrations[:, None] + limits, _budget=budget
    )


def _entangled(fit: MatrixCalibration, profiles: Array, placed: Array) -> Array:
    """(analytes,): whether its profile is distorted, or lies under an interferent's.

    Non-negativity separates the two only where one elutes without the other. Elsewhere part of
    the interferent's shape is added to the analyte's, or cut from it.
    """
    others = profiles[len(fit._shapes) :]

    def one(profile: Array, shape: Array, placed: Array) -> Array:
        match = matmul(profile, unit(placed))
        allowed = (thresholds.DISTORTED * match) ** 2 + thresholds.ABSENT**2 * jnp.sum(shape**2)
        unlike = jnp.sum(profile**2) - match**2 > allowed
        # An analyte that an interferent has swallowed is looked for where the standards had it.
        swallowed = length(profile) < thresholds.SWALLOWED * length(others)
        overlap = matmul(unit(others, axis=1), unit(jnp.where(swallowed, shape, profile)))
        return unlike | jnp.any(overlap > thresholds.UNDER_ANOTHER)

    flagged = jax.vmap(one)(profiles[: len(fit._shapes)], fit._shapes, placed)
    return jnp.any(flagged[None] & (fit.members > 0), axis=1)


def _count(
    fit: MatrixCalibration, spectra: Array, x: Array, seen: Array, context: Context
) -> tuple[Array, Assessment]:
    """Interferents are the rank of what the calibrated spectra cannot make."""
    outside, most, noise = lowrank.outside_span(x, spectra), max(context.ranks), fit._noise
    rows, k, number = len(x), len(spectra), jnp.arange(most + 1, dtype=x.dtype)
    channels = jnp.sum(jnp.any(seen, axis=0), dtype=x.dtype)
    freedoms = jnp.sum(seen, dtype=x.dtype) - rows * (k + number) - number * (channels - k - number)
    left = fit_outside(noise, outside, freedoms, length(x - outside), context.auto)
    noise_gain = length(dual_spectra(fit.members, spectra), axis=1) * rows**0.5 / fit._range
    return left.interferents, assessed(noise, left, length(x), noise_gain, noise_gain, context.auto)


def _purest(spectra: Array, x: Array, most: int, count: Array) -> Array:
    """Starting spectra: the rows in which the interferents outweigh the analytes most."""
    outside, size = lowrank.outside_span(x, spectra), length(x, axis=1)
    scaled = ratio(outside, (size + 0.05 * jnp.max(length(outside, axis=1)))[:, None])
    rows = x[independent_rows(scaled, jnp.ones_like(size), most)]
    return unit(rows, axis=1) * (jnp.arange(most) < count)[:, None]


def _joint(
    method: MCROptions,
    fit: MatrixCalibration,
    weight: Array,
    start: Array,
    count: Array,
    data: Array,
    seen: Array | None,
) -> tuple[Array, ...]:
    k, total, rows, dtype = len(weight), len(start), len(data) - len(weight), data.dtype
    # Interferents are absent from the standards, and spare ones from the sample too.
    free = jnp.where(jnp.arange(total) < k + count, jnp.nan, jnp.zeros((), dtype))
    held_values = jnp.concatenate(
        [jnp.tile(free, (rows, 1)), jnp.pad(weight, ((0, 0), (0, total - k)))]
    )
    on_rows = [
        NonNegative(submatrices=[0]),
        Known(held_values),
        *[Unimodal(submatrices=[0])] * method.unimodal,
    ]
    rules = [
        Rules(on_rows, Layout(name="rows", components=total, sizes=(rows, k), dtype=dtype)),
        Rules(
            [NonNegativeWhere(fit._nonnegative)],
            Layout(name="channels", components=total, sizes=data.shape[1:], dtype=dtype),
        ),
    ]
    stopping = als.Stopping(
        tol=tolerance(data),
        max_iter=method.max_iter,
        accelerate=True,
        polish=als.POLISH * (count == 0),
    )
    first = jnp.ones((total, len(data)), dtype)
    joint = als.alternate(data, seen, [first, start], rules, stopping, spare=True)
    profiles, spectra = joint.factors[0][:, :rows], joint.factors[1]
    residuals = (data[:rows] - matmul(profiles.T, spectra)) * (1 if seen is None else seen[:rows])
    cells = residuals.size if seen is None else jnp.sum(seen[:rows])
    freedom = jnp.maximum(cells - rows * (k + count) - count * data.shape[1], 0).astype(dtype)
    residual = root(ratio(jnp.sum(residuals**2), freedom))
    return profiles, spectra, residual, constant(residuals), joint.status
