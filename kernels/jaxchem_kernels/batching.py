"""How one computation runs over many samples, and how it picks a path from the data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

T = TypeVar("T")

_MOST_SAMPLES = 256  # more would fill a wide device better, but all wait for the slowest
_CPU_MEMORY = 2**24  # bytes; a larger batch leaves the caches, and each core has its own batch
_MEMORY_SHARE = 4  # a batch gets a quarter of an accelerator; data and results need the rest
_UNKNOWN_MEMORY = 2**32  # for a device that does not tell
_LIVE_ARRAYS = 16  # how many arrays like its largest a solver is taken to hold at once


class Capacity(NamedTuple):
    """What a batch may take."""

    cpu: bool = False
    samples: int = _MOST_SAMPLES
    memory: int = _UNKNOWN_MEMORY // _MEMORY_SHARE  # in bytes


# `with within(Capacity(...))` overrides the device's own. It is part of the key of `jit`'s caches.
within = jax.make_user_context(None)


def device() -> jax.Device:
    """The device that programs are shaped for: `jax.default_device`, if one is set."""
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def capacity() -> Capacity:
    """The device's capacity, or one sample's share of it inside a batch."""
    if within.value is not None:
        return within.value
    if device().platform == "cpu":
        return Capacity(cpu=True, memory=_CPU_MEMORY)
    memory = (device().memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Capacity(memory=memory // _MEMORY_SHARE)


def on_cpu() -> bool:
    return capacity().cpu


def batch_size(bytes_a_sample: int) -> int:
    """How many samples to take at once, if each needs that much working memory; at least one."""
    free = capacity()
    return max(min(free.samples, free.memory // max(bytes_a_sample, 1)), 1)


def sharing(size: int) -> Any:
    """A scope for tracing a batch of `size`, so that batches inside it do not multiply it."""
    free = capacity()
    return within(free._replace(samples=max(free.samples // size, 1), memory=free.memory // size))


def map_samples(function: Callable[..., T], *samples: PyTree, used: Array | None = None) -> T:
    """Apply `function` along the first axis of `samples`, a batch at a time.

    Under `vmap` each sample waits for the slowest, which pays only on a wide device. If only the
    first `used` are wanted, a CPU leaves zeros for the rest, and the result has no derivative.
    """
    count = jax.tree.leaves(samples)[0].shape[0]
    most = 1 if on_cpu() else min(capacity().samples, count)
    if most <= 1 and used is not None:
        return _map_first(jax.jit(function), samples, used)
    if most <= 1:
        return lax.map(lambda sample: function(*sample), samples)
    # A sample may be just an index or a key, so its size is read from what is done with it.
    with sharing(most):
        first = jax.tree.map(lambda x: x[0], samples)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*first)

    def one(*sample: PyTree) -> T:
        outputs = jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(sample))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return map_batches(one, _LIVE_ARRAYS * _largest_array(traced.jaxpr), *samples)


def _map_first(function: Any, samples: PyTree, used: Array) -> PyTree:
    def sample(index: Array) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False), samples)

    def one(index: Array, results: Any) -> Any:
        result = function(*sample(index))
        return jax.tree.map(
            lambda all, one: lax.dynamic_update_index_in_dim(all, one, index, 0), results, result
        )

    count, shapes = len(jax.tree.leaves(samples)[0]), function.eval_shape(*sample(jnp.uint32(0)))
    return lax.fori_loop(
        jnp.uint32(0),
        used.astype(jnp.uint32),
        one,
        jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes),
    )


def map_batches(function: Callable[..., T], bytes_a_sample: int, *samples: PyTree) -> T:
    """As `map_samples`, but a CPU takes batches too: for steps that all samples share."""
    count = jax.tree.leaves(samples)[0].shape[0]
    batches = -(-count // batch_size(bytes_a_sample))
    size = -(-count // batches)

    def batch(first: Array) -> T:
        with sharing(size):
            part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), samples)
            return jax.vmap(function)(*part)

    def joined(x: Array) -> Array:
        before = x[:-1].reshape((batches - 1) * size, *x.shape[2:])
        return jnp.concatenate([before, x[-1, batches * size - count :]])

    # The last batch overlaps the one before, which spares it a compilation of its own.
    firsts = jnp.minimum(jnp.arange(batches) * size, count - size)
    return jax.tree.map(joined, lax.map(batch, firsts))


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a program and of the programs inside it."""
    pending, seen = [jaxpr], {jaxpr}
    while pending:
        for step in pending.pop().eqns:
            yield step
            inner = (getattr(nested, "jaxpr", nested) for nested in jax.tree.leaves(step.params))
            new = {nested for nested in inner if hasattr(nested, "eqns")} - seen
            seen |= new
            pending += new


def _largest_array(jaxpr: Any) -> int:
    """In bytes, among the arguments and all that is computed."""
    values = [*jaxpr.invars, *(value for step in operations(jaxpr) for value in step.outvars)]
    return max(v.aval.size * v.aval.dtype.itemsize for v in values if hasattr(v.aval, "dtype"))


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`any`, taken across `vmap` too, so that a `cond` on it runs one branch and not both."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def either(condition: ArrayLike, if_true: T, if_false: T | float) -> T:
    """`where` over two trees. A condition for each sample holds along their first axis."""

    def chosen(first: Array, second: Array | float) -> Array:
        if not jnp.ndim(condition) and jax.typeof(first) == jax.typeof(second):
            return lax.select(condition, first, second)  # the same in a third of the operations
        spare = jnp.ndim(first) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * spare), first, second)

    return jax.tree.map(chosen, if_true, if_false)


def branch(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, which traces only one side where the condition is known."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def with_missing(
    function: Callable[[Array, Array | None], T], data: Array, missing: bool | None
) -> T:
    """Call `function(data, weights)` with NaN cells as zeros of weight zero.

    Complete data get `weights=None`, the faster path. `missing=None` means that the data are
    traced, so both paths are compiled and one is chosen at run time.
    """

    def masked() -> T:
        seen = ~jnp.isnan(data)
        return function(jnp.where(seen, data, 0), seen.astype(data.dtype))

    gaps = anywhere(jnp.isnan(data)) if missing is None else bool(missing)
    return branch(gaps, masked, lambda: function(data, None))
