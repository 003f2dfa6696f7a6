"""How one computation runs over many samples, and how it picks a path from the data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

T = TypeVar("T")

_MOST_SAMPLES = 2**16  # fill any device
# A CPU's batch must make up for the call of each operation, and stay in the caches. In bytes.
_CPU_SAMPLES, _CPU_MEMORY = 32, 2**25
_CPU_UNEVEN = 8  # samples whose fits differ much in length, since all wait for the slowest
_MEMORY_SHARE = 4  # a batch gets a quarter of an accelerator; data and results need the rest
_UNKNOWN_MEMORY = 2**32  # for a device that does not tell
_LIVE_ARRAYS = 16  # how many arrays like its data a solver is taken to hold at once
_BLOCK = 5  # steps that an accelerator takes before the host looks; more are wasted at the end


class Capacity(NamedTuple):
    """What a batch may take."""

    cpu: bool = False
    samples: int = _MOST_SAMPLES
    memory: int = _UNKNOWN_MEMORY // _MEMORY_SHARE  # in bytes
    double: bool = True  # whether the device has float64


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
        return Capacity(cpu=True, samples=_CPU_SAMPLES, memory=_CPU_MEMORY)
    memory = (device().memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Capacity(memory=memory // _MEMORY_SHARE, double=device().platform != "tpu")


def on_cpu() -> bool:
    return capacity().cpu


def size_of(tree: PyTree) -> int:
    """The bytes of its arrays."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))


def batch_size(bytes_a_sample: int) -> int:
    """How many samples to solve at once, if each has that much data: a power of two."""
    free = capacity()
    most = min(free.samples, free.memory // max(_LIVE_ARRAYS * bytes_a_sample, 1))
    return 2 ** max(most.bit_length() - 1, 0)


def sharing(size: int) -> Any:
    """A scope for tracing a batch of `size`, so that batches inside it do not multiply it."""
    free = capacity()
    return within(free._replace(samples=max(free.samples // size, 1), memory=free.memory // size))


def map_samples(
    function: Callable[..., T], *samples: PyTree, used: Array | None = None, shared: int = 0
) -> T:
    """As `map_batches`, but a CPU takes one sample at a time.

    This is for fits of very different lengths. In a batch each waits for the slowest, which then
    pays only on a wide device.
    """
    if on_cpu():
        return _in_batches(function, 1, samples, used)
    return map_batches(function, *samples, shared=shared)


def in_turn(function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """Under `vmap` a CPU takes one fit at a time, as for `map_samples`. It has no derivative."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def map_batches(
    function: Callable[..., T],
    *samples: PyTree,
    used: Array | None = None,
    shared: int = 0,
    uneven: bool = False,
) -> T:
    """Apply `function` along the first axis of `samples`, to as many at once as fit in memory.

    A sample may be just a start or an index, and then `shared` is the bytes of the data that its
    fit works on. If only the first `used` are wanted, a CPU may leave zeros for the rest, and the
    result has no derivative. It takes fewer at once if the fits are `uneven` in length.
    """
    count = len(jax.tree.leaves(samples)[0])
    size = batch_size(shared + size_of(samples) // count)
    batches = -(-count // (min(size, _CPU_UNEVEN) if uneven and on_cpu() else size))
    return _in_batches(function, -(-count // batches), samples, used if on_cpu() else None)


def _in_batches(function: Callable[..., T], size: int, samples: PyTree, used: Array | None) -> T:
    count = len(jax.tree.leaves(samples)[0])

    @jax.jit
    def batch(first: Array) -> T:
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), samples)
        if size == 1:
            results = function(*jax.tree.map(lambda x: x[0], part))
            return jax.tree.map(lambda x: jnp.asarray(x)[None], results)
        with sharing(size):
            return jax.vmap(function)(*part)

    def start(index: Array) -> Array:
        """The last batch overlaps the one before, which spares it a compilation of its own."""
        return jnp.minimum(index * size, count - size)

    def joined(x: Array) -> Array:
        if count % size == 0:
            return x.reshape(count, *x.shape[2:])
        before = x[:-1].reshape((len(x) - 1) * size, *x.shape[2:])
        return jnp.concatenate([before, x[-1, len(x) * size - count :]])

    def add(index: Array, results: T) -> T:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start(index), axis=0)
        return jax.tree.map(put, results, batch(start(index)))

    if count == size:
        return batch(jnp.uint32(0))
    if used is None:
        indices = jnp.arange(-(-count // size), dtype=jnp.uint32)
        return jax.tree.map(joined, lax.map(batch, start(indices)))
    shapes = batch.eval_shape(jnp.uint32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.uint32(0), (used.astype(jnp.uint32) + size - 1) // size, add, blank)


def in_blocks(going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` for cheap steps, which leave a state that has ended as it is.

    An accelerator waits for the host at each test, so it takes several steps between two.
    """

    def block(state: T) -> T:
        return lax.fori_loop(0, _BLOCK, lambda _, old: step(old), state)

    return lax.while_loop(going, step if on_cpu() else block, state)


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


def only_where(wanted: Array, function: Callable[..., T], arguments: PyTree, otherwise: T) -> T:
    """`function(*arguments)` if that is `wanted`, for long work on a sample's own large arrays.

    A CPU takes the samples of a batch in turn, and skips the others. It has no derivative.
    """

    def one(inputs: tuple[Array, PyTree, T]) -> T:
        wanted, arguments, otherwise = inputs
        if on_cpu():
            return lax.cond(wanted, lambda: function(*arguments), lambda: otherwise)
        return either(wanted, function(*arguments), otherwise)

    each = partial(in_turn(one), (wanted, arguments, otherwise))
    return lax.cond(anywhere(wanted), each, lambda: otherwise)


def best_of(candidates: T, merits: Array) -> T:
    """The row of each array that has the highest merit."""
    best = lax.argmax(merits, 0, jnp.uint32)
    return jax.tree.map(
        lambda rows: lax.dynamic_index_in_dim(rows, best, keepdims=False), candidates
    )


def branch(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, which traces only one side where the condition is known."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def _padded_like(tree: T, trees: Sequence[PyTree]) -> T:
    """With zeros at the end of each axis, up to the longest in any of the `trees`."""

    def padded(array: Array, *others: Array) -> Array:
        sides = zip(array.shape, *(other.shape for other in others), strict=True)
        widths = [(0, max(side) - side[0], 0) for side in sides]
        return (
            lax.pad(array, jnp.zeros((), array.dtype), widths) if any(map(any, widths)) else array
        )

    return jax.tree.map(padded, tree, *trees)


def padded_stack(trees: Sequence[T]) -> T:
    """Trees of unequal arrays as one, padded with zeros, so that one program serves them all."""
    padded = (_padded_like(tree, trees) for tree in trees)
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *padded)


def padded_switch(index: Array | int, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch` for branches whose arrays are unequal. They are padded with zeros."""
    if len(branches) == 1:
        return branches[0]()
    jitted = [jax.jit(each) for each in branches]
    shapes = [each.eval_shape() for each in jitted]
    return lax.switch(index, [lambda each=each: _padded_like(each(), shapes) for each in jitted])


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
