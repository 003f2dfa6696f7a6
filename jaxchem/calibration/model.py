"""`calibrate` and `predict`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _batches, _validate
from .._frozen import Frozen, static
from .._status import Status, first_of
from ..preprocess.steps import Center, Step, as_steps, fit_steps
from .method import Context, Method, Prediction


class Model(Frozen):
    """The result of `calibrate`: all that `predict` needs."""

    method: Method  # with the choices that it made filled in
    preprocess: tuple[Step, ...]  # as fitted on the standards
    fit: Any  # what the method learned
    status: Array
    sample_shape: tuple[int, ...] = static()
    batches: _batches.Labels = static(default=())


def calibrate(method: Method, X: Any, Y: Any, *, preprocess: Any = (), batch: Any = None) -> Model:
    """Fit `method` to standards.

    Args:
        method: such as `MCR(components=3)` or `UPLS()`.
        X: (samples, ...), with NaN in missing cells.
        Y: (samples, analytes), or (samples,) for one analyte. NaN marks an unknown value.
        preprocess: steps, fitted here and applied again by `predict`.
        batch: a label for each sample, for methods that correct matrix effects.

    >>> from jaxchem import UPLS
    >>> model = calibrate(UPLS(1), [[1.0, 2], [2, 4], [3, 6]], [1.0, 2, 3])
    >>> predict(model, [[2.5, 5]]).concentrations.round(6).tolist()
    [[2.5]]
    """
    X, Y, steps, context, labels = check_standards(method, X, Y, preprocess, batch)
    shape = X.shape[1:]
    method, steps, X, context = settle(method, steps, X, Y, context)
    fit, status = fit_method(method, X, Y, context)
    return Model(method, steps, fit, status, shape, labels)


def predict(model: Model, X: Any, *, batch: Any = None) -> Prediction:
    """Predict concentrations in `X`, which is (samples, ...). No sample affects another.

    `batch` is needed if the standards had one. Check `status` before using a value.
    """
    if not isinstance(model, Model):
        raise TypeError(f"predict takes the result of calibrate, not {type(model).__name__}")
    X, missing = _validate.inspected(X, "X")
    if X.shape[1:] != model.sample_shape:
        mend = "; for one sample pass X[None]" if X.shape == model.sample_shape else ""
        wanted = ", ".join(map(str, model.sample_shape))
        raise ValueError(f"X must be (samples, {wanted}) like the standards, not {X.shape}{mend}")
    if (batch is None) == bool(model.batches):
        raise ValueError(
            f"pass batch: the standards were in batches {model.batches}"
            if model.batches
            else "batch was given, but the standards had none: pass it to calibrate too"
        )
    member = None if batch is None else _membership(batch, model.batches, len(X))
    return apply_model(model, X, Context(member, missing))


def check_standards(
    method: Method, X: Any, Y: Any, preprocess: Any, batch: Any
) -> tuple[Array, Array, tuple[Step, ...], Context, _batches.Labels]:
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as MCR() or UPLS(), not {method!r}")
    (X, missing), Y = _validate.inspected(X, "X"), _validate.real_array(Y, "Y")
    Y = Y[:, None] if Y.ndim == 1 else Y
    if X.ndim < 2 or Y.ndim != 2 or len(X) != len(Y):
        raise ValueError(
            "X must be (samples, ...) and Y (samples, analytes), for the same samples, but their "
            f"shapes are {X.shape} and {Y.shape}"
        )
    if not _validate.is_traced(Y) and not (present := np.nan_to_num(Y).any(axis=0)).all():
        raise ValueError(f"Y has no standard that holds analyte {np.argmin(present)}")
    name, steps = type(method).__name__, as_steps(preprocess)
    if method._additive and any(isinstance(step, Center) for step in steps):
        raise ValueError(f"{name} models the signal itself, so it cannot follow preprocess.Center")
    if batch is None:
        return X, Y.astype(X.dtype), steps, Context(None, missing), ()
    if "batch" not in method.facts:
        raise ValueError(f"{name} has no use for batch; MCR corrects by batch")
    labels = _batches.batch_labels(batch)
    member = _membership(batch, labels, len(X))
    _batches.require_standards(Y, member, labels)
    return X, Y.astype(X.dtype), steps, Context(member, missing), labels


def _membership(batch: Any, labels: _batches.Labels, samples: int) -> Array:
    member = _batches.membership(batch, labels)
    if len(member) != samples:
        raise ValueError(f"batch has {len(member)} labels for {samples} samples")
    return member


_fit_steps = jax.jit(fit_steps)


def settle(
    method: Method, steps: tuple[Step, ...], X: Array, Y: Array, context: Context
) -> tuple[Method, tuple[Step, ...], Array, Context]:
    """Preprocess the standards, and let the method make its choices on them."""
    if steps:
        steps, X = _fit_steps(steps, X)
        X, missing = _validate.inspected(X, "X after preprocessing")
        context = context._replace(missing=missing)
    if context.missing and (empty := np.isnan(X).reshape(len(X), -1).all(axis=1)).any():
        after = " after preprocessing" if steps else ""
        raise ValueError(f"standard {np.argmax(empty)} has no measured cell{after}: leave it out")
    return method._settle(X, Y, context), steps, X, context


@jax.jit
def fit_method(method: Method, X: Array, Y: Array, context: Context) -> tuple[Any, Array]:
    fit = method.fit(X, Y, context)
    status = getattr(fit, "status", jnp.zeros((), jnp.int32))
    unusable = jnp.any(jnp.isinf(X)) | jnp.any(jnp.isinf(Y)) | ~jnp.all(_measured(X))
    return fit, first_of((unusable, Status.NOT_FINITE), (True, status))


def _measured(X: Array) -> Array:
    return jnp.any(~jnp.isnan(X.reshape(len(X), -1)), axis=1)


@jax.jit
def apply_model(model: Model, X: Array, context: Context) -> Prediction:
    def in_precision(leaf: Array) -> Array:
        return jnp.asarray(leaf, X.dtype) if jnp.result_type(leaf).kind == "f" else leaf

    model = jax.tree.map(in_precision, model)
    for step in model.preprocess:
        X, context = step.apply(X), context._replace(missing=None)
    usable = _measured(X) & ~jnp.any(jnp.isinf(X.reshape(len(X), -1)), axis=1)
    X = jnp.where(usable.reshape(-1, *[1] * (X.ndim - 1)), X, 0)
    found = model.method.predict(model.fit, X, context)
    status = first_of(
        (~usable, Status.NOT_FINITE),
        (model.status != 0, model.status),
        (found.status != 0, found.status),
        (~jnp.all(jnp.isfinite(found.concentrations), axis=1), Status.NOT_FINITE),
    )
    sound = usable & (status != Status.UNDETERMINED) & (model.status != Status.NOT_FINITE)
    return found._replace(
        concentrations=jnp.where(sound[:, None], found.concentrations, jnp.nan),
        residual=jnp.where(sound, found.residual, jnp.nan),
        status=status,
    )
