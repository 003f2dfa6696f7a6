"""The last word on each sample: its status, and no number where there is none to give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import ratio

from ..core import thresholds, validation
from ..core.method import Context, Prediction
from ..core.status import Evidence, Status, first_of
from ..separation.moving.motion import STILL
from ..uncertainty.errors import Precision
from .model import Model
from .samples import modes


class Calibration(NamedTuple):
    """A model's flag, which passes to its samples."""

    status: Array
    off: Array | None = None  # (analytes,) the share of its range by which the standards are off
    spared: Array | None = None  # (analytes,) whom the flag does not concern
    outlier: Array | None = None  # (analytes,) the standard that moves each result most


def calibration_of(model: Model, precision: Precision) -> Calibration:
    off = ratio(precision.scatter, jnp.maximum(-precision.lowest, precision.highest))
    # An error well within the limit also rules out an offset beyond it.
    spared = (off < thresholds.CALIBRATION_ERROR / 4) & jnp.any(off > thresholds.CALIBRATION_ERROR)
    spared &= model.status == Status.UNCALIBRATED
    if model.standards is None:
        return Calibration(model.status, constant(off), spared)
    moves, worst = model.standards._moves, model.standards._worst
    unmoved = moves <= thresholds.MATERIAL if worst is None else worst < 0
    off, spared = either(model.status == Status.OUTLIER, (moves, unmoved), (off, spared))
    return Calibration(model.status, constant(off), spared, worst)


def on_usable(
    solve: Callable[[Array], Prediction], calibration: Calibration, X: Array, context: Context
) -> Prediction:
    """Solve preprocessed samples, and blank those that are unusable."""
    usable = jnp.ones(len(X), bool)
    if context.missing is not False:  # else every cell is known to be finite
        usable = validation.usable(X)
        X = either(usable, X, 0)
    prediction = solve(modes(X))
    finite = jnp.isfinite(prediction.concentrations)
    nothing = jnp.zeros_like(prediction.concentrations)
    evidence = prediction._evidence or Evidence(nothing[:, 0], nothing, nothing[:, 0])
    of_model = calibration.status
    if calibration.off is not None and calibration.spared is not None:
        evidence = evidence._replace(calibration=nothing + calibration.off[None])
        if calibration.outlier is not None:
            evidence = evidence._replace(outlier=jnp.tile(calibration.outlier, (len(X), 1)))
        of_model = jnp.where(calibration.spared, 0, of_model)[None]
    each = first_of(
        (~usable[:, None], Status.NOT_FINITE),
        of_model,
        _by_analyte(prediction.status, evidence),
        (~finite, Status.NOT_FINITE),
    )
    status = first_of(
        (~usable, Status.NOT_FINITE),
        calibration.status,
        prediction.status,
        (~jnp.all(finite, axis=1), Status.NOT_FINITE),
    )
    sound = usable & (prediction.status != Status.UNDETERMINED)
    sound &= calibration.status != Status.NOT_FINITE
    prediction = prediction._replace(_evidence=constant(evidence))
    blank = jax.tree.map(
        lambda values: {"f": jnp.nan, "b": False}.get(values.dtype.kind, 0), prediction
    )
    if prediction._lacked is not None:  # what has no result needs no fit of moving peaks
        blank = blank._replace(_lacked=STILL)
    return either(sound, prediction, blank)._replace(status=status, analyte_status=each)


def _by_analyte(status: Array, evidence: Evidence) -> Array:
    """Ambiguity concerns only the analytes that could be far off. Other flags concern all."""
    far = evidence.error_bound > thresholds.AMBIGUOUS
    spared = ((status == Status.AMBIGUOUS) & jnp.any(far, axis=1))[:, None] & ~far
    return jnp.where(spared, 0, status[:, None])
