"""MCR calibration with a matrix a sample: the standards, joined along time."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.select import assign
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, lengths, matmul, ratio
from jaxchem_kernels.solvers.iterate import default_tolerance

from ...core.frozen import Frozen
from ...core.method import Context
from ...core.status import Status, apart_from, first_of
from ...resolve import als
from ...resolve.constraints.linear import Known, NonNegativeWhere
from ...resolve.constraints.shapes import Unimodal
from ...resolve.mcr import MCRFit, resolve
from ...separation.linear import least_squares
from ...separation.residual import Noise
from ...uncertainty.errors import Precision, precision
from ...uncertainty.noise import learn_noise, looks_nonnegative
from ...uncertainty.pattern import learn_pattern
from ...uncertainty.quality import cosines, line_through_zero
from .options import MCROptions


class MatrixCalibration(Frozen):
    """What `MCR` learns from matrices."""

    resolution: MCRFit  #: of the standards, with spectra of unit length
    members: Array  #: (analytes, components) 1 for each of an analyte's species
    slope: Array  #: (analytes,) of area against concentration
    rmsec: Array
    status: Array
    _range: Array  # (analytes,) the largest area in the standards
    _shapes: Array  # (components, times): each profile in the standard that has most of it
    _nonnegative: Array  # whether spectra are
    _noise: Noise
    _precision: Precision


def in_time(method: MCROptions, X: Array) -> Array:
    return X.swapaxes(-1, -2) if method.time_axis else X


def stacked(method: MCROptions, X: Array) -> Array:
    X = in_time(method, X)
    return X.reshape(-1, X.shape[-1])


def fit(method: MCROptions, X: Array, Y: Array, context: Context) -> MatrixCalibration:
    assert method.components is not None
    k, data, X = method.components, stacked(method, X), in_time(method, X)
    owner = np.repeat(np.arange(Y.shape[1]), method.species)
    absent = jnp.repeat(
        jnp.where(Y[:, owner] == 0, jnp.zeros((), X.dtype), jnp.nan), X.shape[1], axis=0
    )
    rules = *method.on_concentrations, Known(absent, components=range(len(owner)))
    nonnegative = looks_nonnegative(data, k)
    resolution, _ = resolve(
        data,
        None,
        None,
        None,
        (*rules, Unimodal()) if method.unimodal else rules,
        (NonNegativeWhere(nonnegative),) if method.on_spectra is None else method.on_spectra,
        tolerance(X),
        method.max_iter,
        components=k,
        sizes=((X.shape[1],) * len(X), X.shape[2:]),
        missing=context.missing,
        polish=als.POLISH * (k == len(owner)) * jnp.all(_has_pure(Y)) * (max(method.species) == 1),
    )
    size = length(jnp.nan_to_num(resolution.spectra), axis=1)
    unit_spectra = ratio(jnp.nan_to_num(resolution.spectra), size[:, None])
    spectra = jnp.where(jnp.isnan(resolution.spectra), jnp.nan, unit_spectra)
    profiles = jnp.nan_to_num(resolution.concentrations) * size[None]
    profiles = jnp.where(jnp.isnan(resolution.concentrations), jnp.nan, profiles)
    origin = 0 * jnp.sum(constant(spectra), axis=0, keepdims=True)
    # As in a sample, areas are free in sign: noise clipped at zero would add to them.
    areas, unclipped = least_squares(unit_spectra, data + origin, context.missing)
    areas = jnp.where(jnp.isnan(profiles), jnp.nan, areas)
    areas = jnp.sum(areas.reshape(len(X), -1, k), axis=1).T
    chosen = assign(cosines(jnp.nan_to_num(areas), Y)[owner])
    members = jnp.zeros((Y.shape[1], k), X.dtype).at[owner, chosen].set(1)
    slope, rmsec, follows = line_through_zero(matmul(members, areas), Y)
    residuals = X - matmul(profiles, spectra).reshape(X.shape)
    blanks = None if context.blanks is None else in_time(method, context.blanks)
    ended = apart_from(resolution.status, Status.UNDETERMINED)
    noise = learn_noise(X, residuals, 0, context._replace(blanks=blanks), k * X.shape[1])
    duals = jnp.repeat(dual_spectra(members, unit_spectra)[:, None], X.shape[1], axis=1)
    X, unclipped, duals = (in_time(method, a) for a in (X, unclipped.reshape(X.shape), duals))
    noise_gain, pattern = (
        lengths(duals) / jnp.abs(slope),
        learn_pattern(X, Y, unclipped, duals, context),
    )
    errors = precision(areas.T, Y, noise.measured, noise_gain, rmsec, 1, False, pattern)
    return MatrixCalibration(
        resolution=resolution._replace(concentrations=profiles, spectra=spectra),
        members=members,
        slope=slope,
        rmsec=rmsec,
        status=first_of(ended, (~follows | jnp.any(jnp.isnan(slope)), Status.UNCALIBRATED)),
        _range=slope * jnp.nanmax(Y, axis=0),
        _shapes=jnp.nan_to_num(profiles).reshape(len(X), -1, k)[
            jnp.nanargmax(areas, axis=1), :, jnp.arange(k)
        ],
        _nonnegative=nonnegative,
        _noise=noise,
        _precision=errors.by_slope(False),
    )


def rescaled(fit: MatrixCalibration, factors: Array) -> MatrixCalibration:
    """With each channel times its factor, and the spectra at unit length again."""
    spectra = fit.resolution.spectra * factors[None]
    size = length(jnp.nan_to_num(spectra), axis=1)
    profiles, spectra = fit.resolution.concentrations * size[None], ratio(spectra, size[:, None])
    return fit._replace(
        resolution=fit.resolution._replace(concentrations=profiles, spectra=spectra)
    )


def comparable(method: MCROptions, fit: MatrixCalibration, X: Array) -> Array:
    """Peaks may move, so each standard's compounds are spread evenly over its times.

    A further component that lies mostly in one standard may be a spike, and stays where it is.
    """
    X, resolution = in_time(method, X), fit.resolution
    profiles = jnp.nan_to_num(resolution.concentrations).reshape(*X.shape[:2], -1)
    energies = jnp.sum(profiles**2, axis=1)
    shared = 2 * jnp.max(energies, axis=0) < jnp.sum(energies, axis=0)
    compounds = shared | jnp.any(fit.members > 0, axis=0)
    fitted = matmul(profiles, jnp.nan_to_num(resolution.spectra) * compounds[:, None])
    return X - fitted + jnp.mean(fitted, axis=1, keepdims=True)


def _has_pure(Y: Array) -> Array:
    """(analytes,): whether a standard holds it alone, which fixes its spectrum."""
    return jnp.any((Y != 0) & (jnp.sum(Y != 0, axis=1, keepdims=True) == 1), axis=0)


def dual_spectra(members: Array, spectra: Array) -> Array:
    """(analytes, channels): what gives each analyte's amount from a row, by least squares."""
    members = jnp.pad(members, ((0, 0), (0, len(spectra) - members.shape[1])))
    return matmul(solve(matmul(spectra, spectra.T), members.T).T, spectra)


def tolerance(X: Array) -> float:
    # Past this, noise only walks the profiles along what the constraints leave open.
    return max(1e-5, default_tolerance(X.dtype))
