"""Using every CPU core for samples that are solved one after another."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jaxchem_kernels import batching

T = TypeVar("T")

_LEAST_SHARE = 16


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def across_cores(function: Callable[[Any], T], samples: Any) -> T:
    """`function(samples)`, with the samples shared among threads on a CPU.

    XLA runs a loop over samples on one core. Shares have one size, so that they compile once.
    """
    count = len(jax.tree.leaves(samples)[0])
    shares = min(_cores(), count // _LEAST_SHARE)
    if batching.chunk_size() > 1 or shares < 2:
        return function(samples)
    size = -(-count // shares)
    firsts = [min(first, count - size) for first in range(0, count, size)]

    def share(first: int) -> Any:
        own = jax.tree.map(lambda x: np.asarray(x)[first : first + size], samples)
        return jax.tree.map(np.asarray, function(own))

    def join(*parts: Any) -> Array:
        overlap = size * len(parts) - count
        return jax.device_put(np.concatenate([*parts[:-1], parts[-1][overlap:]]))

    with ThreadPoolExecutor(len(firsts)) as pool:
        return jax.tree.map(join, *pool.map(share, firsts))
