import jax, os, jax.numpy as jnp
from jax import lax
from ..batching import anywhere, either

def in_batches(function, *samples):
    count = len(jax.tree.leaves(samples)[0])
    size = min(int(os.environ.get("B", 16)), count)
    if size == 1:
        return lax.map(lambda sample: function(*sample), samples)
    turns = -(-count // size)
    size = -(-count // turns)
    firsts = jnp.minimum(jnp.arange(turns) * size, count - size)
    out = lax.map(lambda first: jax.vmap(function)(*jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), samples)), firsts)
    overlap = turns * size - count
    return jax.tree.map(lambda x: jnp.concatenate([x[:-1].reshape((turns - 1) * size, *x.shape[2:]), x[-1, overlap:]]), out)

def each_its_own(condition, if_true, if_false):
    if_false = jax.jit(if_false)
    nothing = jax.tree.map(jnp.zeros_like, if_false.eval_shape())
    return either(condition, lax.cond(anywhere(condition), if_true, lambda: nothing), lax.cond(anywhere(~condition), if_false, lambda: nothing))
