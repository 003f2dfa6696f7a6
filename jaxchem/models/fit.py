"""Fitting a hard model to data, with the spectra projected out."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, matmul, ratio, root

from ..core import validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.multiset import assemble
from ..core.status import Status, first_of
from .minimum import minimise
from .misfit import has_negative_spectrum, leaves_structure
from .model import Loose, Parameters, PhysicalModel, as_models
from .noise import Residuals, learn_noise, white


class HardFit(Frozen):
    """The result of `fit_hard_model`. For a list of models, `model` and `errors` are tuples."""

    model: Any  # with the fitted parameters
    errors: Any  # {name: standard errors}
    concentrations: Array  # (rows, species)
    spectra: Array  # (species, channels); NaN where dependent profiles leave them open
    lack_of_fit: Array  # in %
    iterations: Array
    status: Array


@placed
def fit_hard_model(
    data: Any, model: Any, *, free: Any = None, spectra: Any = None, max_iter: int = 200
) -> HardFit:
    """Minimise ‖data − C(parameters) S‖, with S by least squares (Maeder and Zuberbühler, 1990).

    Args:
        data: (rows, channels) with NaN in missing cells, or a list for experiments that share
            their spectra.
        model: such as `AcidBase`, holding the starting values; one for each experiment.
        free: what to fit, as names or `{name: Free(...)}`; or a list of those, one for each
            experiment. The default is the model's own.
        spectra: known values, (species, channels), with NaN where they are to be fitted.
        max_iter: the most Levenberg-Marquardt steps.

    Standard errors carry the noise that the residuals show, and assume exact pH values or times.
    """
    values, (rows, _), missing = assemble(data)
    models, loose = as_models(model, free)
    if len(models) != len(rows):
        raise ValueError(f"data has {len(rows)} experiments, but there are {len(models)} models")
    for index, (one_model, size) in enumerate(zip(models, rows, strict=True)):
        one_model._check_rows(size, "data" if len(rows) == 1 else f"data[{index}]")
    validation.stopping(None, max_iter)
    given_spectra = None if spectra is None else validation.real_array(spectra, "spectra")
    fit = fit_models(values, models, loose, given_spectra, max_iter, missing=missing, judged=True)
    if isinstance(model, PhysicalModel):
        return fit._replace(model=fit.model[0], errors=fit.errors[0])
    return fit


@compiled("missing", "judged")
def fit_models(
    data: Array,
    models: tuple[PhysicalModel, ...],
    loose: Loose,
    given_spectra: Array | None,
    max_iter: Any,
    *,
    missing: bool | None,
    judged: bool = False,
) -> HardFit:
    """`fit_hard_model` on checked arguments. Unless `judged`, the residuals count as white."""
    parameters = Parameters(models, loose, data.dtype)
    if given_spectra is not None:
        shape = len(parameters.profiles(parameters.start)), data.shape[1]
        validation.expect_shape(given_spectra, "spectra", shape, "(species, channels)")
        given_spectra = given_spectra.astype(data.dtype)
    return with_missing(partial(_fit, parameters, given_spectra, max_iter, judged), data, missing)


def _spectra(
    profiles: Array, data: Array, seen: Array | None, given_spectra: Array | None
) -> Array:
    gram, rhs = normal_equations(profiles, data, seen)
    # A ridge the size of rounding keeps the fit smooth where profiles are dependent.
    ridge = 1 + 8 * len(gram) * epsilon(data) * jnp.eye(len(gram), dtype=data.dtype)
    return nnls_gram(
        gram * (ridge if seen is None else ridge[..., None]), rhs, Limits(fixed=given_spectra)
    ).x


def _unexplained(profiles: Array, inputs: Any) -> Array:
    data, seen, _ = inputs
    rest = data - matmul(profiles.T, _spectra(profiles, *inputs))
    return rest if seen is None else seen * rest


def _fit(
    parameters: Parameters,
    given_spectra: Array | None,
    max_iter: Any,
    judged: bool,
    data: Array,
    seen: Array | None,
) -> HardFit:
    def residual(x: Array) -> tuple[Array, Array]:
        cells = _unexplained(parameters.profiles(x), (data, seen, given_spectra))
        return cells, cells

    total, lower, upper = jnp.sum(data**2), parameters.lower, parameters.upper
    best = minimise(
        _unexplained, parameters, parameters.start, (data, seen, given_spectra), total, max_iter
    )
    profiles, moves = parameters.profiles(best.x), lower < upper

    # Of the Jacobian, the part within the profiles' span comes from the residual alone, and
    # matches what noise in the spectra adds to the other part.
    jacobian, left = jax.jacfwd(residual, has_aux=True)(best.x)
    jacobian = jnp.moveaxis(jacobian, -1, 0) * moves[:, None, None]
    held = None if given_spectra is None else 0 * given_spectra
    signal = jax.vmap(lambda column: _unexplained(profiles, (column, seen, held)))(jacobian)
    signal, echo = (part.reshape(len(part), -1) for part in (signal, jacobian - signal))
    information = matmul(signal, signal.T)
    covariance = inverse(information)
    noise_share = ratio(jnp.sum(matmul(covariance, echo) ** 2, axis=1), diagonal(covariance))

    fitted = (
        jnp.ones((len(profiles), data.shape[1]), bool)
        if given_spectra is None
        else jnp.isnan(given_spectra)
    )
    gram = normal_equations(profiles, data, seen)[0]
    gram = jnp.moveaxis(gram, -1, 0) if gram.ndim == 3 else gram[None]
    if given_spectra is not None:
        gram = gram * (fitted.T[:, None] & fitted.T[..., None])
    is_open = fitted & undetermined(gram).T
    cells = data.size if seen is None else jnp.sum(seen)
    freedom = (cells - jnp.sum(fitted & ~is_open) - jnp.sum(moves)).astype(data.dtype)
    loss, spectra = jnp.sum(left**2), _spectra(profiles, data, seen, given_spectra)
    variance = loss / jnp.maximum(freedom, 0)
    noise, unexplained, exchanged = white(best.x), jnp.asarray(False), jnp.asarray(False)
    if judged:
        seen = jnp.ones_like(data) if seen is None else seen
        span = orthonormal(profiles * jnp.max(seen, axis=1)[None])[0]
        residuals = Residuals(
            values=left,
            fitted=data - left,
            seen=seen,
            span=span,
            leverage=jnp.sum(span**2, axis=0) * jnp.mean(fitted, dtype=data.dtype),
            variance=variance,
        )
        slopes, influence = (
            x.reshape(jacobian.shape) for x in (signal, matmul(covariance, signal))
        )
        noise = learn_noise(residuals, slopes, influence, len(parameters.given[0]))
        unexplained = leaves_structure(constant(residuals), len(parameters.given[0]))
        if parameters.exchangeable:
            spread = root(variance * noise.slowness * diagonal(jax.vmap(inverse)(gram))).T
            spread = jnp.where(fitted & ~is_open, spread, jnp.inf)
            exchanged = has_negative_spectrum(spectra, spread, residuals)
    errors = root(diagonal(covariance) * variance * noise.inflation)
    errors = jnp.where(moves, jnp.where(undetermined(information), jnp.inf, errors), 0)
    loose = moves & (~(errors <= parameters.determined_within(best.x)) | (noise_share > 0.3))
    status = first_of(
        (~jnp.isfinite(best.loss), Status.NOT_FINITE),
        (parameters.on_bound(best.x), Status.AT_BOUND),
        (unexplained & best.converged, Status.UNEXPLAINED),
        (jnp.any(loose) | exchanged, Status.AMBIGUOUS),
        (~best.converged, Status.MAX_ITER),
        (jnp.any(is_open), Status.UNDETERMINED),
    )
    return HardFit(
        model=parameters.models(best.x),
        errors=parameters.named(errors),
        concentrations=profiles.T,
        spectra=jnp.where(is_open, jnp.nan, spectra),
        lack_of_fit=100 * root(ratio(loss, total)),
        iterations=best.iterations,
        status=status,
    )
