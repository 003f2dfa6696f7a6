"""Which resolved component is which true one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import matmul, unit
from numpy.typing import ArrayLike

from ..core import validation
from ..core.multiset import is_multiset


class Match(NamedTuple):
    """The result of `match`. Each has an entry for each true component."""

    order: Array  #: the resolved component that stands for it
    congruence: Array  #: Tucker's coefficient of the two, whatever their signs; 1 at best


def match(true: ArrayLike | Sequence[ArrayLike], found: ArrayLike | Sequence[ArrayLike]) -> Match:
    """Pair components one to one, so that their congruences have the largest sum.

    A congruence is the cosine between two profiles, or the product of those over the modes. Points
    that are NaN in either are left out.

    Args:
        true, found: (components, points), or a list with one such for each mode. There may be more
            found than true ones.

    >>> match([[1.0, 0], [1, 1]], [[2.0, 2], [3, 0]]).order.tolist()
    [1, 0]
    """
    modes = [
        [validation.matrix(mode, name, "(components, points)") for mode in _by_mode(given)]
        for name, given in (("true", true), ("found", found))
    ]
    shapes = [[mode.shape for mode in side] for side in modes]
    counts = [{count for count, _ in side} for side in shapes]
    points = [[size for _, size in side] for side in shapes]
    if points[0] != points[1] or max(map(len, counts)) > 1 or min(counts[1]) < min(counts[0]):
        raise ValueError(
            "true and found must be (components, points) on the same points, with no fewer found, "
            f"but their shapes are {shapes[0]} and {shapes[1]}: transpose profiles that are columns"
        )
    return _match(*modes)


def _by_mode(given: ArrayLike | Sequence[ArrayLike]) -> list[ArrayLike]:
    return list(given) if is_multiset(given) else [given]  # type: ignore[arg-type, list-item]


@compiled(brief=True)
def _match(true: list[Array], found: list[Array]) -> Match:
    from optax.assignment import hungarian_algorithm  # slow to import

    def cosines(first: Array, second: Array) -> Array:
        known = ~jnp.any(jnp.isnan(jnp.vstack([first, second])), axis=0, keepdims=True)
        first, second = (unit(jnp.where(known, side, 0), axis=1) for side in (first, second))
        return matmul(first, second.T)

    congruences = jnp.abs(jnp.prod(jnp.stack(list(map(cosines, true, found))), axis=0))
    rows, columns = hungarian_algorithm(-constant(congruences))
    order = columns[jnp.argsort(rows)]
    return Match(order, congruences[jnp.arange(len(order)), order])
