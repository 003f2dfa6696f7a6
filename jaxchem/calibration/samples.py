"""Samples as users pass them, and the facts about them, checked."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import batch_lines, validation
from ..core.method import Context, Method
from ..core.validation import InterferentCount, Modes


def require_fact(method: Method, name: str) -> None:
    if name not in method.facts:
        user = "Titration" if name == "ph" else "MCR"
        raise ValueError(f"{type(method).__name__} has no use for {name}; {user} has")


def read_samples(
    method: Method, X: Any, batch: Any, ph: Any, labels: batch_lines.Labels, present: Any = None
) -> tuple[Array, Context]:
    for name, value in ("batch", batch), ("ph", ph), ("present", present):
        if value is not None:
            require_fact(method, name)
    if "ph" in method.facts:
        X, ph = _titrations(X, ph, type(method).__name__)
    X, missing = validation.inspected(X, "X")
    if X.ndim < 1:
        raise ValueError("X must be (samples, ...), not one number")
    member = None if batch is None else batch_lines.membership(batch, labels)
    if member is not None and len(member) != len(X):
        raise ValueError(f"batch has {len(member)} labels for {len(X)} samples")
    if present is not None:
        present = validation.real_array(present, "present", missing=False) != 0
        if present.ndim != 2 or len(present) != len(X):
            raise ValueError(f"present must be ({len(X)}, interferents), not {present.shape}")
    ph = None if ph is None else ph.astype(X.dtype)
    return X, Context(batch=member, missing=missing, ph=ph, present=present)


def _titrations(X: Any, ph: Any, name: str) -> tuple[Array, Array]:
    """Runs of different lengths, padded with NaN to the longest."""
    if ph is None:
        raise ValueError(f"{name} needs ph: one value for each row of each sample")
    if isinstance(X, list | tuple):
        X = [validation.matrix(run, f"X[{i}]") for i, run in enumerate(X)]
        if len({run.shape[1] for run in X}) > 1:
            raise ValueError("the runs in X must all have the same channels")
    elif (X := validation.real_array(X, "X")).ndim != 3:
        raise ValueError(f"{name} needs X as (samples, rows, channels) or a list, not {X.shape}")
    shared = np.ndim(ph[0]) == 0 if isinstance(ph, list | tuple) and ph else np.ndim(ph) < 2
    if isinstance(X, list) or (not shared and isinstance(ph, list | tuple)):
        ph = [ph] * len(X) if shared else ph
        if len(ph) != len(X):
            raise ValueError(f"ph has {len(ph)} runs for {len(X)} samples")
        ph = [validation.real_array(run_ph, f"ph[{i}]") for i, run_ph in enumerate(ph)]
        for i, run_ph in enumerate(ph):
            validation.expect_shape(
                run_ph, f"ph[{i}]", X[i].shape[:1], f"one value a row of X[{i}]"
            )
        X, ph = _padded(X), _padded(ph)
    else:
        ph = validation.real_array(ph, "ph")
        wanted, axes = (X.shape[1:2], "(rows,)") if shared else (X.shape[:2], "(samples, rows)")
        validation.expect_shape(ph, "ph", wanted, axes)
        ph = ph[None].repeat(len(X), axis=0) if shared else ph
    if validation.is_tracing(X, ph):
        return jnp.where(jnp.isnan(ph)[..., None], jnp.nan, X), ph
    if (lost := np.argwhere(np.isnan(ph) & ~np.isnan(X).all(axis=2))).size:
        raise ValueError(f"ph is NaN in row {lost[0, 1]} of sample {lost[0, 0]}, which has data")
    return X, ph


def _padded(runs: Sequence[Array]) -> Array:
    xp: ModuleType = jnp if any(map(validation.is_traced, runs)) else np
    rows = max(map(len, runs))
    gaps = (np.full((rows - len(run), *run.shape[1:]), np.nan, run.dtype) for run in runs)
    return xp.stack([xp.concatenate(parts) for parts in zip(runs, gaps, strict=True)])


def with_interferents(
    context: Context, X: Array, interferents: InterferentCount, most: int
) -> Context:
    shape = modes(X).shape[1:]
    max_rank = sorted(shape)[-2] - 1 if len(shape) > 1 else 0
    auto = isinstance(interferents, str)
    if auto and interferents != "auto":
        raise ValueError(f'interferents must be "auto", a count or ranks, not {interferents!r}')
    given = (
        min(validation.count(most, "max_interferents", 0), max_rank)
        if auto
        else validation.counts(interferents, "interferents", 0)
    )
    ranks = tuple(min(given, size) for size in shape) if isinstance(given, int) else given
    if np.max(given) > max_rank:
        raise ValueError(
            f"interferents={given} is more than samples of shape {shape} allow, which is {max_rank}"
            + ": one spectrum cannot separate an interferent" * (len(shape) == 1)
        )
    possible = len(ranks) == len(shape) and all(
        rank <= size and rank**2 <= math.prod(ranks) and bool(rank) == any(ranks)
        for rank, size in zip(ranks, shape, strict=True)
    )
    if not possible:
        raise ValueError(
            f"interferents={given} are no Tucker ranks for samples of shape {shape}: give one a "
            "mode, none above its size or the product of the others"
        )
    return context._replace(ranks=ranks, auto=auto)


def follows_shifts(shifts: object) -> bool:
    auto = isinstance(shifts, str) and shifts == "auto"
    if not (auto or shifts is False or isinstance(shifts, Modes)):
        raise ValueError(f'shifts must be "auto" or False, not {shifts!r}')
    return shifts is not False


def like_standards(X: Array, name: str, shape: tuple[int, ...], method: Method) -> Array:
    if "ph" in method.facts and X.ndim == 3:  # titrations may differ in length
        shape = X.shape[1], shape[1]
    if X.shape[1:] != shape:
        mend = f"; for one sample pass [{name}] or {name}[None]" if X.shape == shape else ""
        wanted = ", ".join(map(str, shape))
        raise ValueError(
            f"{name} must be (samples, {wanted}) like the standards, not {X.shape}{mend}"
        )
    return X


def modes(X: Array) -> Array:
    """Without axes of length one, which are no modes."""
    return X.reshape(len(X), *([size for size in X.shape[1:] if size > 1] or [1]))
