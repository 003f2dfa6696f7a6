"""The standards' peaks along one mode, and what a run holds that they cannot make.

A run is unfolded to (times, channels), whichever mode stands for time, and divided by the norm of
the largest standard. No shift changes a spectrum, so what lies outside the span of the peaks'
spectra is interferents alone, and what is left inside it is the peaks' own change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.gram_schmidt import orthonormal_rows
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.spectral import eigh
from jaxchem_kernels.batching import either, map_samples
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, length, matmul, outside, ratio, root, unit
from jaxchem_kernels.signals import moving, warp

from ...core import thresholds
from ..residual import beside_the_others


class Normal(NamedTuple):
    """What the standards leave unexplained, as shares of the largest one's norm."""

    deviation: Array  # of the noise
    spectral: Array  # the largest term outside the peaks' spectra, beyond the noise
    shape: Array  # all that is inside them, beyond the noise
    leverage: Array  # how much of the standards' noise is in a peak as large as the largest
    worst: Array  # the residual deviation of the worst standard

    @property
    def imperfect(self) -> Array:
        return self.spectral > self.deviation

    def residual_limit(self, size: Array, cells: int) -> Array:
        """For a run of this norm. Its interferents may fit less well than the standards did."""
        usual = thresholds.RESIDUAL_MARGIN * self.worst * jnp.maximum(size, 1)
        return jnp.maximum(usual, self.imperfect * (thresholds.MEASURED_MISFIT * size / cells**0.5))


class Templates(NamedTuple):
    """Each term is a profile times a spectrum. The first groups of terms are the analytes."""

    profiles: Array  # (terms, times), at the top of the calibrated range
    spectra: Array  # (terms, channels) of unit length; zero where no standard was measured
    basis: Array  # orthonormal rows that span the spectra
    members: Array  # (groups, terms)
    baseline: Array  # (polynomials, times): the drift that the standards showed; else zeros
    polynomials: Array  # and all that a sample may need
    normal: Normal

    def peaks(self) -> moving.Peaks:
        return moving.peaks(self.profiles, self.spectra, self.members, self.baseline)

    def gram(self) -> Array:
        return moving.group_gram(self.profiles, self.spectra, self.members)

    def signal(self, amounts: Array) -> Array:
        return matmul(self.profiles.T * matmul(amounts, self.members)[None], self.spectra)

    def size(self, amounts: Array) -> Array:
        """The norm of the peaks at these amounts."""
        return root(jnp.maximum(jnp.sum(amounts * matmul(self.gram(), amounts)), 0))

    def breadth(self) -> Array:
        """The peaks' width as a share of the mode's length."""
        energy = matmul(self.members, self.profiles**2)
        used = jnp.any(energy > 0, axis=1)
        return jnp.mean(warp.centre_and_width(energy)[1], where=used) / energy.shape[1]


class Run(NamedTuple):
    values: Array  # (times, channels), with missing cells filled in
    seen: Array | None


class Foreign(NamedTuple):
    """The part of a run outside the peaks' spectra."""

    profiles: Array  # (most, times): orthonormal, strongest first
    sizes: Array  # (most,) the norm of each term
    variance: Array  # of the noise
    number: Array  # of the terms that are interferents
    misfit: Array  # the norm of the largest other one, beyond the noise


def unfolded(x: Array, mode: int, missing: bool | None) -> Run:
    """One sample as a run along `mode`."""
    x = jnp.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)
    if missing is False:
        return Run(x, None)
    seen = ~jnp.isnan(x)
    # Only its neighbours say anything of a time that is missing throughout.
    held, times = constant(x), jnp.any(seen, axis=1, keepdims=True)
    bridged = lowrank.interpolate(held, jnp.broadcast_to(times, x.shape), 0)
    filled = lowrank.complete(jnp.where(times, held, bridged))
    return Run(jnp.where(seen, x, filled), seen.astype(x.dtype))


def folded(values: Array, like: Array, mode: int) -> Array:
    """An unfolded run in the shape of the sample `like`, and with its missing cells."""
    values = jnp.moveaxis(values.reshape(jnp.moveaxis(like, mode, 0).shape), 0, mode)
    return jnp.where(jnp.isnan(like), jnp.nan, values)


def on_channels(templates: Templates, run: Run) -> tuple[Templates, Run]:
    """Both without the channels that either lacks throughout."""
    if run.seen is None:
        return templates, run
    shared = (jnp.any(run.seen > 0, axis=0) & jnp.any(templates.spectra != 0, axis=0))[None]
    spectra = templates.spectra * shared
    cut = templates._replace(spectra=spectra, basis=orthonormal(spectra)[0])
    return cut, Run(run.values * shared, run.seen * shared)


def leading_terms(matrix: Array, most: int) -> tuple[Array, Array]:
    """Orthonormal rows near the first left singular vectors, and each term's norm."""

    def sweep(_: int, rows: Array) -> Array:
        return orthonormal(matmul(unit(matmul(rows, matrix), axis=1), matrix.T))[0]

    start = tucker.arbitrary_bases(matrix.shape[:1], [most], matrix.dtype)[0].T
    rows = lax.fori_loop(0, 4, sweep, start)
    return rows, length(matmul(rows, matrix), axis=1)


def room(templates: Templates, run: Run) -> tuple[Array, Array, Array]:
    """How many times, spectra and channels beside the spectra can hold noise."""
    dtype = run.values.dtype
    times = len(run.values) - jnp.sum(templates.baseline**2)
    spectra = jnp.sum(templates.basis**2)
    channels = run.values.shape[1]
    if run.seen is not None:
        channels = jnp.sum(jnp.any(run.seen > 0, axis=0), dtype=dtype)  # type: ignore[assignment]
    return times, spectra, jnp.maximum(channels - spectra, 0)


def foreign(templates: Templates, run: Run, most: int) -> tuple[Templates, Foreign]:
    """The run's interferents, and the templates with a full baseline if that makes them fewer."""
    times, _, channels = room(templates, run)
    x = moving.levelled(run.values, templates.baseline)
    blind = outside(x, templates.basis)
    profiles, sizes = leading_terms(blind, most + 1)
    cells = (times - len(sizes)) * jnp.maximum(channels - len(sizes), 0)
    variance = ratio(jnp.sum(moving.levelled(blind, profiles) ** 2), jnp.maximum(cells, 0))
    terms = matmul(unit(matmul(profiles, blind), axis=1), blind.T)
    return counted(templates, run, terms, variance, length(x))


def counted(
    templates: Templates, run: Run, terms: Array, variance: Array, size: Array
) -> tuple[Templates, Foreign]:
    """As `foreign`, from a run of this norm on its strongest spectra outside the peaks'.

    `terms` is (one more than the most interferents, times).
    """
    normal, (times, _, channels) = templates.normal, room(templates, run)
    variance = jnp.maximum(variance, normal.deviation**2)
    noise = _edge(times, channels) * (variance + normal.leverage * (normal.deviation * size) ** 2)
    limit = noise + (thresholds.MISFIT_MARGIN * normal.spectral * jnp.maximum(size, 1)) ** 2

    def beside(baseline: Array) -> Foreign:
        left = outside(terms, baseline)
        profiles = matmul(eigh(matmul(left, left.T))[1].T[::-1], left)
        energies = jnp.sum(profiles**2, axis=1)
        uncounted = jnp.max(jnp.where(energies > limit, 0, energies))
        return Foreign(
            profiles=profiles,
            sizes=root(energies),
            variance=variance,
            number=jnp.sum(energies > limit, dtype=jnp.int32),
            misfit=root(jnp.maximum(uncounted - noise, 0)),
        )

    as_standards, drifting = beside(templates.baseline), beside(templates.polynomials)
    # A baseline must take a term whole, and not just push a broad peak below the limit.
    whole = drifting.misfit <= as_standards.misfit + noise**0.5
    drifts = whole & (drifting.number < as_standards.number)
    found = either(drifts, drifting, as_standards)
    found = found._replace(
        profiles=orthonormal_rows(found.profiles),
        number=jnp.minimum(found.number, len(terms) - 1),
    )
    baseline = jnp.where(drifts, templates.polynomials, templates.baseline)
    return templates._replace(baseline=baseline), found


def _edge(times: Array, channels: Array) -> Array:
    """The most that one term takes from white noise, in variances."""
    return thresholds.EDGE_MARGIN * (jnp.sqrt(times) + jnp.sqrt(channels)) ** 2


def noise_within(templates: Templates, run: Run, variance: Array, size: Array) -> Array:
    """The most that noise leaves inside the spectra, in squares, beside peaks of this norm."""
    normal, (times, spectra, _) = templates.normal, room(templates, run)
    variance += normal.leverage * (normal.deviation * size) ** 2
    return variance * (times * spectra + thresholds.CHANCE * jnp.sqrt(2 * times * spectra))


def least_change(templates: Templates, size: Array, others: Foreign) -> Array:
    """The norm of a change that misfit cannot have made, in a run of this norm above its baseline.

    What misfits outside the spectra, in the standards or in this run's interferents, may do so as
    much inside them.
    """
    usual = jnp.maximum(templates.normal.shape, templates.normal.spectral) * jnp.maximum(size, 1)
    return thresholds.SHAPE_MARGIN * jnp.maximum(usual, others.misfit)


def shape_limit(templates: Templates, size: Array) -> Array:
    return thresholds.SHAPE_MARGIN * templates.normal.shape * jnp.maximum(size, 1)


def learn_normal(templates: Templates, residuals: Array, runs: Run) -> Normal:
    """From the standards' `residuals` (standards, times, channels), zero where not measured."""
    templates, residuals = constant((templates, residuals))
    basis, standards, seen = templates.basis, len(residuals), runs.seen
    groups = jnp.sum(jnp.any(matmul(templates.members, templates.profiles) != 0, axis=1))
    rounding = thresholds.ROUNDING * epsilon(residuals)

    def one(residual: Array, seen: Array | None) -> tuple[Array, ...]:
        times, spectra, channels = room(templates, Run(residual, seen))
        measured = (
            1 if seen is None else ratio(jnp.mean(seen) * len(residual.T), spectra + channels)
        )
        parts = jnp.stack([residual, outside(residual, basis)])
        whole, term = jax.vmap(lambda part: leading_terms(part, 1)[1][0] ** 2)(parts)
        cells = measured * (times - 1) * (spectra + channels - 1)
        # Second differences see through any smooth misfit, but also miss correlated noise.
        rough = jnp.sum(jnp.diff(residual, 2, axis=0) ** 2) / (6 * measured * (len(residual) - 2))
        rough = ratio(rough, spectra + channels)
        variance = jnp.where(
            cells > 0,
            jnp.minimum(ratio(jnp.maximum(jnp.sum(residual**2) - whole, 0), cells), 2 * rough),
            rough,
        )
        inside = jnp.sum(matmul(residual, basis.T) ** 2)
        chance = times * spectra + thresholds.CHANCE * jnp.sqrt(2 * times * spectra)
        whole = ratio(jnp.sum(residual**2), measured * times * (spectra + channels))
        return whole, variance, term - _edge(times, channels) * variance, inside - chance * variance

    whole, variance, spectral, shape = map_samples(one, residuals, seen)
    if standards >= len(templates.members) + thresholds.LEAST_SPARE:
        sound = jnp.all(beside_the_others(residuals, constant(runs.values))[1] <= 1, axis=1)
        whole, spectral, shape = either(sound, (whole, spectral, shape), (0, 0, 0))
        variance = jnp.mean(variance, where=sound)
    spectral, shape = (root(jnp.maximum(jnp.max(excess), 0)) for excess in (spectral, shape))
    unreplicated = (standards <= groups) & (spectral > rounding)
    least = jnp.where(unreplicated, thresholds.UNREPLICATED, jnp.asarray(rounding, shape.dtype))
    return Normal(
        deviation=jnp.maximum(root(jnp.mean(variance)), rounding / residuals[0].size ** 0.5),
        spectral=jnp.maximum(spectral, least),
        shape=jnp.maximum(shape, least),
        leverage=jnp.minimum(groups.astype(shape.dtype) / standards, 1),
        worst=jnp.maximum(root(jnp.max(whole)), rounding / residuals[0].size ** 0.5),
    )


def unlearned(dtype: jax.typing.DTypeLike) -> Normal:
    zero = jnp.zeros((), dtype)
    return Normal(deviation=zero, spectral=zero, shape=zero, leverage=zero, worst=zero)
