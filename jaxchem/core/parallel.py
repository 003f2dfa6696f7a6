"""Sharing independent samples or replicates among CPU cores, devices and hosts."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxchem_kernels import batching
from jaxchem_kernels.compiling import compiled

from .settings import inheriting
from .validation import is_tracing

T = TypeVar("T")

_LEAST_SHARE = 16  # samples
_MOST_SHARE = 2**23  # bytes; the copies that a solver makes of its share are then small
_ALIGNMENT = 64  # bytes; a CPU takes an array that starts on a multiple without a copy
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    """Kept, since the allocator holds on to memory for every thread that it has seen."""
    return ThreadPoolExecutor(_cores())


def _devices() -> list[Any]:
    """All of the default device's kind, on every host."""
    return jax.devices(batching.device().platform)


def workers() -> int:
    """How many chunks `numbered` has under way at once."""
    return _cores() if len(_devices()) == 1 and batching.on_cpu() else len(_devices())


def shared_out(function: Callable[[Any, Any], T], shared: Any, samples: Any, *, threads: bool) -> T:
    """`function(shared, samples)` on the devices that hold the samples, or on a CPU's `threads`."""
    if is_tracing(shared, samples):
        return _across_mesh(function, shared, samples)
    if (sharding := sample_sharding(jax.tree.leaves(samples)[0])) is not None:
        return across_devices(function, shared, samples, sharding)
    return (
        across_cores(partial(function, shared), samples) if threads else function(shared, samples)
    )


def _across_mesh(function: Callable[[Any, Any], T], shared: Any, samples: Any) -> T:
    """A trace does not show how automatic axes split the samples, so all that can do."""
    mesh, count = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(samples)[0])
    axes: tuple[str, ...] = ()
    for axis in mesh.auto_axes:
        if count % mesh.shape[axis] == 0:
            axes, count = (*axes, axis), count // mesh.shape[axis]
    if not axes:
        return function(shared, samples)
    return _mapped(function, NamedSharding(mesh, PartitionSpec(axes)))(shared, samples)


def across_cores(function: Callable[[Any], T], samples: Any) -> T:
    """`function(samples)`, with the samples shared among threads on a CPU.

    XLA runs a loop over samples on one core. Shares have one size, so that they compile once.
    """
    count = len(jax.tree.leaves(samples)[0])
    shares = min(_cores(), count // _LEAST_SHARE)
    if not batching.on_cpu() or shares < 2:
        return function(samples)
    samples = jax.tree.map(np.asarray, samples)
    bytes_a_sample = jax.tree.leaves(samples)[0][:1].nbytes
    each = count // shares
    rounds = min(-(-each * bytes_a_sample // _MOST_SHARE), each // _LEAST_SHARE)
    firsts, size = _shares(count, shares * rounds, bytes_a_sample)

    def share(first: int, following: int) -> Any:
        # Put once: each compiled call would make its own copy of what is not aligned.
        part = jax.device_put(jax.tree.map(lambda x: x[first : first + size], samples))
        return jax.tree.map(lambda x: np.asarray(x)[: following - first], function(part))

    found = _pool().map(inheriting(share), firsts, [*firsts[1:], count])
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *found)


def _shares(count: int, shares: int, bytes_a_sample: int) -> tuple[list[int], int]:
    """Where each share starts, and their size. They overlap, so as to start on aligned samples."""
    stride, step = -(-count // shares), _ALIGNMENT // math.gcd(_ALIGNMENT, bytes_a_sample)
    step = step if stride >= 8 * step else 1  # else the overlap would cost more than a copy
    stride += -stride % step
    size = stride + (count - stride) % step
    return [*range(0, count - size, stride), count - size], size


def sample_sharding(X: Any) -> NamedSharding | None:
    """How the first axis of `X` is split among devices, if it is."""
    sharding = None if isinstance(X, jax.core.Tracer) else getattr(X, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def across_devices(
    function: Callable[[Any, Any], T], shared: Any, samples: Any, sharding: NamedSharding
) -> T:
    """`function(shared, samples)`, with each device working on its own samples alone."""

    def placed(x: Any) -> Array:
        if sample_sharding(x) is not None:
            return jax.device_put(x, sharding)
        return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

    return _mapped(function, sharding)(jax.device_get(shared), jax.tree.map(placed, samples))


@lru_cache(maxsize=64)
def _mapped(function: Any, sharding: NamedSharding) -> Any:
    specs: Any = {"in_specs": (PartitionSpec(), sharding.spec), "out_specs": sharding.spec}
    return compiled()(jax.shard_map(function, mesh=sharding.mesh, check_vma=False, **specs))


def numbered(function: Any, shared: Any, start: int, stop: int, size: int) -> Iterator[Any]:
    """`function(shared, numbers)` for the numbers from `start` to `stop`, in order, on every host.

    A worker takes `size` at once. The last chunk is padded, so that it does not recompile.
    """
    devices = len(_devices())
    sharding = NamedSharding(Mesh(_devices(), "samples"), PartitionSpec("samples"))

    def chunk(first: int) -> Any:
        numbers = np.minimum(np.arange(first, first + size * devices), stop - 1).astype(np.int32)
        if devices == 1:
            found = function(shared, numbers)
        else:
            found = gathered(across_devices(function, shared, numbers, sharding))
        return jax.tree.map(lambda x: np.asarray(x)[: stop - first], found)

    firsts = range(start, stop, size * devices)
    numbers = np.zeros(size, np.int32)
    if devices > 1 or workers() == 1 or _can_deadlock(function.trace(shared, numbers).jaxpr.jaxpr):
        yield from map(chunk, firsts)
        return
    import scipy.linalg  # noqa: F401  (its BLAS is the one that JAX uses, and must be loaded)
    from threadpoolctl import threadpool_limits

    # Idle BLAS threads spin, on the cores that the other replicates need.
    with threadpool_limits(1), ThreadPoolExecutor(workers()) as pool:
        waiting: deque[Any] = deque()
        for first in firsts:
            waiting.append(pool.submit(inheriting(chunk), first))
            if len(waiting) > workers():
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _can_deadlock(jaxpr: Any) -> bool:
    """Whether it decomposes a batch of matrices; see `jaxchem_kernels.algebra.spectral`."""
    return any(
        step.primitive.name in _LAPACK and math.prod(step.invars[0].aval.shape[:-2]) > 1
        for step in batching.operations(jaxpr)
    )


def gathered(tree: T) -> T:
    if jax.process_count() == 1:
        return tree
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def require_agreement(counts: list[int], message: str) -> None:
    """Hosts that began from different places would wait for each other for ever."""
    if jax.process_count() > 1 and np.ptp(gathered(np.array([sum(counts)]))):
        raise ValueError(message)
