"""Starting estimates for a resolution."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.select import independent_rows
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import length, matmul, ratio
from numpy.typing import ArrayLike

from ..core import validation
from ..core.meshes import placed
from ..core.multiset import assemble, require_rank


@placed
def purest_rows(data: ArrayLike, components: int) -> Array:
    """The measured spectra that differ most from one another: a start, (components, channels)."""
    return pick_purest_rows(*_prepared(data, components))


@placed
def simplisma(data: ArrayLike, components: int, *, noise: float = 0.05) -> Array:
    """Spectra resolved from the purest channels: a start, (components, channels).

    A channel's purity is σ / (μ + α), weighted by its independence from the channels already
    chosen, with α equal to `noise` times the largest mean (Windig and Guilment, Anal. Chem.
    1991). It needs non-negative data; for derivative spectra use `purest_rows`.
    """
    if not validation.is_traced(noise) and not 0 < noise < 1:
        raise ValueError(f"noise is a share of the largest mean, between 0 and 1, not {noise}")
    return _simplisma(*_prepared(data, components), noise)


@placed
def efa(data: ArrayLike, components: int) -> Array:
    """Concentration profiles by evolving factor analysis: a start, (rows, components).

    Rows must follow a process in which the first component to appear is the first to go. Each
    profile is the lesser of a forward and a backward singular value (Maeder, Anal. Chem. 1987).
    """
    return _efa(*_prepared(data, components))


def _prepared(data: ArrayLike, components: int) -> tuple[Array, int]:
    values, _, _ = assemble(data)
    components = validation.count(components, "components")
    require_rank(components, values.shape)
    return values, components


@compiled("components")
def pick_purest_rows(data: Array, components: int, merit: Array | None = None) -> Array:
    data = lowrank.fill_with_means(data)
    area = jnp.sum(jnp.abs(data), axis=1, keepdims=True)
    # At unit area, mixtures lie between their pure components. The offset holds back blank rows.
    scaled = ratio(data, area + 0.05 * jnp.max(area))
    merit = jnp.ones(len(data), data.dtype) if merit is None else merit
    return data[independent_rows(scaled, merit, components)]


def random_rows(data: Array, components: int, key: Array) -> Array:
    """Another start, from the data of a random `key`. Preferences differ about tenfold."""
    preferences = 2 * draws.normal(jax.random.wrap_key_data(key), (len(data),), data.dtype)
    return pick_purest_rows(data, components, jnp.exp(preferences))


@compiled("components")
def _simplisma(data: Array, components: int, noise: float) -> Array:
    data = lowrank.fill_with_means(data)
    mean, deviation = jnp.mean(data, axis=0), jnp.std(data, axis=0)
    offset = noise * jnp.max(jnp.abs(mean))
    purity = ratio(deviation, jnp.abs(mean) + offset)
    scaled = ratio(data.T, length(jnp.stack([mean, deviation + offset]), axis=0)[:, None])
    pure = data.T[independent_rows(scaled, purity, components)]
    return solve(matmul(pure, pure.T), matmul(pure, data))


@compiled("components")
def _efa(data: Array, components: int) -> Array:
    data = lowrank.fill_with_means(data)
    # The leading scores carry every window's signal, in matrices small enough to batch.
    scores = matmul(data, lowrank.leading_vectors(data.T, min(*data.shape, max(32, components))))

    def evolving(scores: Array) -> Array:
        windows = jnp.cumsum(scores[:, :, None] * scores[:, None], axis=0)
        return jnp.sqrt(jnp.maximum(jnp.linalg.eigvalsh(windows)[:, ::-1][:, :components], 0))

    return jnp.minimum(evolving(scores), evolving(scores[::-1])[::-1, ::-1])
