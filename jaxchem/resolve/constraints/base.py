"""The protocol that every constraint follows."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxchem_kernels.algebra.nnls import Limits
from jaxtyping import PyTree

from ...core import validation
from ...core.frozen import Frozen, static

Faults = dict[str, Array]
Maps = tuple[tuple[int, ...], ...]  # the (y, x) of each image


class Layout(NamedTuple):
    """The factor that a constraint acts on. Inside the solver it is (components, points)."""

    name: str  # the argument that the constraints came in, for messages
    components: int
    sizes: tuple[int, ...]  # points in each submatrix
    dtype: DTypeLike
    rows_are_profiles: bool = False  # how the result shows it
    maps: Maps = ()  # if the points are pixels

    @property
    def shape(self) -> tuple[int, int]:
        return self.components, sum(self.sizes)

    def turn(self, values: Array) -> Array:
        """Between the solver's orientation and the result's."""
        return values if self.rows_are_profiles else values.T


class Block(NamedTuple):
    """The part of a factor that one constraint chose."""

    layout: Layout
    components: tuple[int, ...]
    submatrices: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.layout.sizes[i] for i in self.submatrices)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.components), sum(self.sizes)

    def take(self, factor: Array) -> Array:
        factor = jnp.broadcast_to(factor, self.layout.shape)
        return factor if self._whole else factor[self._index]

    def put(self, factor: Array, values: Array | float) -> Array:
        values = jnp.broadcast_to(values, self.shape)
        if self._whole:
            return values
        return jnp.broadcast_to(factor, self.layout.shape).at[self._index].set(values)

    def embedded(self, values: Array | float, elsewhere: Array | float) -> Array:
        return self.put(jnp.asarray(elsewhere, jnp.result_type(values)), values)

    def split(self, values: Array) -> list[Array]:
        return jnp.split(values, np.cumsum(self.sizes)[:-1].tolist(), axis=1)

    @property
    def _whole(self) -> bool:
        everything = tuple(range(self.layout.components)), tuple(range(len(self.layout.sizes)))
        return (self.components, self.submatrices) == everything

    @property
    def _index(self) -> tuple[Any, Any]:
        edges = np.cumsum((0, *self.layout.sizes))
        if self.submatrices == tuple(range(self.submatrices[0], self.submatrices[-1] + 1)):
            points = slice(edges[self.submatrices[0]], edges[self.submatrices[-1] + 1])
            return np.array(self.components), points
        columns = np.concatenate([np.arange(edges[i], edges[i + 1]) for i in self.submatrices])
        return np.array(self.components)[:, None], columns[None]


class Constraint(Frozen):
    """A condition on the profiles of chosen `components` in chosen `submatrices` (default: all).

    To write one, subclass this, declare its parameters as annotated attributes, and define
    `project`.
    """

    components: Any = static(default=None, kw_only=True)
    submatrices: Any = static(default=None, kw_only=True)

    # Linear constraints go inside the least squares through `_restrict`, and need no projection.
    _linear: ClassVar[bool] = False
    # Whether it treats all components alike and leaves their scale open.
    _neutral: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(
            components=validation.indices(self.components, "components"),
            submatrices=validation.indices(self.submatrices, "submatrices"),
        )

    def project(self, profiles: Array) -> Array:
        """The nearest profiles that obey the constraint. Those that do must come back unchanged.

        `profiles` is the chosen part of the factor, oriented as in the result.
        """
        raise NotImplementedError(f"{type(self).__name__} must define project(profiles)")

    def _block(self, layout: Layout) -> Block:
        chosen = []
        for name, size in ("components", layout.components), ("submatrices", len(layout.sizes)):
            picked = getattr(self, name) or tuple(range(size))
            if max(picked) >= size:
                raise ValueError(
                    f"{type(self).__name__} in {layout.name} names {name} {list(picked)}, "
                    f"but there are {size}, counted from 0"
                )
            chosen.append(picked)
        return Block(layout, *chosen)

    def _restrict(self, limits: Limits, block: Block) -> tuple[Limits, Faults]:
        return limits, {}

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        """Contradictions with the linear constraints, once all of those are known."""
        return {}

    def _expected(self, block: Block) -> Array | None:
        """Values that tell the components apart, NaN elsewhere, for ordering a start."""
        return None

    def _sets_scale(self, block: Block) -> Array:
        """(components,): whose size it fixes."""
        return jnp.zeros(block.layout.components, bool)

    def _begin(self, block: Block) -> PyTree:
        """The state that `_apply` carries. If there is one, the result reports it."""
        return None

    def _apply(
        self, profiles: Array, state: PyTree, limits: Limits, block: Block
    ) -> tuple[Array, PyTree]:
        return self._in_the_users_orientation(self.project, profiles, block), state

    def _in_the_users_orientation(
        self, function: Callable[[Array], Array], profiles: Array, block: Block
    ) -> Array:
        shown = block.layout.turn(profiles)
        changed = jnp.asarray(function(shown), profiles.dtype)
        if changed.shape != shown.shape:
            raise ValueError(
                f"{type(self).__name__} in {block.layout.name} was given shape {shown.shape} "
                f"and returned {changed.shape}; it must keep the shape"
            )
        return block.layout.turn(changed)


_Given = Constraint | Callable[[Array], Array]  # a bare function stands for `Custom(function)`
Constraints = _Given | Sequence[_Given] | None
