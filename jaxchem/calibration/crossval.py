"""Cross-validation of any method, with its preprocessing refitted in each fold."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples, size_of
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from numpy.typing import ArrayLike

from ..core import batch_lines, labelled, validation
from ..core.frozen import Frozen, static
from ..core.meshes import placed
from ..core.method import Compounds, Method
from ..core.status import Status, first_of
from ..core.validation import ShiftOption
from ..preprocess.steps import Step, Steps, apply_steps, as_steps, settle_steps
from ..separation.moving.motion import STILL
from ..uncertainty.levels import Weights
from .judge import Calibration, on_usable
from .learning import fitted, learned
from .samples import follows_shifts, with_interferents
from .screening import drops, judged, kept_standards, numbered
from .standards import (
    Standards,
    analyte_names,
    at_rest,
    preprocessed,
    read_standards,
    reference_errors,
    settled,
    to_follow,
    treated,
    weights_for,
    with_species,
    with_weights,
)


class CrossValidation(Frozen):
    """The result of `cross_validate`."""

    concentrations: Array  #: (samples, analytes), each predicted without its fold
    rmsecv: Array  #: (analytes,)
    status: Array  #: (samples,)
    analytes: tuple[str, ...] = static(default=())  #: empty where they have no names


@placed
def cross_validate(
    method: Method,
    X: ArrayLike,
    Y: ArrayLike,
    *,
    folds: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    preprocess: Steps = (),
    batch: ArrayLike | None = None,
    ph: ArrayLike | None = None,
    pure: ArrayLike | None = None,
    blanks: ArrayLike | None = None,
    reference_error: ArrayLike = 0.0,
    analytes: str | Sequence[str] | None = None,
    shifts: ShiftOption = "auto",
    outliers: str = "flag",
) -> CrossValidation:
    """Predict each standard from a calibration that left out its fold, in one compiled call.

    Standards hold no interferents, so none are modelled.

    Args:
        folds: None to leave one out, a count to interleave that many, or a label for each sample.
        groups: a label for each sample. Those of one label, such as replicates, share a fold.
        outliers: "drop" keeps those that `calibrate` names out of every fit and of `rmsecv`.
            With "flag" no standard is judged here.

    The other arguments are those of `calibrate`.
    """
    measured = read_standards(method, X, Y, batch=batch, ph=ph, pure=pure, blanks=blanks)
    names = analyte_names(analytes, Y, measured.Y.shape[1])
    reference_error = reference_errors(reference_error, measured.Y)
    folds, groups = labelled.by_rows(X, folds, "folds"), labelled.by_rows(X, groups, "groups")
    held_out = batch_lines.held_out(folds, len(measured.X), groups)
    measured, usable = numbered(measured), np.ones(len(measured.X), bool)
    if drops(outliers):
        on_all = learned(method, as_steps(preprocess), shifts, False, measured)
        usable = np.isin(np.arange(len(usable)), kept_standards(judged(on_all, reference_error)[0]))

    sound = measured if usable.all() else measured.rows(usable)
    steps = settle_steps(as_steps(preprocess), sound.X, sound.Y)
    standards = preprocessed(method, steps, sound)[1]
    weights = weights_for(method, steps, standards) if follows_shifts(shifts) else None
    standards = with_weights(standards, weights)
    method = with_species(method, standards)
    peaks = to_follow(method, steps, standards) if follows_shifts(shifts) else None
    motion, standards = at_rest(peaks, standards)
    method = settled(method, standards)
    moving = () if motion is None else tuple(motion.modes)
    if motion is not None and not validation.is_traced(mode := constant(motion.mode)):
        moving = () if mode == STILL else (int(mode),)  # no fold moves in any other way
    peaks = peaks._replace(modes=moving) if peaks and moving else None

    kept = ~held_out & usable[None]
    sizes = np.column_stack([kept.sum(axis=1), held_out.sum(axis=1)])
    settled(method, standards.rows(kept[np.argmin(sizes[:, 0]), usable]))
    splits = []
    for size in np.unique(sizes, axis=0):  # folds of one size share a program
        alike = np.all(sizes == size, axis=1)
        splits.append([np.nonzero(p[alike])[1].reshape(alike.sum(), -1) for p in (kept, held_out)])
    context = measured.context._replace(missing=standards.context.missing, _modes=moving)
    context = context._replace(_holes=context.missing is not False)
    measured = measured._replace(context=with_interferents(context, standards.X, 0, 0))
    result = _in_folds(method, steps, weights, measured, splits, usable, peaks)
    return result._replace(analytes=names)


@compiled("peaks")
def _in_folds(
    method: Method,
    steps: tuple[Step, ...],
    weights: Weights | None,
    measured: Standards,
    splits: list[list[np.ndarray]],
    usable: np.ndarray,
    peaks: Compounds | None,
) -> CrossValidation:
    def fold(kept: Array, left_out: Array) -> tuple[Array, Array]:
        fitted_steps, standards = treated(steps, measured.rows(kept))
        motion, standards = at_rest(peaks, with_weights(standards, weights))
        if motion is not None:  # a fold that may move in another way is taken as it is
            held = jnp.any(motion.mode == jnp.array(measured.context._modes))
            motion = motion._replace(mode=jnp.where(held, motion.mode, STILL))
        X, _, context = measured.rows(left_out)
        fit, status = fitted(method, standards)
        context = context._replace(pure=None, blanks=None, _motion=motion)
        prediction = on_usable(
            lambda X: method.predict(fit, X if weights is None else weights.on_samples(X), context),
            Calibration(status),
            apply_steps(fitted_steps, X),
            context,
        )
        return prediction.concentrations, prediction.status

    Y = measured.Y
    concentrations, status = jnp.zeros_like(Y), jnp.zeros(len(Y), jnp.int32)
    for kept, left_out in splits:
        predicted, ended = map_samples(fold, kept, left_out, shared=size_of(measured.X))
        concentrations, status = (
            concentrations.at[left_out].set(predicted),
            status.at[left_out].set(ended),
        )
    referenced = ~jnp.isnan(Y) & usable[:, None]
    error = jnp.mean(jnp.where(referenced, concentrations - Y, 0) ** 2, axis=0, where=referenced)
    return CrossValidation(
        concentrations=concentrations,
        rmsecv=jnp.sqrt(error),
        status=first_of((~usable, Status.OUTLIER), status),
    )
