"""Batch labels and folds, and the straight lines that calibrate each batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.products import einsum, epsilon, ratio
from numpy.typing import ArrayLike

from .validation import count, is_traced

Labels = tuple[Any, ...]


def batch_labels(batch: ArrayLike | None) -> Labels:
    """The distinct labels, in order of first appearance."""
    if batch is None:
        return ()
    if is_traced(batch):
        raise TypeError(
            "the standards' batch labels set array shapes, so they cannot be traced: "
            "close over them instead of passing them through jit"
        )
    labels = np.asarray(batch)
    if labels.ndim != 1:
        raise ValueError(f"batch must hold one label a sample, but its shape is {labels.shape}")
    if np.any(labels != labels):
        raise ValueError("batch holds NaN: every sample needs a label")
    return tuple(dict.fromkeys(labels.tolist()))


def membership(batch: ArrayLike, labels: Labels) -> Array:
    """(samples, batches): whether each sample carries each label."""
    if is_traced(batch):
        traced = jnp.asarray(batch)
        return traced[:, None] == jnp.asarray(labels, traced.dtype)[None]
    given = np.asarray(batch)
    if given.ndim != 1:
        raise ValueError(f"batch must hold one label a sample, but its shape is {given.shape}")
    unknown = [label for label in dict.fromkeys(given.tolist()) if label not in labels]
    if unknown:
        raise ValueError(f"batch {unknown[0]!r} has no standards; those calibrated are {labels}")
    return np.stack([given == label for label in labels], axis=1)  # type: ignore[return-value]


def held_out(folds: ArrayLike | None, samples: int, groups: ArrayLike | None = None) -> np.ndarray:
    """(folds, samples): leave one out for None, interleaved folds for a count, else by label.

    With `groups`, a label for each sample, it is those that are left out or interleaved.
    """
    if groups is not None:
        if folds is not None and np.ndim(folds):
            raise ValueError("with groups, folds must be a count: labels would be groups too")
        if np.shape(groups) != (samples,):
            raise ValueError(f"groups must be {samples} labels, not shape {np.shape(groups)}")
        members = np.asarray(membership(groups, batch_labels(groups)))
        if members.shape[1] < max(2 if folds is None else count(folds, "folds", 2), 2):
            raise ValueError(f"{members.shape[1]} groups are too few for {folds or 2} folds")
        return held_out(folds, members.shape[1]) @ members.T
    if folds is None:
        folds = samples
    if np.ndim(folds) == 0:
        if (folds := count(folds, "folds", 2)) > samples:
            raise ValueError(f"{folds} folds are more than the {samples} samples")
        folds = np.arange(samples) % folds
    if np.shape(folds) != (samples,):
        raise ValueError(f"folds must be a count or {samples} labels, not shape {np.shape(folds)}")
    labels = batch_labels(folds)
    if len(labels) < 2:
        raise ValueError("folds needs at least two different labels")
    return np.asarray(membership(folds, labels)).T


def require_standards(reference: Array, member: Array | None, labels: Labels) -> None:
    """Each line needs two standards that differ. `reference` is (samples, analytes)."""
    if is_traced(reference):
        return
    groups = np.ones((len(reference), 1), bool) if member is None else np.asarray(member)
    for index, group in enumerate(groups.T):
        for analyte, values in enumerate(np.asarray(reference)[group].T):
            levels = np.unique(values[~np.isnan(values)]).size
            if levels < 2:
                where = "" if member is None else f" in batch {labels[index]!r}"
                raise ValueError(
                    f"too few standards{where}: a calibration line needs two different "
                    f"concentrations, and analyte {analyte} has {levels}"
                )


def fit_lines(scores: Array, reference: Array, member: Array) -> tuple[Array, Array]:
    """Slope and offset, (batches, analytes), of `scores = slope · reference + offset`.

    Rows with a NaN are left out. Where the scores do not vary, the slope is NaN.
    """
    paired = ~jnp.isnan(reference) & ~jnp.isnan(scores)
    use = (member[:, :, None] & paired[:, None]).astype(scores.dtype)

    def centred(values: Array) -> tuple[Array, Array]:
        values = jnp.where(paired, values, 0)
        mean = ratio(einsum("nba,na->ba", use, values), jnp.sum(use, axis=0))
        return mean, use * (values[:, None] - mean[None])

    (x_mean, x), (y_mean, y) = centred(reference), centred(scores)
    x_squares = jnp.sum(x * x, axis=0)
    slope = ratio(jnp.sum(x * y, axis=0), x_squares)
    flat = slope**2 * x_squares <= (16 * epsilon(scores) * y_mean) ** 2 * jnp.sum(use, axis=0)
    return jnp.where(flat, jnp.nan, slope), y_mean - slope * x_mean


def per_sample(values: Array, member: Array) -> Array:
    """Each sample's row of a (batches, analytes) table; NaN for a sample in no batch."""
    return jnp.where(jnp.any(member, 1, keepdims=True), values[jnp.argmax(member, axis=1)], jnp.nan)


def read_lines(scores: Array, slope: Array, offset: Array, member: Array) -> Array:
    """Concentrations from scores, each by its batch's line."""
    return (scores - per_sample(offset, member)) / per_sample(slope, member)
