"""`predict`: read the samples, preprocess them, choose the program, solve, judge."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import batching
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from numpy.typing import ArrayLike

from .. import methods, preprocess
from ..core import labelled, parallel, validation
from ..core.meshes import placed_by_sample
from ..core.method import Context, Prediction
from ..core.validation import InterferentCount, Modes, ShiftOption
from ..preprocess.fluorescence import Corrected
from ..preprocess.steps import Step, apply_steps, colours_noise
from ..separation.moving.motion import STILL
from ..uncertainty import by_gradient
from ..uncertainty.errors import out_of_range, through_steps, with_figures
from ..uncertainty.levels import Weights
from .chunks import in_chunks, is_bulk
from .judge import calibration_of, on_usable
from .model import Model
from .samples import follows_shifts, like_standards, modes, read_samples, with_interferents
from .saturation import without_ceiling


@compiled()
def _apply_steps(steps: tuple[Step, ...], X: Array, used: Array | None = None) -> Array:
    return apply_steps(steps, X)


class Samples(NamedTuple):
    X: Array  # (samples, ...), preprocessed
    measured: Array | None  # as they were, if errors must pass through the steps
    context: Context


@placed_by_sample
def predict(
    model: Model,
    X: Any,
    *,
    interferents: InterferentCount = "auto",
    max_interferents: int = 5,
    batch: ArrayLike | None = None,
    ph: ArrayLike | None = None,
    present: ArrayLike | None = None,
    uncertainty: bool = True,
    chunk: int | None = None,
    shifts: ShiftOption = "auto",
    _inspect: Callable[[Array, Prediction], None] | None = None,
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
    _require_match(model, batch)
    batch, ph = labelled.by_rows(X, batch, "batch"), labelled.by_rows(X, ph, "ph")
    present = labelled.by_rows(X, present, "present")
    like = partial(labelled.like, axes=model.axes, names=model.axis_names, channels=model._channels)
    X = map(like, X) if isinstance(X, Iterator) else like(X)
    model = _for_solving(model, shifts)

    def block(
        X: ArrayLike,
        batch: ArrayLike | None = None,
        ph: ArrayLike | None = None,
        present: ArrayLike | None = None,
    ) -> Prediction:
        X, context = read_samples(model.method, X, batch, ph, model.batches, present)
        like_standards(X, "X", model.sample_shape, model.method)
        context = context._replace(_errors=bool(uncertainty), _residuals=_inspect is not None)
        X, context, saturated = _unsaturated(model, X, context)
        samples = _preprocessed(model, X, context)
        context = with_interferents(samples.context, samples.X, interferents, max_interferents)
        used = {type(model.method).predict, *map(type, model.preprocess)}
        threads = samples.X.ndim > 2 and used <= _ours()
        samples = samples._replace(context=context)
        prediction = _with_the_fits_needed(model, samples, shifts, threads)
        if _inspect is not None:  # a report sees each block's residuals, which are not kept
            _inspect(samples.X, prediction)
        if isinstance(saturated, np.ndarray):
            beside = None if validation.is_traced(prediction.status) else prediction.status.sharding
            saturated = jax.device_put(saturated, beside)
        lacked = prediction._lacked if isinstance(shifts, Modes) else None
        return prediction._replace(saturated=saturated, _residuals=None, _lacked=lacked)

    if validation.is_traced(X) and X.ndim and jax.export.is_symbolic_dim(X.shape[0]):
        return _one_by_one(
            partial(block, ph=ph), X, batch is None and present is None and np.ndim(ph) < 2
        )
    if chunk is None and not is_bulk(X):
        return block(X, batch, ph, present)
    return in_chunks(block, X, model.sample_shape, chunk, batch=batch, ph=ph, present=present)


@cache
def _ours() -> set[object]:
    """The methods' `predict` and the steps that are safe on threads; see `spectral`."""
    steps = (step for step in vars(preprocess).values() if isinstance(step, type))
    return {*(getattr(cls, "predict", None) for cls in methods.records()), *steps, Corrected}


def _one_by_one(block: Callable[[Array], Prediction], X: Array, possible: bool) -> Prediction:
    """For `jax.export`, where the number of samples is not known."""
    if not possible:
        raise ValueError(
            "a symbolic number of samples cannot go with batch, present or a ph for each sample: "
            "export for a fixed number, and pad the last chunk with copies of a sample"
        )

    def one(x: Array) -> Prediction:
        return jax.tree.map(lambda rows: rows[0], block(x[None]))

    return jax.lax.map(one, X) if batching.on_cpu() else jax.vmap(one)(X)


def _require_match(model: Model, batch: ArrayLike | None) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"predict takes the result of calibrate, not {type(model).__name__}")
    if (batch is None) == bool(model.batches):
        raise ValueError(
            f"pass batch: the standards were in batches {model.batches}"
            if model.batches
            else "batch was given, but the standards had none: pass it to calibrate too"
        )


def _for_solving(model: Model, shifts: ShiftOption) -> Model:
    """Without its names, since other names must not compile it again."""
    if not follows_shifts(shifts):
        if model._internal is not None:
            raise ValueError(
                "this model finds its internal standard with the shifts: leave them on"
            )
        model = model._replace(_motion=None)
    if model.standards is not None:  # nor must another count of standards
        blank = jax.tree.map(lambda _: None, model.standards)
        kept = {"_moves": model.standards._moves, "_worst": model.standards._worst}
        model = model._replace(standards=blank._replace(**kept, _dropped=False))
    return model._replace(analytes=(), axes=(), axis_names=(), _channels=(), _internal=None)


def _unsaturated(model: Model, X: Array, context: Context) -> tuple[Array, Context, Any]:
    if model._by_gradient is not None:  # a user's own method may not take missing cells
        return X, context, None
    if context.missing is False and validation.is_traced(constant(X)):  # the caller vouches for it
        return X, context, np.zeros(len(X), np.int32)
    noise = 0 if colours_noise(model.preprocess) else model.fit._precision.noise
    X, saturated = without_ceiling(X, constant(noise))
    if validation.is_traced(saturated) or saturated.any():
        context = context._replace(missing=validation.has_nan(X))
    return X, context, saturated


def _preprocessed(model: Model, measured: Array, context: Context) -> Samples:
    X, missing = measured, context.missing
    if model.preprocess:
        X = parallel.shared_out(_apply_steps, model.preprocess, X, threads=False)
        missing = validation.has_nan(X)
    if missing or model._missing is not False:
        # Complete samples keep to their own path, so that a neighbour's gaps change nothing.
        missing = model._missing or None
    coloured = context._errors and colours_noise(model.preprocess)
    context = context._replace(
        missing=missing, _coloured=coloured, _holes=model._missing is not False
    )
    return Samples(X=X, measured=measured if coloured else None, context=context)


def _with_the_fits_needed(
    model: Model, samples: Samples, shifts: ShiftOption, threads: bool
) -> Prediction:
    """The fit of moving peaks is compiled only for a mode that the standards or a sample need."""
    if model._motion is None:
        mode = STILL
    elif not validation.is_traced(mode := constant(model._motion.mode)):  # type: ignore[assignment]
        mode = int(mode)
    moved = None if validation.is_traced(mode) else mode != STILL

    def solved(samples: Samples, modes: Sequence[int]) -> Prediction:
        context = samples.context._replace(_modes=tuple(modes), _moved=moved)
        return parallel.shared_out(
            _solve, model, samples._replace(context=context), threads=threads
        )

    if moved or model._motion is None:
        return solved(samples, [mode] if moved else [])
    if validation.is_tracing(constant((model, samples))):
        held = shifts.held if isinstance(shifts, Modes) else model._motion.modes
        return solved(samples, [own for own in model._motion.modes if own in held])
    prediction = solved(samples, ())
    assert prediction._lacked is not None
    lacked = parallel.on_host(constant(prediction._lacked))
    if not (asking := np.flatnonzero(lacked != STILL)).size:
        return prediction
    modes = np.unique(lacked[asking]).tolist()
    if validation.is_tracing(prediction) or parallel.sample_sharding(samples.X) is not None:
        return solved(samples, modes)
    return parallel.replaced(prediction, asking, solved(parallel.rows_of(samples, asking), modes))


@compiled(wide=True)
def _solve(model: Model, samples: Samples, used: Array | None = None) -> Prediction:
    model = validation.in_precision(model, samples.X.dtype)
    # The errors of a method without closed forms come from its derivative.
    used = used if model._by_gradient is None else None
    context = samples.context._replace(_motion=model._motion, _used=used)
    method, errors = model.method, model._by_gradient
    precision = model.fit._precision if errors is None else errors.precision

    def solve(X: Array) -> Prediction:
        if (weights := model._weights) is not None:
            fit, X = method._rescaled(model.fit, weights), weights.on_samples(X)
            prediction = _as_measured(method.predict(fit, X, context), weights.inverse)
        elif errors is None or not context._errors:
            prediction = method.predict(model.fit, X, context)
        else:
            prediction = by_gradient.predict(method, model.fit, errors, X, context)
        if prediction.shifts is None and X.ndim > 2 and method._compounds(len(precision.lowest)):
            prediction = prediction._replace(shifts=jnp.zeros_like(prediction.concentrations))
        if (budget := prediction._budget) is not None:
            steps, measured = None, samples.measured
            if measured is not None:
                steps = through_steps(model.preprocess, measured, budget.influence, used)
                X = modes(measured) if modes(measured).shape == X.shape else X
            prediction = with_figures(
                prediction, budget, precision, model._reference_error, steps, X, used
            )
        return prediction._replace(
            out_of_range=out_of_range(precision, prediction.concentrations), _budget=None
        )

    return on_usable(solve, calibration_of(model, precision), samples.X, context)


def _as_measured(prediction: Prediction, inverse: Weights) -> Prediction:
    profiles, residuals = prediction.interferent_profiles, prediction._residuals
    return prediction._replace(
        interferent_profiles=profiles and inverse.on_profiles(profiles),
        _residuals=None if residuals is None else inverse.on_samples(residuals),
    )
