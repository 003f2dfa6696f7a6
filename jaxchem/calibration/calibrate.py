"""`calibrate`: read the standards, preprocess them, put them at rest, fit, judge."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant

from ..core import batch_lines, labelled, validation
from ..core.meshes import placed
from ..core.method import Context, Method
from ..core.status import Status, first_of
from ..preprocess.steps import Step, as_steps, colours_noise
from ..separation.moving.motion import Motion
from ..uncertainty import by_gradient
from ..uncertainty.errors import treated_noise
from ..uncertainty.outliers import StandardsReport, judge_standards
from .model import Model
from .samples import follows_shifts, modes, with_interferents
from .standards import (
    Standards,
    analyte_names,
    at_rest,
    preprocessed,
    read_standards,
    reference_errors,
    settled,
    to_follow,
)


@placed
def calibrate(
    method: Method,
    X: Any,
    Y: Any,
    *,
    preprocess: Any = (),
    batch: Any = None,
    ph: Any = None,
    pure: Any = None,
    blanks: Any = None,
    reference_error: Any = 0.0,
    analytes: Any = None,
    shifts: Any = "auto",
    outliers: str = "flag",
    _internal: tuple[str, float] | None = None,
) -> Model:
    """Fit `method` to standards.

    Args:
        method: such as `MCR(components=3)` or `UPLS()`.
        X: (samples, ...): a spectrum, a matrix or a cube each, with NaN in missing cells. From
            pandas, xarray or `io.read` the model keeps the axes, and checks samples against them.
        Y: (samples, analytes), or (samples,) for one analyte. NaN marks an unknown value.
            If the rows of X and Y both have names, they are paired by those.
        preprocess: steps, fitted here and applied again by `predict`.
        batch: a label for each sample, for methods that correct matrix effects.
        ph: for `Titration`, (samples, rows). X and ph may be lists of runs that differ in length.
        pure: for `MCR`, a run of each component alone: the analytes, then known interferents.
            The standards must hold the analytes only.
        blanks: two or more replicate blanks. Their scatter counts as noise, beside the
            standards' residuals.
        reference_error: the standard deviation of the values in Y; one number, or one an analyte.
        analytes: their names. The default is the column names of Y.
        shifts: "auto" follows peaks that move or widen between runs, and baselines that drift,
            where the data show them. False is the published procedure.
        outliers: "flag" names, in `model.standards`, each standard that the others contradict.
            "drop" also fits again without them.

    >>> from jaxchem import UPLS, predict
    >>> model = calibrate(UPLS(1), [[1.0, 2], [2, 4], [3, 6]], [1.0, 2, 3])
    >>> predict(model, [[2.5, 5]]).concentrations.round(6).tolist()
    [[2.5]]
    """
    measured = read_standards(method, X, Y, batch=batch, ph=ph, pure=pure, blanks=blanks)
    axes, axis_names, channels = labelled.described(X)
    names = analyte_names(analytes, Y, measured.Y.shape[1])
    reference_error = reference_errors(reference_error, measured.Y)
    learn = partial(learned, method, as_steps(preprocess), follows_shifts(shifts), bool(_internal))
    drop, found = drops(outliers), learn(measured)

    report, status = judged(found, reference_error)
    if drop:
        kept, report = kept_standards(report), report._replace(_dropped=True)
        if len(kept) < len(measured.X):
            try:
                found = learn(numbered(measured).rows(kept))
            except ValueError as error:
                raise ValueError(f"without the outliers among the standards, {error}") from None
            status = found.status

    method, steps, motion, standards, fit, _ = found
    fit = fit if validation.is_traced(status) else method._trim(fit)
    errors = None
    if not hasattr(fit, "_precision"):
        context = with_interferents(standards.context, standards.X, 0, 0)
        errors = by_gradient.learn(method, fit, modes(standards.X), standards.Y, context)

    return Model(
        method=method,
        preprocess=steps,
        fit=fit,
        status=status,
        standards=report,
        sample_shape=measured.X.shape[1:],
        batches=batch_lines.batch_labels(batch),
        analytes=names,
        axes=(None, *axes[1:]) if axes and ph is not None else axes,  # a titration has its own rows
        axis_names=axis_names,
        _channels=channels,
        _missing=standards.context.missing,
        _reference_error=reference_error,
        _by_gradient=errors,
        _motion=motion,
        _internal=_internal,
    )


class Learned(NamedTuple):
    method: Method  # settled
    steps: tuple[Step, ...]  # fitted
    motion: Motion | None
    standards: Standards  # preprocessed, and at rest
    fit: Any
    status: Array


def learned(
    method: Method, steps: tuple[Step, ...], shifts: bool, internal: bool, measured: Standards
) -> Learned:
    steps, standards = preprocessed(method, steps, measured)
    peaks = to_follow(method, steps, standards, internal) if shifts else None
    motion, standards = at_rest(peaks, standards)
    method, context = settled(method, standards), standards.context
    if colours_noise(steps):
        if measured.X.shape == standards.X.shape:
            context = context._replace(_measured=modes(measured.X))
        if modes(standards.X).ndim > 2:
            noise = modes(treated_noise(*constant((steps, measured.X)), 8))
            context = context._replace(_treated_noise=noise)
    fitting = fitted if method._iterative or modes(standards.X).ndim == 2 else _fitted_briefly
    fit, status = fitting(method, standards._replace(context=context))
    return Learned(method, steps, motion, standards, fit, status)


def _fit(method: Method, standards: Standards) -> tuple[Any, Array]:
    """What the method learns, and the model's status."""
    X, Y, context = standards
    blanks = None if context.blanks is None else modes(context.blanks)
    fit = method.fit(modes(X), Y, context._replace(blanks=blanks))
    unusable = jnp.any(jnp.isinf(Y)) | ~jnp.all(validation.usable(X))
    return fit, first_of((unusable, Status.NOT_FINITE), (True, getattr(fit, "status", 0)))


fitted, _fitted_briefly = compiled()(_fit), compiled(brief=True)(_fit)


def judged(found: Learned, reference_error: Array) -> tuple[StandardsReport, Array]:
    """The verdict on each standard, and the model's status if they are all kept."""
    method, _, _, (X, Y, context), fit, status = constant(found)
    X = modes(X)
    if type(method)._comparable is not Method._comparable:  # else one program serves all methods
        X = _comparable(method, fit, X, context)
    return judge_standards(X, Y, reference_error, status, not method._additive, context.missing)


@compiled()
def _comparable(method: Method, fit: Any, X: Array, context: Context) -> Array:
    return method._comparable(fit, X, context)


def drops(outliers: Any) -> bool:
    if not isinstance(outliers, str) or outliers not in ("flag", "drop"):
        raise ValueError(f'outliers must be "flag" or "drop", not {outliers!r}')
    return outliers == "drop"


def kept_standards(report: StandardsReport) -> np.ndarray:
    if validation.is_traced(report.status):
        raise TypeError('outliers="drop" changes array shapes, so under jit or vmap pass "flag"')
    return np.flatnonzero(np.asarray(report.status) != Status.OUTLIER)


def numbered(standards: Standards) -> Standards:
    """Each knows its place among them all, also once some are left out."""
    return standards._replace(context=standards.context._replace(index=np.arange(len(standards.X))))
