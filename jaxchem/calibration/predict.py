"""`predict`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import root

from .. import _labels, _parallel, _validate
from .._status import Status, apart_from, first_of
from ..preprocess.steps import apply_steps, colours_noise
from ..separation import limits, motion
from . import generic
from .chunks import in_chunks, is_bulk
from .method import Context, Prediction
from .model import Model, has_cells
from .samples import (
    follows_shifts,
    like_standards,
    modes,
    read_samples,
    require_fact,
    with_interferents,
)
from .uncertainty import out_of_range, through_steps, with_figures


def predict(
    model: Model,
    X: Any,
    *,
    interferents: Any = "auto",
    max_interferents: int = 5,
    batch: Any = None,
    ph: Any = None,
    present: Any = None,
    uncertainty: bool = True,
    chunk: int | None = None,
    shifts: Any = "auto",
) -> Prediction:
    """Predict concentrations. No sample affects another; check `status` before using a value.

    Args:
        model: from `calibrate`.
        X: (samples, ...), like the standards. It may be sharded by sample, memory-mapped, or
            an iterator of samples or of blocks of them.
        interferents: compounds that no standard held, for samples that are matrices or cubes:
            a count, a Tucker rank for each mode, or "auto" to choose for each sample.
        max_interferents: the most that "auto" tries.
        batch: a label for each sample, if the standards had one.
        ph: as for `calibrate`.
        present: (samples, interferents in `pure`), False where one is known to be absent.
        uncertainty: False skips `std` and the figures of merit.
        chunk: how many samples to hold at once. A memory map or an iterator always goes in chunks,
            by default of about 32 MB. The result then has no interferent profiles.
        shifts: as for `calibrate`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"predict takes the result of calibrate, not {type(model).__name__}")
    if (batch is None) == bool(model.batches):
        raise ValueError(
            f"pass batch: the standards were in batches {model.batches}"
            if model.batches
            else "batch was given, but the standards had none: pass it to calibrate too"
        )
    like = partial(_labels.like, axes=model.axes, names=model.axis_names, channels=model._channels)
    X = map(like, X) if isinstance(X, Iterator) else like(X)
    # Other names must not compile it again.
    model = model._replace(analytes=(), axes=(), axis_names=(), _channels=(), _internal=None)
    if not follows_shifts(shifts):
        if model._motion is not None and model._motion.internal:
            raise ValueError(
                "this model finds its internal standard with the shifts: leave them on"
            )
        model = model._replace(_motion=None)
    if chunk is not None or is_bulk(X):
        options = {"interferents": interferents, "max_interferents": max_interferents}
        part = partial(predict, model, uncertainty=uncertainty, **options)
        return in_chunks(part, X, model.sample_shape, chunk, batch=batch, ph=ph, present=present)
    X, context = read_samples(model.method, X, batch, ph, model.batches)
    sharding = _parallel.sample_sharding(X)
    like_standards(X, "X", model.sample_shape, model.method)
    if present is not None:
        require_fact(model.method, "present")
        present = _validate.real_array(present, "present", missing=False) != 0
        if present.ndim != 2 or len(present) != len(X):
            raise ValueError(f"present must be ({len(X)}, interferents), not {present.shape}")
        context = context._replace(present=present)
    missing, raw = context.missing, X
    if model.preprocess:
        if sharding is None:
            X = jax.jit(apply_steps)(model.preprocess, X)
        else:
            X = _parallel.across_devices(apply_steps, model.preprocess, X, sharding)
        missing = _validate.has_nan(X)
    if missing or model._missing is not False:
        # Complete samples keep to their own path, so that a neighbour's gaps change nothing.
        missing = model._missing or None
    coloured = bool(uncertainty) and colours_noise(model.preprocess)
    context = context._replace(missing=missing, _errors=bool(uncertainty), _coloured=coloured)
    context = with_interferents(context, X, interferents, max_interferents)
    samples = X, raw if coloured else None, context
    tracing = _validate.is_tracing(model, samples)
    if sharding is not None and not tracing:
        return _parallel.across_devices(_predict, model, samples, sharding)
    # Code of the user's own may not be safe on threads; see `jaxchem_kernels.spectral`.
    parts = model.method, *model.preprocess
    if tracing or X.ndim == 2 or not all(type(p).__module__.startswith("jaxchem.") for p in parts):
        return _predict(model, samples)
    return _parallel.across_cores(partial(_predict, model), samples)


def _predict(model: Model, samples: tuple[Array, Array | None, Context]) -> Prediction:
    X, raw, context = samples
    X, context, followed = restored(model._motion, X, context)
    return _solve(model._replace(_motion=None), X, raw, context, followed)


def restored(
    moving: motion.Motion | None, X: Array, context: Context
) -> tuple[Array, Context, motion.Followed | None]:
    if moving is None:
        return X, context, None
    X, followed = motion.follow(moving, modes(X), context.ranks, context.missing)
    return X, context._replace(_cleared=followed.restored), followed


@jax.jit
def _solve(
    model: Model, X: Array, raw: Array | None, context: Context, followed: motion.Followed | None
) -> Prediction:
    model = _validate.in_precision(model, X.dtype)
    own = model._generic
    known = model.fit._precision if own is None else own.precision

    def run(X: Array) -> Prediction:
        if own is None or not context._errors:
            found = model.method.predict(model.fit, X, context)
        else:
            found = generic.predict(model.method, model.fit, own, X, context)
        found = with_motion(found, followed)
        if found.shifts is None and X.ndim > 2 and model.method._compounds(len(known.low)):
            found = found._replace(shifts=jnp.zeros_like(found.concentrations))
        if (budget := found._budget) is not None:
            steps = None if raw is None else through_steps(model.preprocess, raw, budget.influence)
            found = with_figures(found, budget, known, model._reference_error, steps, X[0].size)
        return found._replace(out_of_range=out_of_range(known, found.concentrations), _budget=None)

    return on_usable(run, model.status, X, context)


def on_usable(
    run: Callable[[Array], Prediction], ended: Array, X: Array, context: Context
) -> Prediction:
    """Predict preprocessed samples, and blank those that are unusable. `ended` is the model's."""

    def where_sound(sound: Array, values: Array, other: float) -> Array:
        return jnp.where(sound.reshape(-1, *[1] * (values.ndim - 1)), values, other)

    usable = jnp.ones(len(X), bool)
    if context.missing is not False:  # else every cell is known to be finite
        usable = has_cells(X) & ~jnp.any(jnp.isinf(X.reshape(len(X), -1)), axis=1)
        X = where_sound(usable, X, 0)
    found = run(modes(X))
    status = first_of(
        (~usable, Status.NOT_FINITE),
        (ended != 0, ended),
        (found.status != 0, found.status),
        (~jnp.all(jnp.isfinite(found.concentrations), axis=1), Status.NOT_FINITE),
    )
    sound = usable & (found.status != Status.UNDETERMINED) & (ended != Status.NOT_FINITE)
    blank = {"f": jnp.nan, "b": False}
    found = jax.tree.map(lambda x: where_sound(sound, x, blank.get(x.dtype.kind, 0)), found)
    return found._replace(status=status)


def with_motion(found: Prediction, followed: motion.Followed | None) -> Prediction:
    """A method's result on restored samples, with what restoring them found and cost."""
    if followed is None:
        return found

    def where_restored(new: Array, old: Array) -> Array:
        return jnp.where(followed.restored.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    (core, profiles), budget = followed.interferents or (None, None), found._budget
    own = {
        "interferents": followed.number,
        "trial_residuals": followed.deviations,
        "interferent_core": core,
        "interferent_profiles": profiles,
    }
    own = {
        name: jax.tree.map(where_restored, new, old)
        for name, new in own.items()
        if (old := getattr(found, name)) is not None
    }
    if budget is not None:
        inflation, influence = followed.inflation, budget.influence
        if influence is not None:
            influence *= inflation.reshape(*inflation.shape, *[1] * (influence.ndim - 2))
        spread = budget.spread * inflation
        misfit = budget.misfit**2 + (followed.doubt * followed.top) ** 2
        budget = budget._replace(spread=spread, misfit=root(misfit), influence=influence)
    # The residual was judged beside the interferents, whose own misfit it holds.
    judged = where_restored(apart_from(found.status, Status.UNEXPLAINED), found.status)
    # Nor is a result open to doubt that the fit of the peaks bears out.
    apart = jnp.max(jnp.abs(found.concentrations / followed.top - followed.amounts), axis=1)
    borne_out = followed.restored & (apart < limits.MEASURED_MISFIT)
    judged = jnp.where(borne_out, apart_from(judged, Status.AMBIGUOUS), judged)
    status = first_of((followed.status != 0, followed.status), (True, judged))
    return found._replace(**own, shifts=followed.shifts, status=status, _budget=budget)
