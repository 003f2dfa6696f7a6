"""One run with its peaks put back where the calibration has them.

    run      = Σ amount · moved peak + baseline + interferents + residual
    restored = Σ amount · peak + residual

Any method can then read the restored run as if nothing had moved, and nothing else were there.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.small import diagonal, inverse, solve
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, ratio, root
from jaxchem_kernels.signals import moving, warp
from jaxchem_kernels.signals.moving import Fit, Parameters, Peaks

from ...core import thresholds
from ...core.status import Evidence, Status, first_of
from ..count import is_ambiguous, reach_of
from .explain import explain
from .templates import Foreign, Run, Templates, room, shape_limit


class Restored(NamedTuple):
    values: Array  # (times, channels)
    changed: Array  # whether a change of the peaks explains the run better than none
    amounts: Array  # (groups,) as shares of the range
    shifts: Array  # (groups,) in points
    inflation: Array  # (groups,) of each amount's noise, by the changes and the interferents
    doubt: Array  # (groups,) the error of each amount from what the fit leaves open, beside noise
    interferents: Array  # (times, channels)
    residuals: Array  # (times, channels)
    number: Array  # of the interferents
    deviations: Array  # of the residual with 0, 1, ... of them
    status: Array
    evidence: Evidence


def restore(
    templates: Templates, run: Run, others: Foreign, most: int, internal: int | None
) -> Restored:
    """With up to `most` interferents, of which `others` are known to be there.

    If a group is the `internal` standard, the run is scaled to a unit amount of it, and loses it.
    """
    held = constant(templates)
    best = explain(held, *constant((run, others)), most)
    peaks, freedom = templates.peaks(), best.freedom
    point = moving.followed(peaks, run.values, run.seen, freedom, best.fit.point)
    fit = moving.evaluate(peaks, run.values, run.seen, freedom, point)
    parameters = Parameters.of(point.parameters)

    groups = len(parameters.amounts)
    size, misfit = held.size(constant(parameters.amounts)), root(best.structure)
    # How each result follows from the amounts.
    readout, injected = jnp.eye(groups, dtype=size.dtype), jnp.ones((), size.dtype)
    if internal is not None:
        injected = jnp.maximum(parameters.amounts[internal], thresholds.LEAST_CHANGE)
        readout = readout.at[:, internal].add(-parameters.amounts / injected)
    covariance = moving.covariance(fit, freedom.free)[:groups, :groups]
    spread = root(jnp.sum(matmul(readout, covariance) * readout, axis=1))
    # As for any structure in a residual, the most that it can do is taken as two deviations.
    doubt = root((spread * misfit / 2) ** 2 + matmul(readout**2, best.rivals**2)) / injected
    deviations = _deviations(held, run, best.fit, best.number)
    whole = length(moving.levelled(constant(run.values), held.baseline))
    changes = moving.changes(peaks, parameters)
    tolerated = _tolerated(peaks, parameters.amounts, changes) * size + shape_limit(held, whole)
    beside = root(jnp.maximum(deviations[best.number] ** 2 - best.structure / run.values.size, 0))
    excess = jnp.fmax(
        jnp.where(tolerated < 0, jnp.inf, ratio(misfit, tolerated)),
        ratio(beside, held.normal.residual_limit(whole, run.values.size)),
    )
    usual = root(diagonal(inverse(templates.gram())))
    reach = reach_of(spread / injected, usual, jnp.sqrt(others.variance), 0) + 2 * doubt
    reach = jnp.where(jnp.isnan(reach), jnp.inf, reach)
    return Restored(
        values=put_back(templates, run, parameters, fit.residual, others.variance, internal),
        changed=best.changed,
        amounts=parameters.amounts / injected,
        shifts=changes[:, warp.SHIFT] * peaks.width,
        inflation=jnp.maximum(ratio(spread, usual), 1),
        doubt=doubt,
        interferents=matmul(best.fit.point.unknown.T, best.fit.unknown_spectra),
        residuals=fit.residual,
        number=best.number,
        deviations=deviations,
        status=first_of(
            (excess > 1, Status.UNEXPLAINED),
            (is_ambiguous(reach), Status.AMBIGUOUS),
            (~best.converged, Status.MAX_ITER),
        ),
        evidence=constant(Evidence(residual=excess, reach=reach, dip=jnp.zeros_like(excess))),
    )


def _tolerated(peaks: Peaks, amounts: Array, changes: Array) -> Array:
    """The share of the peaks that may be left over. Two compounds can pass for one that changed
    much, so a large change is believed only if it explains all, and a vast one never."""
    present = amounts > thresholds.PRESENT
    shifts = changes[:, warp.SHIFT] * peaks.width / peaks.typical_width
    blurred = jnp.maximum(1 + 2 * changes[:, warp.BLUR], 0.1)
    wider = jnp.max(jnp.abs(changes[:, warp.WIDENING] + jnp.log(blurred) / 2) * present)
    apart = jnp.max(jnp.abs(shifts[:, None] - shifts[None]) * present[:, None] * present[None])
    large = (apart > thresholds.LARGE_SHIFT) | (wider > math.log(thresholds.LARGE_WIDENING))
    tolerated = jnp.where(
        large, thresholds.UNREPLICATED, jnp.asarray(thresholds.MOST_RESHAPED, wider.dtype)
    )
    far = jnp.max(jnp.abs(shifts) * present) > moving.REACH + 0.5
    return jnp.where(far | (wider > math.log(thresholds.MOST_WIDENING)), -jnp.inf, tolerated)


def put_back(
    templates: Templates,
    run: Run,
    parameters: Parameters,
    residual: Array,
    variance: Array,
    internal: int | None,
) -> Array:
    """The peaks at rest, and the residual with no more inside their spectra than noise leaves."""
    basis, members = templates.basis, templates.members
    inside = matmul(matmul(residual, basis.T), basis)
    times, spectra, _ = room(templates, run)
    kept = jnp.minimum(ratio(jnp.sqrt(variance * times * spectra), length(inside)), 1)
    # Whole points only: interpolation would smooth the noise.
    late = jnp.round(constant(parameters.run[warp.SHIFT] * templates.peaks().typical_width))
    residual = jnp.roll(residual - (1 - constant(kept)) * inside, -late.astype(jnp.int32), axis=0)
    # The amounts are found, so the residual must not add to them where the peaks now stand.
    along = jnp.sum(templates.profiles * matmul(templates.spectra, residual.T), axis=1)
    residual -= templates.signal(solve(templates.gram(), matmul(members, along)))
    if internal is None:
        return templates.signal(parameters.amounts) + residual
    injected = jnp.maximum(parameters.amounts[internal], thresholds.LEAST_CHANGE)
    return (templates.signal(parameters.amounts.at[internal].set(0)) + residual) / injected


def _deviations(templates: Templates, run: Run, fit: Fit, count: Array) -> Array:
    energies = jnp.pad(jnp.sum(fit.unknown_spectra**2, axis=1), (0, 1))
    losses = jnp.sum(fit.residual**2) + jnp.cumsum(energies[::-1])[::-1]
    times, spectra, channels = room(templates, run)
    counts = jnp.arange(len(losses), dtype=losses.dtype)
    freedom = jnp.maximum(times - counts, 0) * jnp.maximum(spectra + channels - counts, 0)
    if run.seen is not None:
        freedom -= jnp.sum((1 - run.seen) * jnp.max(run.seen, axis=0, keepdims=True))
    return jnp.where(counts <= count, root(ratio(losses, jnp.maximum(freedom, 0))), jnp.nan)
