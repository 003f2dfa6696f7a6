"""Cross-validation of any method, with its preprocessing refitted in each fold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.compiling import compiled

from ..core import batch_lines, validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.method import Compounds, Context, Method, Prediction
from ..preprocess.steps import Step, apply_steps, as_steps, fit_steps, settle_steps
from ..separation.moving.merge import with_motion
from ..separation.moving.motion import STILL
from ..separation.moving.samples import Followed, follow
from .calibrate import fitted
from .judge import on_usable
from .samples import follows_shifts, modes, with_interferents
from .standards import Standards, at_rest, preprocessed, read_standards, settled, to_follow


class CrossValidation(Frozen):
    """The result of `cross_validate`."""

    concentrations: Array  # (samples, analytes), each predicted without its fold
    rmsecv: Array  # (analytes,)
    status: Array  # (samples,)


@placed
def cross_validate(
    method: Method,
    X: Any,
    Y: Any,
    *,
    folds: Any = None,
    preprocess: Any = (),
    batch: Any = None,
    ph: Any = None,
    shifts: Any = "auto",
) -> CrossValidation:
    """Predict each standard from a calibration that left out its fold, in one compiled call.

    `folds` is None to leave one out, a count to interleave that many, or a label for each
    sample, which keeps replicates together. The other arguments are those of `calibrate`.
    Standards hold no interferents, so none are modelled.
    """
    measured = read_standards(method, X, Y, batch=batch, ph=ph)
    held_out = batch_lines.held_out(folds, len(measured.X))
    steps = settle_steps(as_steps(preprocess), measured.X, measured.Y)
    standards = preprocessed(method, steps, measured)[1]
    peaks = to_follow(method, steps, standards) if follows_shifts(shifts) else None
    motion, standards = at_rest(peaks, standards)
    method = settled(method, standards)
    if motion is None or (not validation.is_traced(motion.mode) and motion.mode == STILL):
        peaks = None  # where no standard moves, no fold does

    context = with_interferents(standards.context, standards.X, 0, 0)._replace(
        index=np.arange(len(measured.X))
    )
    sizes = held_out.sum(axis=1)
    settled(method, _rows(standards._replace(context=context), ~held_out[np.argmax(sizes)]))
    splits = []
    for size in np.unique(sizes):  # folds of one size share a program
        alike = held_out[sizes == size]
        splits.append([np.nonzero(part)[1].reshape(len(alike), -1) for part in (~alike, alike)])
    return _in_folds(method, steps, measured._replace(context=context), splits, peaks)


def _rows(standards: Standards, index: Any) -> Standards:
    return jax.tree.map(lambda values: values[index], standards)


@compiled("peaks")
def _in_folds(
    method: Method,
    steps: tuple[Step, ...],
    measured: Standards,
    splits: Any,
    peaks: Compounds | None,
) -> CrossValidation:
    def fold(kept: Array, left_out: Array) -> tuple[Array, Array]:
        standards, samples = _rows(measured, kept), _rows(measured, left_out)
        fitted_steps, X = fit_steps(steps, standards.X)
        motion, standards = at_rest(peaks, standards._replace(X=X))
        fit, status = fitted(method, standards)

        def solve(X: Array, context: Context, followed: Followed | None) -> Prediction:
            def of_usable(X: Array) -> Prediction:
                return with_motion(method.predict(fit, X, context), followed)

            return on_usable(of_usable, status, X, context)

        found = follow(motion, modes(apply_steps(fitted_steps, samples.X)), samples.context, solve)
        return found.concentrations, found.status

    Y = measured.Y
    concentrations, status = jnp.zeros_like(Y), jnp.zeros(len(Y), jnp.int32)
    for kept, left_out in splits:
        found, ended = map_samples(fold, kept, left_out)
        concentrations, status = (
            concentrations.at[left_out].set(found),
            status.at[left_out].set(ended),
        )
    referenced = ~jnp.isnan(Y)
    error = jnp.mean(jnp.where(referenced, concentrations - Y, 0) ** 2, axis=0, where=referenced)
    return CrossValidation(concentrations=concentrations, rmsecv=jnp.sqrt(error), status=status)
