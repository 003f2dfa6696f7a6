"""How one computation runs over many samples, and how it picks a path from the data."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

_ACCELERATOR_CHUNK = 256


def chunk_size() -> int:
    """Under `vmap` each sample waits for the slowest, which pays only on a wide device."""
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK


def map_samples(function: Callable[..., T], *samples: Any) -> T:
    """Apply `function` along the first axis of `samples`, a chunk at a time."""
    count = jax.tree.leaves(samples)[0].shape[0]
    size = min(chunk_size(), count)
    if size <= 1:
        return lax.map(lambda sample: function(*sample), samples)
    # Repeating the last sample spares a second compilation for a short last chunk.
    index = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    out = lax.map(lambda i: jax.vmap(function)(*jax.tree.map(lambda x: x[i], samples)), index)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], out)


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`any`, taken across `vmap` too, so that a `cond` on it runs one branch and not both."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def either(condition: Any, if_true: T, if_false: Any) -> T:
    """`where` over two trees. A condition for each sample holds along their first axis."""

    def chosen(first: Array, second: Any) -> Array:
        spare = jnp.ndim(first) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * spare), first, second)

    return jax.tree.map(chosen, if_true, if_false)


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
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
