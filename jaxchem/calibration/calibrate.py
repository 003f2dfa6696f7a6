"""`calibrate`: read the standards, preprocess them, put them at rest, fit, judge."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant

from ..core import batch_lines, labelled, validation
from ..core.meshes import placed
from ..core.method import Method
from ..core.status import Status, first_of
from ..preprocess.steps import as_steps, colours_noise
from ..uncertainty import by_gradient
from ..uncertainty.errors import treated_noise
from .model import Model
from .samples import follows_shifts, modes, with_interferents
from .standards import Standards, at_rest, preprocessed, read_standards, settled, to_follow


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
    _internal: tuple[str, float] | None = None,
) -> Model:
    """Fit `method` to standards.

    Args:
        method: such as `MCR(components=3)` or `UPLS()`.
        X: (samples, ...): a spectrum, a matrix or a cube each, with NaN in missing cells. From
            pandas, xarray or `io.read` the model keeps the axes, and checks samples against them.
        Y: (samples, analytes), or (samples,) for one analyte. NaN marks an unknown value.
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

    >>> from jaxchem import UPLS, predict
    >>> model = calibrate(UPLS(1), [[1.0, 2], [2, 4], [3, 6]], [1.0, 2, 3])
    >>> predict(model, [[2.5, 5]]).concentrations.round(6).tolist()
    [[2.5]]
    """
    measured = read_standards(method, X, Y, batch=batch, ph=ph, pure=pure, blanks=blanks)
    axes, axis_names, channels = labelled.described(X)
    names = _analyte_names(analytes, Y, measured.Y.shape[1])
    reference_error = _reference_error(reference_error, measured.Y)

    steps, standards = preprocessed(method, as_steps(preprocess), measured)
    peaks = to_follow(method, steps, standards, bool(_internal)) if follows_shifts(shifts) else None
    motion, standards = at_rest(peaks, standards)
    method = settled(method, standards)

    if colours_noise(steps) and modes(standards.X).ndim > 2:
        noise = modes(treated_noise(*constant((steps, measured.X)), 8))
        standards = standards._replace(context=standards.context._replace(_treated_noise=noise))
    fit, status = fitted(method, standards)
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


@compiled()
def fitted(method: Method, standards: Standards) -> tuple[Any, Array]:
    """What the method learns, and the model's status."""
    X, Y, context = standards
    blanks = None if context.blanks is None else modes(context.blanks)
    fit = method.fit(modes(X), Y, context._replace(blanks=blanks))
    unusable = jnp.any(jnp.isinf(Y)) | ~jnp.all(validation.usable(X))
    return fit, first_of((unusable, Status.NOT_FINITE), (True, getattr(fit, "status", 0)))


def _analyte_names(given: Any, Y: Any, count: int) -> tuple[str, ...]:
    names = labelled.analyte_names(Y) if given is None else tuple(np.atleast_1d(given).tolist())
    if names and len(names) != count:
        raise ValueError(f"analytes has {len(names)} names for the {count} columns of Y")
    return names


def _reference_error(given: Any, Y: Array) -> Array:
    error = validation.real_array(given, "reference_error", missing=False).astype(Y.dtype)
    if error.shape not in [(), Y.shape[1:]] or (
        not validation.is_traced(error) and np.min(error) < 0
    ):
        raise ValueError(
            f"reference_error must be one deviation, zero or more, or one for each of the "
            f"{Y.shape[1]} analytes, not {given}"
        )
    return error * np.ones(Y.shape[1], Y.dtype)
