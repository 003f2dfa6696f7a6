"""Checks on what users pass in. Values are checked where they are known, shapes always."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxchem_kernels.batching import capacity
from jaxchem_kernels.implicit import constant
from jaxtyping import PyTree

Key = int | Array  # a seed, or a random key
Counts = int | Sequence[int]  # one for all, or one for each
InterferentCount = Literal["auto"] | Counts


class Modes(NamedTuple):
    """In place of `shifts="auto"`: a traced program holds the fits of peaks that move along these
    modes alone, and its results say if another was needed."""

    held: tuple[int, ...]


ShiftOption = Literal["auto", False] | Modes


class Complete:
    """Traced values that are known to have no missing or saturated cell."""

    def __init__(self, values: Array) -> None:
        self.values = values


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_tracing(*trees: PyTree) -> bool:
    """Whether a transformation such as `jit` is recording these values, or what is done to them."""
    return any(map(is_traced, jax.tree.leaves((trees, jax.device_put(0)))))


def real_array(value: object, name: str, *, missing: bool = True) -> Array:
    """`value` as a float32 or float64 array with no infinity, and no NaN unless `missing`."""
    return inspected(value, name, missing=missing)[0]


def inspected(value: object, name: str, *, missing: bool = True) -> tuple[Array, bool | None]:
    """As `real_array`, and whether any cell is NaN; None if the values are traced."""
    if isinstance(value, Complete):
        return floats(value.values, name), False
    value = floats(value, name)
    if is_traced(held := constant(value)):  # `grad` alone hides no values
        return value, None
    if _all_finite(held):
        return value, False
    if not getattr(held, "is_fully_addressable", True):  # other hosts hold part of it
        return value, None
    cells = np.asarray(held)
    bad = np.isinf(cells) if missing else ~np.isfinite(cells)
    if bad.any():
        cell = tuple(int(i) for i in np.argwhere(bad)[0])
        kind = "an infinity" if np.isinf(cells[cell]) else "NaN"
        mend = "mark a missing cell with NaN" if missing else "every value must be finite"
        raise ValueError(f"{name} holds {kind} at index {cell}: {mend}")
    return value, True


def has_nan(value: Array) -> bool | None:
    return None if is_traced(held := constant(value)) else not _all_finite(held)


def usable(X: Array) -> Array:
    """(samples,): whether it has a measured cell, and no infinity."""
    cells = X.reshape(len(X), -1)
    return jnp.any(~jnp.isnan(cells), axis=1) & ~jnp.any(jnp.isinf(cells), axis=1)


def is_on_host(value: Array | np.ndarray) -> bool:
    """Whether NumPy can read it with no copy from an accelerator or another host."""
    if isinstance(value, np.ndarray) or is_traced(value):
        return not is_traced(value)
    return value.is_fully_addressable and {d.platform for d in value.devices()} == {"cpu"}


def _all_finite(value: Array | np.ndarray) -> bool:
    if isinstance(value, np.ndarray) or [d.platform for d in value.devices()] == ["cpu"]:
        with np.errstate(all="ignore"):  # a sum is quicker, but may overflow
            return bool(np.isfinite(np.sum(cells := np.asarray(value))) or np.isfinite(cells).all())
    with jax.ensure_compile_time_eval():  # on the device, to spare a copy to the host
        return bool(jnp.isfinite(value).all())


def floats(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        value = jnp.asarray(value)
    masked = np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: its parts must have one shape") from error
    if value.dtype.kind == "O":  # None, or the missing value of pandas
        cells = [np.nan if c is None or type(c).__name__ == "NAType" else c for c in value.flat]
        value = np.array(cells).reshape(value.shape)
    if value.dtype.kind == "O":
        try:
            value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from None
    if value.dtype.kind not in "fiub" and value.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    if value.size == 0:
        raise ValueError(f"{name} is empty: its shape is {value.shape}")
    single = (value.dtype.kind in "fV" and value.dtype.itemsize <= 4) or not capacity().double
    dtype = np.float32 if single else jax.dtypes.canonicalize_dtype(np.float64)
    value = value if value.dtype == dtype else value.astype(dtype)
    return value if masked is None else np.where(masked, np.nan, value)


def in_precision(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """`tree` with all its floating-point leaves in `dtype`."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if jnp.result_type(x).kind == "f" else x, tree
    )


def own_copy(value: object, name: str, *, missing: bool = True) -> Array:
    """For arrays that an object keeps, so that later edits by the caller do not reach it."""
    value = real_array(value, name, missing=missing)
    return value.copy() if isinstance(value, np.ndarray) else value


def matrix(value: object, name: str, axes: str = "(rows, channels)") -> Array:
    value = real_array(value, name)
    if value.ndim != 2:
        raise ValueError(f"{name} must be {axes}, but its shape is {value.shape}")
    return value


def expect_shape(value: Array | np.ndarray, name: str, shape: tuple[int, ...], axes: str) -> None:
    if value.shape != shape:
        raise ValueError(f"{name} must be {axes} = {shape}, but its shape is {value.shape}")


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that shapes the program."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so under jit it must be static")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def counts(value: Any, name: str, least: int = 1) -> int | tuple[int, ...]:
    """One whole number or several."""
    if np.ndim(value) == 0:
        return count(value, name, least)
    return tuple(count(item, name, least) for item in value)


def per_analyte(value: int | tuple[int, ...], name: str, analytes: int) -> tuple[int, ...]:
    if isinstance(value, int):
        return (value,) * analytes
    if len(value) != analytes:
        raise ValueError(f"{name} has {len(value)} entries for {analytes} analytes")
    return value


def indices(value: Any, name: str) -> tuple[int, ...] | None:
    """One index or several, in the order given."""
    if value is None:
        return None
    chosen = tuple(count(i, name, 0) for i in (value if np.ndim(value) else [value]))
    if not chosen or len(set(chosen)) != len(chosen):
        raise ValueError(f"{name} must list at least one index and none twice, not {list(chosen)}")
    return chosen


def multiway(X: Array, method: str) -> None:
    if X.ndim < 3:
        raise ValueError(
            f"{method} needs a matrix or a cube for each sample, but X has shape {X.shape}; "
            "for spectra use MCR or UPLS"
        )


def signal_axis(axis: int, X: Array, step: str, least: int = 1) -> None:
    if not 0 < abs(axis) < X.ndim:
        raise ValueError(f"{step} axis {axis} is no signal axis of shape {X.shape}")
    if X.shape[axis] < least:
        raise ValueError(f"{step} needs {least} points along axis {axis}, not {X.shape[axis]}")


def independent(Y: Array, method: str) -> None:
    """Analytes that always come in one ratio cannot be told apart."""
    if not is_traced(Y):
        references = np.nan_to_num(Y)
        if np.linalg.matrix_rank(references / np.abs(references).max(axis=0)) < Y.shape[1]:
            raise ValueError(f"{method} needs standards in which the analytes vary independently")


def keys(key: Key, number: int) -> Array:
    """Independent random keys from a key or a seed."""
    is_seed = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    return jax.random.split(jax.random.key(key) if is_seed else key, number)


def resampling(refits: int, key: Key, confidence: Any) -> tuple[Array | None, Any]:
    """A key for each refit of a bootstrap, if one is asked for, and the confidence."""
    if confidence is not None and not is_traced(confidence) and not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
    if not count(refits, "bootstrap", 0):
        return None, confidence
    drawn = jax.random.key_data(keys(key, count(refits, "bootstrap", 20)))
    return drawn, 0.95 if confidence is None else confidence


def stopping(tol: Array | float | None, max_iter: Array | int) -> None:
    if tol is not None and not is_traced(tol) and not tol >= 0:
        raise ValueError(f"tol must be zero or positive, not {tol}")
    if not is_traced(max_iter):
        count(max_iter, "max_iter")


def cell_weights(value: object, data: Array) -> Array:
    """A weight may be NaN where its cell of the `data` is, as 1 / data gives it."""
    (weights, gaps), shape = inspected(value, "weights"), data.shape
    fits = weights.ndim == len(shape) and all(
        w in (1, s) for w, s in zip(weights.shape, shape, strict=True)
    )
    if not fits:
        raise ValueError(
            f"weights must have the data's shape {shape}, or 1 along an axis that they do not "
            f"vary on, but their shape is {weights.shape}"
        )
    if gaps is not False:
        xp: Any = jnp if is_traced(weights) else np
        if gaps and not is_traced(held := constant(data)):
            if (spoiled := np.argwhere(np.isnan(constant(weights)) & ~np.isnan(held))).size:
                cell = tuple(spoiled[0].tolist())
                raise ValueError(f"weights holds NaN at index {cell}, where the data have a value")
        weights = xp.where(xp.isnan(weights), 0, weights)
    if not is_traced(weights) and (np.min(weights) < 0 or np.max(weights) == 0):
        raise ValueError("weights must be zero or positive, and not all zero")
    return weights


def raise_faults(faults: Mapping[str, Array | bool]) -> None:
    """Raise the first message whose condition holds. Under `jit` a status reports it instead."""
    for message, fault in faults.items():
        if not is_traced(fault) and fault:
            raise ValueError(message)
