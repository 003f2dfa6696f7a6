"""Fitting a hard model to data, with the spectra projected out."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxchem_kernels.algebra.nnls import Limits
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import in_turn, with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import matmul, ratio, root
from jaxchem_kernels.student import widening
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.multiset import assemble
from ..core.status import Status, first_of
from .intervals import bootstrap_intervals, profile_intervals
from .minimum import differentiable
from .misfit import has_negative_spectrum, leaves_structure
from .model import Loose, Parameters, PhysicalModel, as_models
from .noise import VarianceInflation, learn_noise, white
from .projection import Measured, outside_spectra, project, unexplained
from .search import search

# A parameter is loose if noise in the spectra gives more than this share of its information.
_NOISE_SHARE = 0.3


class FitEvidence(NamedTuple):
    """What `compare_models` weighs."""

    loss: Array
    total: Array  # the data's sum of squares
    cells: Array
    parameters: Array
    unknowns: Array  # with the values of the spectra
    noise: VarianceInflation  # with the mean inflation of the parameters


class HardFit(Frozen):
    """The result of `fit_hard_model`. For a list of models, the first three are tuples."""

    model: Any  #: with the fitted parameters
    errors: Any  #: standard errors, by parameter name
    intervals: Any  #: (lower ends, upper ends) by name, if a confidence was given
    concentrations: Array  #: (rows, species)
    spectra: Array  #: (species, channels); NaN where dependent profiles leave them open
    lack_of_fit: Array  #: in %
    iterations: Array
    status: Array
    _residuals: Array  # (rows, channels)
    _evidence: FitEvidence


class FitOptions(NamedTuple):
    """What shapes the program. The defaults are the plainest fit."""

    judged: bool = (
        False  # whether the residuals are searched for misfit, and noise that is not white
    )
    nonnegative: bool = False
    starts: int = 1
    on_demand: bool = False


@placed
def fit_hard_model(
    data: ArrayLike,
    model: PhysicalModel | Sequence[PhysicalModel],
    *,
    free: Any = None,
    spectra: ArrayLike | None = None,
    max_iter: int = 200,
    nonnegative: bool = False,
    starts: int | None = None,
    confidence: float | None = None,
    bootstrap: int = 0,
    key: validation.Key = 0,
) -> HardFit:
    """Minimise ‖data − C(parameters) S‖, with S by least squares (Maeder and Zuberbühler, 1990).

    Args:
        data: (rows, channels) with NaN in missing cells, or a list for experiments that share
            their spectra.
        model: such as `Equilibrium`, holding the starting values; one for each experiment.
        free: what to fit, as names or `{name: Free(...)}`; or a list of those, one for each
            experiment. The default is the model's own.
        spectra: known values, (species, channels), with NaN where they are to be fitted.
        max_iter: the most Levenberg-Marquardt steps from each start.
        nonnegative: whether fitted spectra are held at zero or above.
        starts: how many to try: the model's values, then others up to 1,000 times off. By
            default `Equilibrium` and `Kinetics` try 8 if the first gives no sound fit.
        confidence: such as 0.95, for profile-likelihood `intervals`. They have no gradient.
        bootstrap: so many refits, such as 1000, give the `intervals` instead, by default at 95 %.
            Each has the residuals of whole rows added back with random signs.
        key: a random key or a seed for those.

    Standard errors carry the noise that the residuals show, and assume exact conditions.
    """
    values, missing, models, loose = experiments(data, model, free)
    validation.stopping(None, max_iter)
    keys, confidence = validation.resampling(bootstrap, key, confidence)
    given_spectra = None if spectra is None else validation.real_array(spectra, "spectra")
    options = FitOptions(
        judged=True,
        nonnegative=bool(nonnegative),
        starts=models[0]._starts if starts is None else validation.count(starts, "starts"),
        on_demand=starts is None,
    )
    fit = fit_models(
        values,
        models,
        loose,
        given_spectra,
        max_iter,
        confidence,
        keys,
        missing=missing,
        options=options,
    )
    if isinstance(model, PhysicalModel):
        intervals = fit.intervals and fit.intervals[0]
        return fit._replace(model=fit.model[0], errors=fit.errors[0], intervals=intervals)
    return fit


def experiments(
    data: ArrayLike, model: PhysicalModel | Sequence[PhysicalModel], free: Any
) -> tuple[Array, bool | None, tuple[PhysicalModel, ...], Loose]:
    """The joined data, whether cells are missing, and each experiment's model and free values."""
    values, (rows, _), missing = assemble(data)
    models, loose = as_models(model, free)
    if len(models) != len(rows):
        raise ValueError(f"data has {len(rows)} experiments, but there are {len(models)} models")
    for index, (one_model, size) in enumerate(zip(models, rows, strict=True)):
        one_model._check_rows(size, "data" if len(rows) == 1 else f"data[{index}]")
    return values, missing, models, loose


def absorbing_spectra(given: Array | None, model: PhysicalModel, data: Array) -> Array | None:
    """The known spectra, without those of the silent species."""
    if given is None:
        return None
    shape = model._shape()[1], data.shape[1]
    validation.expect_shape(given, "spectra", shape, "(species, channels)")
    return given.astype(data.dtype)[model._absorbing(shape[0])]


@compiled("missing", "options")
def fit_models(
    data: Array,
    models: tuple[PhysicalModel, ...],
    loose: Loose,
    given_spectra: Array | None,
    max_iter: Array | int,
    confidence: Array | float | None = None,
    keys: Array | None = None,
    *,
    missing: bool | None,
    options: FitOptions = FitOptions(),  # noqa: B008
) -> HardFit:
    """`fit_hard_model` on checked arguments."""
    parameters = Parameters(models, loose, data.dtype)
    given_spectra = absorbing_spectra(given_spectra, models[0], data)
    limits = Limits(jnp.asarray(True) if options.nonnegative else None, fixed=given_spectra)

    def fitted(filled: Array, seen: Array | None) -> HardFit:
        measured = Measured(filled, seen, limits)
        return _fit(parameters, measured, max_iter, confidence, keys, options)

    return with_missing(fitted, data, missing)


def _noise(experiments: int, shown: PyTree) -> VarianceInflation:
    return learn_noise(*shown, experiments=experiments)  # type: ignore[misc]


def _fit(
    parameters: Parameters,
    measured: Measured,
    max_iter: Array | int,
    confidence: Array | float | None,
    keys: Array | None,
    options: FitOptions,
) -> HardFit:
    problem = constant((parameters.given, measured, max_iter))
    best = in_turn(partial(search, options.starts, options.on_demand))(problem)
    best = differentiable(unexplained, parameters, best, measured)
    moves, experiments = parameters.lower < parameters.upper, len(parameters.given[0])

    def residual(x: Array) -> tuple[Array, Array]:
        every = parameters.concentrations(x)
        return unexplained(every[parameters.absorbing(len(every))], measured), every

    jacobian, concentrations = jax.jacfwd(residual, has_aux=True)(best.x)
    jacobian = jnp.moveaxis(jacobian, -1, 0) * moves[:, None, None]
    absorbing = parameters.absorbing(len(concentrations))
    projection = project(concentrations[absorbing], measured, jnp.sum(moves))
    residuals = projection.residuals

    # Of the Jacobian, the part within the profiles' span comes from the residual alone, and
    # matches what noise in the spectra adds to the other part.
    slopes = outside_spectra(jacobian, concentrations[absorbing], projection.spectra, measured)
    signal, echo = (part.reshape(len(part), -1) for part in (slopes, jacobian - slopes))
    information = matmul(signal, signal.T)
    covariance = inverse(information)
    noise_share = ratio(jnp.sum(matmul(covariance, echo) ** 2, axis=1), diagonal(covariance))

    noise, misfit, exchanged = white(best.x), jnp.asarray(False), jnp.asarray(False)
    if options.judged:
        influence = matmul(covariance, signal).reshape(slopes.shape)
        learn, shown = partial(_noise, experiments), (residuals, slopes, influence)
        noise = differentiated_as(learn, in_turn(learn)(constant(shown)), shown)
        misfit = leaves_structure(constant(residuals), experiments)
        if parameters.exchangeable:
            deviations = projection.deviations * root(noise.slowness)
            exchanged = has_negative_spectrum(projection.spectra, deviations, residuals)
    unbounded = undetermined(information)
    inflation = jnp.where(moves, jnp.where(unbounded, 1, noise.inflation), 0)
    errors = root(diagonal(covariance) * residuals.variance * inflation)
    errors = jnp.where(moves, jnp.where(unbounded, jnp.inf, errors), 0)
    loose = ~(errors <= parameters.determined_within(best.x)) | (noise_share > _NOISE_SHARE)
    status = first_of(
        (~jnp.isfinite(best.at.loss), Status.NOT_FINITE),
        (parameters.on_bound(best.x), Status.AT_BOUND),
        (misfit & best.converged, Status.UNEXPLAINED),
        (jnp.any(moves & loose) | exchanged, Status.AMBIGUOUS),
        (~best.converged, Status.MAX_ITER),
        (jnp.any(projection.is_open), Status.UNDETERMINED),
    )

    loss, total, intervals = jnp.sum(residuals.values**2), jnp.sum(measured.data**2), None
    if confidence is not None:
        fixed = Parameters(*constant(parameters.given), loss.dtype)
        share = (1 + jnp.asarray(confidence, loss.dtype)) / 2
        if keys is None:
            factor = ndtri(share) * widening(projection.freedom, ndtri(share))
            rises, widths = factor**2 * residuals.variance * inflation, factor * errors
            ends = profile_intervals(fixed, *constant((measured, best.x, loss, rises, widths)))
        else:
            solution = measured, best.x, residuals, slopes
            ends = bootstrap_intervals(fixed, *constant(solution), keys, share)
        intervals = tuple(
            {name: (lower[name], upper[name]) for name in lower}
            for lower, upper in zip(*map(parameters.named, ends), strict=True)
        )
    spectra = jnp.zeros((len(concentrations), projection.spectra.shape[1]), loss.dtype)
    count = jnp.sum(moves, dtype=loss.dtype)
    return HardFit(
        model=parameters.models(best.x),
        errors=parameters.named(errors),
        intervals=intervals,
        concentrations=concentrations.T,
        spectra=spectra.at[absorbing].set(
            jnp.where(projection.is_open, jnp.nan, projection.spectra)
        ),
        lack_of_fit=100 * root(ratio(loss, total)),
        iterations=best.iterations,
        status=status,
        _residuals=residuals.values,
        _evidence=FitEvidence(
            loss=loss,
            total=total,
            cells=jnp.sum(residuals.seen),
            parameters=count,
            unknowns=projection.unknowns,
            noise=noise._replace(inflation=ratio(jnp.sum(inflation), count)),
        ),
    )
