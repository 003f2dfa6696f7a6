"""Sharing independent samples or replicates among CPU cores, devices and hosts."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxchem_kernels import batching
from jaxchem_kernels.compiling import compiled
from jaxtyping import PyTree

from .settings import inheriting
from .validation import is_tracing

T = TypeVar("T")

# The most samples in a CPU's chunk, of arrays and of spectra, and its bytes. It must make up for
# the call, and be small enough to copy when it is padded.
_MOST_ARRAYS, _MOST_SPECTRA, _CHUNK_BYTES = 64, 1024, 2**23
_LEAST_SHARE = 2  # samples that are worth a thread
# In StableHLO, a call to LAPACK and the axes that its first argument has before those of a matrix.
_LAPACK_BATCH = re.compile(r"custom_call @lapack_.* : \(tensor<([\dx]+)x\d+x\d+x[a-z]")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    """Kept, since the allocator holds on to memory for every thread that it has seen."""
    return ThreadPoolExecutor(_cores())


def _devices() -> list[jax.Device]:
    """All of the default device's kind, on every host."""
    return jax.devices(batching.device().platform)


def workers() -> int:
    """How many chunks `numbered` has under way at once."""
    return _cores() if len(_devices()) == 1 and batching.on_cpu() else len(_devices())


def shared_out(function: Callable[..., T], shared: PyTree, samples: PyTree, *, threads: bool) -> T:
    """`function(shared, samples)` on the devices that hold the samples, or else `in_chunks`."""
    if is_tracing(shared, samples):
        return _across_mesh(function, shared, samples)
    if (sharding := sample_sharding(jax.tree.leaves(samples)[0])) is not None:
        return across_devices(function, shared, samples, sharding)
    return in_chunks(partial(function, shared), samples, threads)


def _across_mesh(function: Callable[[PyTree, PyTree], T], shared: PyTree, samples: PyTree) -> T:
    """A trace does not show how automatic axes split the samples, so all that can do."""
    mesh, count = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(samples)[0])
    axes: tuple[str, ...] = ()
    for axis in mesh.auto_axes:
        if count % mesh.shape[axis] == 0:
            axes, count = (*axes, axis), count // mesh.shape[axis]
    if not axes:
        return function(shared, samples)
    return _mapped(function, NamedSharding(mesh, PartitionSpec(axes)))(shared, samples)


def in_chunks(function: Callable[[PyTree, np.int32], T], samples: PyTree, threads: bool) -> T:
    """`function(chunk, used)` for padded chunks of one size, so that few sizes compile.

    A CPU has one size for any number of samples, and its chunks may go to `threads`. An accelerator
    takes a power of two: what fits in its memory, or the first that holds all the samples.
    """
    first, cpu = jax.tree.leaves(samples)[0], batching.on_cpu()
    count, bytes_a_sample = len(first), first.nbytes // len(first)
    if cpu:
        most = _MOST_ARRAYS if first.ndim > 2 else _MOST_SPECTRA
        size = 2 ** max(min(most, _CHUNK_BYTES // bytes_a_sample).bit_length() - 1, 0)
        samples = jax.tree.map(np.asarray, samples)
    else:
        size = min(batching.batch_size(bytes_a_sample), 2 ** (count - 1).bit_length())
    workers = max(min(_cores(), count // _LEAST_SHARE), 1) if threads and cpu else 1
    share = -(-count // workers)  # equal shares end together, and pad only their last chunks
    shares = [range(count)[start : start + share] for start in range(0, count, share)]
    pieces = [rows[start : start + size] for rows in shares for start in range(0, len(rows), size)]

    def chunk(piece: range) -> Any:
        start, used = piece.start, len(piece)
        rows: Any = slice(start, start + size)  # a CPU skips batches beyond the ones in use
        if start + size > count:
            rows = start + np.minimum(np.arange(size), used - 1)
        results = function(rows_of(samples, rows), np.int32(used))
        return results if used == size and not cpu else rows_of(results, slice(used))

    parts = _pool().map(inheriting(chunk), pieces) if workers > 1 else map(chunk, pieces)
    return jax.device_put(jax.tree.map(lambda *rows: _arrays().concatenate(rows), *parts))


def _arrays() -> ModuleType:
    """NumPy needs no compiler, but would make an accelerator wait and copy its results."""
    return np if batching.on_cpu() else jnp


def rows_of(tree: T, rows: slice | np.ndarray) -> T:
    return jax.tree.map(lambda x: (np.asarray(x) if batching.on_cpu() else x)[rows], tree)


def replaced(tree: T, rows: np.ndarray, values: T) -> T:
    """`tree` with these `values` in those `rows`."""
    source = np.arange(count := len(jax.tree.leaves(tree)[0]))
    source[rows] = count + np.arange(len(rows))
    both = jax.tree.map(lambda *parts: _arrays().concatenate(parts), tree, values)
    return jax.device_put(rows_of(both, source))


def sample_sharding(X: object) -> NamedSharding | None:
    """How the first axis of `X` is split among devices, if it is."""
    sharding = None if isinstance(X, jax.core.Tracer) else getattr(X, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def across_devices(
    function: Callable[[PyTree, PyTree], T],
    shared: PyTree,
    samples: PyTree,
    sharding: NamedSharding,
) -> T:
    """`function(shared, samples)`, with each device working on its own samples alone."""

    def placed(x: Array) -> Array:
        if sample_sharding(x) is not None:
            return jax.device_put(x, sharding)
        return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

    return _mapped(function, sharding)(jax.device_get(shared), jax.tree.map(placed, samples))


@lru_cache(maxsize=64)
def _mapped(
    function: Callable[[PyTree, PyTree], T], sharding: NamedSharding
) -> Callable[[PyTree, PyTree], T]:
    specs: Any = {"in_specs": (PartitionSpec(), sharding.spec), "out_specs": sharding.spec}
    return compiled()(jax.shard_map(function, mesh=sharding.mesh, check_vma=False, **specs))


def numbered(
    functions: Sequence[Any], shared: PyTree, start: int, stop: int, size: int
) -> Iterator[list[Any]]:
    """Each `function(shared, numbers)`, from `start` to `stop`, in order, on every host.

    A worker takes `size` at once. The last chunk is padded, so that it does not recompile. On a CPU
    the functions are tasks of their own, so that they also compile side by side.
    """
    devices = len(_devices())
    sharding = NamedSharding(Mesh(_devices(), "samples"), PartitionSpec("samples"))

    def chunk(function: Any, first: int) -> Any:
        numbers = np.minimum(np.arange(first, first + size * devices), stop - 1).astype(np.int32)
        if devices == 1:
            results = function(shared, numbers)
        else:
            results = gathered(across_devices(function, shared, numbers, sharding))
        return jax.tree.map(lambda x: np.asarray(x)[: stop - first], results)

    firsts = range(start, stop, size * devices)
    example = shared, np.zeros(size, np.int32)
    if devices > 1 or workers() == 1 or any(can_deadlock(each, *example) for each in functions):
        yield from ([chunk(function, first) for function in functions] for first in firsts)
        return
    import scipy.linalg  # noqa: F401  (its BLAS is the one that JAX uses, and must be loaded)
    from threadpoolctl import threadpool_limits

    # Idle BLAS threads spin, on the cores that the other replicates need.
    with threadpool_limits(1), ThreadPoolExecutor(workers()) as pool:
        waiting: deque[Any] = deque()
        for first in firsts:
            waiting.append([pool.submit(inheriting(chunk), each, first) for each in functions])
            if len(waiting) > workers():
                yield [task.result() for task in waiting.popleft()]
        yield from ([task.result() for task in tasks] for tasks in waiting)


def can_deadlock(function: Any, *arguments: PyTree) -> bool:
    """Whether a jitted function hands LAPACK a batch; see `jaxchem_kernels.algebra.spectral`.

    Ours never do, but a user's simulator may. The call that follows reuses this lowering.
    """
    batches = _LAPACK_BATCH.findall(function.lower(*arguments).as_text())
    return any(set(batch.split("x")) != {"1"} for batch in batches)


def gathered(tree: T) -> T:
    if jax.process_count() == 1:
        return tree
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def on_host(x: Array) -> np.ndarray:
    return np.asarray(x if getattr(x, "is_fully_addressable", True) else gathered(x))


def require_agreement(counts: list[int], message: str) -> None:
    """Hosts that began from different places would wait for each other for ever."""
    if jax.process_count() > 1 and np.ptp(gathered(np.array([sum(counts)]))):
        raise ValueError(message)
