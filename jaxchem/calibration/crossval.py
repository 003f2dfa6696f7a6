"""Cross-validation of any method, with its preprocessing refitted in each fold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples

from .. import _batches, _validate
from .._frozen import Frozen
from ..preprocess.steps import Step, apply_steps, fit_steps, settle_steps
from ..separation import motion
from .method import Context, Method
from .model import at_rest, check_standards, compounds_of, fit_method, settle
from .predict import on_usable, restored, with_motion
from .samples import follows_shifts, modes, with_interferents


class CrossValidation(Frozen):
    """The result of `cross_validate`."""

    concentrations: Array  # (samples, analytes), each predicted without its fold
    rmsecv: Array  # (analytes,)
    status: Array  # (samples,)


def held_out(folds: Any, samples: int) -> np.ndarray:
    """(folds, samples): leave one out for None, interleaved folds for a count, else by label."""
    if folds is None:
        folds = samples
    if np.ndim(folds) == 0:
        if _validate.count(folds, "folds", 2) > samples:
            raise ValueError(f"{folds} folds are more than the {samples} samples")
        folds = np.arange(samples) % folds
    if np.shape(folds) != (samples,):
        raise ValueError(f"folds must be a count or {samples} labels, not shape {np.shape(folds)}")
    labels = _batches.batch_labels(folds)
    if len(labels) < 2:
        raise ValueError("folds needs at least two different labels")
    return np.asarray(_batches.membership(folds, labels)).T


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
    X, Y, steps, context, _ = check_standards(method, X, Y, preprocess, batch, ph)
    out = held_out(folds, len(X))
    steps = settle_steps(steps, X, Y)
    method, _, still, treated, found = settle(method, steps, X, Y, context, follows_shifts(shifts))
    # Where no standard moves, no fold does.
    moves = found is not None and (_validate.is_traced(found.mode) or found.mode != motion.STILL)
    compounds = compounds_of(method, steps, still, Y.shape[1], False) if moves else None
    context, treated = (c._replace(index=np.arange(len(X))) for c in (context, treated))
    fewest = ~out[np.argmax(out.sum(axis=1))]
    method._settle(modes(still)[fewest], Y[fewest], _rows(context, fewest))
    splits = []
    for size in np.unique(out.sum(axis=1)):  # folds of one size share a program
        alike = out[out.sum(axis=1) == size]
        splits.append([np.nonzero(part)[1].reshape(len(alike), -1) for part in (~alike, alike)])
    return _run(method, steps, X, Y, with_interferents(treated, still, 0, 0), splits, compounds)


def _rows(context: Context, index: Any) -> Context:
    return jax.tree.map(lambda fact: fact[index], context)


@jax.jit(static_argnums=6)
def _run(
    method: Method,
    steps: tuple[Step, ...],
    X: Array,
    Y: Array,
    context: Context,
    splits: Any,
    compounds: motion.Compounds | None,
) -> CrossValidation:
    def fold(train: Array, test: Array) -> tuple[Array, Array]:
        fitted, treated = fit_steps(steps, X[train])
        moving, treated, facts = at_rest(compounds, treated, Y[train], _rows(context, train))
        fit, status = fit_method(method, treated, Y[train], facts)
        facts, samples = _rows(context, test), apply_steps(fitted, X[test])
        samples, facts, followed = restored(moving, samples, facts)
        found = on_usable(
            lambda X: with_motion(method.predict(fit, X, facts), followed), status, samples, facts
        )
        return found.concentrations, found.status

    concentrations, status = jnp.zeros_like(Y), jnp.zeros(len(Y), jnp.int32)
    for train, test in splits:
        found, ended = map_samples(fold, train, test)
        concentrations, status = concentrations.at[test].set(found), status.at[test].set(ended)
    known = ~jnp.isnan(Y)
    error = jnp.mean(jnp.where(known, concentrations - Y, 0) ** 2, axis=0, where=known)
    return CrossValidation(concentrations, jnp.sqrt(error), status)
