"""`calibrate`, and the model that it gives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.implicit import constant

from .. import _batches, _labels, _validate
from .._frozen import Frozen, static
from .._grids import Axes
from .._status import Status, first_of
from ..preprocess.steps import (
    Center,
    Step,
    apply_steps,
    as_steps,
    colours_noise,
    fit_steps,
    settle_steps,
)
from ..preprocess.windows import Crop, Windows
from ..separation import motion
from . import generic
from .method import Context, Method
from .samples import (
    follows_shifts,
    like_standards,
    modes,
    read_samples,
    require_fact,
    with_interferents,
)
from .uncertainty import treated_noise


class Model(Frozen):
    """The result of `calibrate`: all that `predict` needs."""

    method: Method  # with the choices that it made filled in
    preprocess: tuple[Step, ...]  # as fitted on the standards
    fit: Any  # what the method learned
    status: Array
    sample_shape: tuple[int, ...] = static()
    batches: _batches.Labels = static()
    analytes: tuple[str, ...] = static()  # empty where they have no names
    axes: Axes  # of a sample as measured; empty where the standards had none
    axis_names: tuple[str, ...] = static()
    _channels: tuple[str, ...] = static()  # a table's column names
    _missing: bool | None = static()  # whether the standards had missing cells
    _reference_error: Array  # (analytes,)
    _generic: generic.Generic | None  # for a method with no closed forms for its errors
    _motion: motion.Motion | None  # where peaks may move
    _internal: tuple[str, float] | None = static()  # an internal standard, and its usual amount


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
    axes, axis_names, channels = _labels.described(X)
    names = (
        _labels.analyte_names(Y) if analytes is None else tuple(np.atleast_1d(analytes).tolist())
    )
    X, Y, steps, context, labels = check_standards(method, X, Y, preprocess, batch, ph)
    if names and len(names) != Y.shape[1]:
        raise ValueError(f"analytes has {len(names)} names for the {Y.shape[1]} columns of Y")
    if axes and ph is not None:  # each run has rows of its own
        axes = None, *axes[1:]
    shape, reference_error = X.shape[1:], _reference_error(reference_error, Y)
    if pure is not None:
        require_fact(method, "pure")
        pure, missing = _validate.inspected(pure, "pure")
        like_standards(pure, "pure", shape, method)
        missing = None if None in (missing, context.missing) else missing or context.missing
        context = context._replace(pure=pure.astype(X.dtype), missing=missing)
    if blanks is not None:
        blanks = _validate.real_array(blanks, "blanks")
        _validate.expect_shape(blanks, "blanks", (len(blanks), *shape), "(replicates, ...)")
        if len(blanks) < 2:
            raise ValueError("blanks needs at least two replicates, whose scatter is the noise")
        context = context._replace(blanks=blanks.astype(X.dtype))
    raw = X
    method, steps, X, context, moving = settle(
        method, steps, X, Y, context, follows_shifts(shifts), bool(_internal)
    )
    if colours_noise(steps) and modes(X).ndim > 2:
        noise = treated_noise(*constant((steps, raw)), 8)
        context = context._replace(_treated_noise=modes(noise))
    fit, status = fit_method(method, X, Y, context)
    fit = fit if _validate.is_traced(status) else method._trim(fit)
    learned = None
    if not hasattr(fit, "_precision"):
        learned = generic.learn(method, fit, modes(X), Y, with_interferents(context, X, 0, 0))
    described = shape, labels, names, axes, axis_names, channels
    return Model(
        method,
        steps,
        fit,
        status,
        *described,
        context.missing,
        reference_error,
        learned,
        moving,
        _internal,
    )


def _reference_error(given: Any, Y: Array) -> Array:
    error = _validate.real_array(given, "reference_error", missing=False).astype(Y.dtype)
    if error.shape not in [(), Y.shape[1:]] or (
        not _validate.is_traced(error) and np.min(error) < 0
    ):
        raise ValueError(
            f"reference_error must be one deviation, zero or more, or one for each of the "
            f"{Y.shape[1]} analytes, not {given}"
        )
    return error * np.ones(Y.shape[1], Y.dtype)


def check_standards(
    method: Method, X: Any, Y: Any, preprocess: Any, batch: Any, ph: Any
) -> tuple[Array, Array, tuple[Step, ...], Context, _batches.Labels]:
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as MCR() or UPLS(), not {method!r}")
    _labels.require_same_order(X, Y)
    axes, names, channels = _labels.described(X)
    X = _labels.like(X, axes if ph is None else axes[-1:], names, channels)
    labels = () if batch is None else _batches.batch_labels(batch)
    (X, context), Y = read_samples(method, X, batch, ph, labels), _validate.real_array(Y, "Y")
    Y = Y[:, None] if Y.ndim == 1 else Y
    if X.ndim < 2 or Y.ndim != 2 or len(X) != len(Y):
        raise ValueError(
            "X must be (samples, ...) and Y (samples, analytes), for the same samples, but their "
            f"shapes are {X.shape} and {Y.shape}"
        )
    known = constant(Y)
    if not _validate.is_traced(known) and not (present := np.nan_to_num(known).any(0)).all():
        raise ValueError(f"Y has no standard that holds analyte {np.argmin(present)}")
    name, steps = type(method).__name__, as_steps(preprocess)
    if method._additive and any(isinstance(step, Center) for step in steps):
        raise ValueError(f"{name} models the signal itself, so it cannot follow preprocess.Center")
    if batch is not None:
        _batches.require_standards(known, context.batch, labels)
    return X, Y.astype(X.dtype), steps, context, labels


class Settled(NamedTuple):
    method: Method
    steps: tuple[Step, ...]
    X: Array
    context: Context
    motion: motion.Motion | None


def settle(
    method: Method,
    steps: tuple[Step, ...],
    X: Array,
    Y: Array,
    context: Context,
    shifts: bool,
    internal: bool = False,
) -> Settled:
    """Preprocess the standards, put them at rest, and let the method make its choices on them."""
    if steps:
        standards, pure, blanks = len(X), context.pure, context.blanks
        steps = settle_steps(steps, X, Y)
        steps, X = jax.jit(fit_steps)(steps, X if pure is None else jnp.concatenate([X, pure]))
        X, missing = _validate.inspected(X, "X after preprocessing")
        X, pure = (X, None) if pure is None else (X[:standards], X[standards:])
        blanks = None if blanks is None else jax.jit(apply_steps)(steps, blanks)
        context = context._replace(missing=missing, pure=pure, blanks=blanks)
    if context.missing and (empty := np.isnan(constant(X)).reshape(len(X), -1).all(axis=1)).any():
        after = " after preprocessing" if steps else ""
        raise ValueError(f"standard {np.argmax(empty)} has no measured cell{after}: leave it out")
    compounds = compounds_of(method, steps, X, Y.shape[1], internal) if shifts else None
    found, X, context = at_rest(compounds, X, Y, context)
    if internal and (found is None or found.status != 0):
        raise ValueError(
            "the internal standard's signal cannot be told from the analytes' in these standards: "
            "add a run of it alone, or more levels"
        )
    return Settled(method._settle(*constant((modes(X), Y, context))), steps, X, context, found)


def compounds_of(
    method: Method, steps: tuple[Step, ...], X: Array, analytes: int, internal: bool
) -> motion.Compounds | None:
    """What to follow in the preprocessed standards `X`; None if there is nothing to follow."""
    compounds = method._compounds(analytes)
    if internal:
        compounds = (compounds or motion.Compounds((1,) * analytes, 0))._replace(internal=True)
    shape = modes(X).shape[1:]
    pieces = {sum(own): own for own in (step._lengths for step in steps if isinstance(step, Crop))}
    is_trace = any(isinstance(step, Windows) for step in steps) and shape[0] in pieces
    if compounds is None or not (len(shape) > 1 or is_trace or internal):
        return None
    return compounds._replace(windows=tuple(pieces.get(size, (size,)) for size in shape))


def at_rest(
    compounds: motion.Compounds | None, X: Array, Y: Array, context: Context
) -> tuple[motion.Motion | None, Array, Context]:
    """How the standards' peaks move, and the standards without that."""
    if compounds is None:
        return None, X, context
    blanks = None if context.blanks is None else modes(context.blanks)
    found, still, blanks = motion.learn(modes(X), Y, blanks, compounds, context.missing)
    return found, still.reshape(X.shape), context._replace(blanks=blanks)


@jax.jit
def fit_method(method: Method, X: Array, Y: Array, context: Context) -> tuple[Any, Array]:
    blanks = None if context.blanks is None else modes(context.blanks)
    fit = method.fit(modes(X), Y, context._replace(blanks=blanks))
    status = getattr(fit, "status", jnp.zeros((), jnp.int32))
    unusable = jnp.any(jnp.isinf(X)) | jnp.any(jnp.isinf(Y)) | ~jnp.all(has_cells(X))
    return fit, first_of((unusable, Status.NOT_FINITE), (True, status))


def has_cells(X: Array) -> Array:
    return jnp.any(~jnp.isnan(X.reshape(len(X), -1)), axis=1)
