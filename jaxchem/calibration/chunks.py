"""Predicting more samples than fit in memory."""

import math
import mmap
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..core import validation
from ..core.method import Prediction

_CELLS = 2**22  # in a chunk, by default
_MOST_SAMPLES = 4096


def is_bulk(X: object) -> bool:
    return isinstance(X, np.memmap | Iterator)


def in_chunks(
    predict: Callable[..., Prediction],
    X: Any,
    shape: tuple[int, ...],
    size: int | None,
    **facts: Any,
) -> Prediction:
    """`shape` is a sample's. Each of the `facts` is None, or has an entry for each sample."""
    if size is None:
        size = min(max(_CELLS // math.prod(shape), 1), _MOST_SAMPLES)
    size = validation.count(size, "chunk")
    facts = {name: value for name, value in facts.items() if value is not None}
    shared = {"ph": facts.pop("ph")} if "ph" in facts and np.ndim(facts["ph"][0]) == 0 else {}
    if not isinstance(X, Iterator):
        _require_facts(facts, len(X), exact=True)
        size = max(min(size, len(X)), 1)
    parts, done = [], 0
    for block in _blocks(X if isinstance(X, Iterator) else _slices(X, size), len(shape), size):
        _require_facts(facts, done + len(block), exact=False)
        # Repeating the last sample spares a compilation for a short last chunk.
        index = np.minimum(np.arange(size), len(block) - 1)
        pieces = {name: np.asarray(v[done : done + len(block)])[index] for name, v in facts.items()}
        full = block if len(block) == size else block[index]
        if (infinite := np.isinf(full).reshape(size, -1).any(axis=1)).any():
            full[infinite] = np.nan  # a status, where an error would lose the work done
        prediction = predict(full, **pieces, **shared)
        prediction = prediction._replace(interferent_profiles=None, interferent_core=None)
        parts.append(
            jax.tree.map(itemgetter(slice(len(block))), jax.tree.map(np.array, prediction))
        )
        done += len(block)
    if not parts:
        raise ValueError("X is empty: it gave no sample")
    _require_facts(facts, done, exact=True)
    return jax.tree.map(lambda *pieces: jax.device_put(np.concatenate(pieces)), *parts)


def _require_facts(facts: dict[str, Any], samples: int, *, exact: bool) -> None:
    for name, values in facts.items():
        if len(values) < samples or (exact and len(values) > samples):
            more = "" if exact else " or more"
            raise ValueError(f"{name} has {len(values)} entries for {samples}{more} samples")


def _slices(X: Any, size: int) -> Iterator[Any]:
    mapped = _file_behind(X) if isinstance(X, np.memmap) and X.mode == "r" else None
    for first in range(0, len(X), size):
        yield X[first : first + size]
        # Pages that were read would count as this process's memory until the system needs them.
        if mapped is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapped.madvise(mmap.MADV_DONTNEED)


def _file_behind(array: object) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def _blocks(items: Iterator[ArrayLike], axes: int, size: int) -> Iterator[np.ndarray]:
    """Copies of `size` samples, and then the rest. A source may reuse its buffer."""
    block, filled, first = np.empty(0), 0, None
    for number, item in enumerate(items):
        item = np.asarray(validation.floats(item, "X"))
        item = item[None] if item.ndim == axes else item
        first = first or (item.shape[1:], item.dtype)
        if item.ndim != axes + 1 or item.shape[1:] != first[0]:
            raise ValueError(
                f"item {number} of X has shape {item.shape}: each must be a sample with {axes} "
                "axes or a block of such, and all samples of one shape"
            )
        while len(item):
            block = block if filled else np.empty((size, *first[0]), first[1])
            taken = min(size - filled, len(item))
            block[filled : filled + taken], item = item[:taken], item[taken:]
            filled = (filled + taken) % size
            if not filled:
                yield block
    if filled:
        yield block[:filled]
