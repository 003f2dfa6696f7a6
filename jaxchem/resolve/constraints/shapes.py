"""Constraints on the shape of profiles, applied as projections after the least squares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.lowrank import leading_vectors
from jaxchem_kernels.algebra.nnls import Limits
from jaxchem_kernels.products import epsilon, length, matmul, ratio
from jaxchem_kernels.solvers.unimodal import unimodal
from jaxtyping import PyTree

from ...core.frozen import static
from .base import Block, Constraint, Faults


class _RiseAndFall(Constraint):
    _neutral = True

    def _rises(self, points: int) -> tuple[int, ...] | None:
        """How many points may come before the fall; None for any number."""
        return None

    def project(self, profiles: Array) -> Array:
        """Project one profile, or each column of (points, components)."""
        rows = jnp.atleast_2d(jnp.asarray(profiles).T) * 1.0
        fitted = unimodal(
            rows, jnp.ones_like(rows), jnp.zeros(len(rows), bool), self._rises(rows.shape[1])
        )
        return fitted.T.reshape(jnp.shape(profiles))

    def _apply(
        self, profiles: Array, state: PyTree, limits: Limits, block: Block
    ) -> tuple[Array, PyTree]:
        weights = jnp.ones_like(profiles)
        if limits.fixed is not None:
            # Known cells outweigh all others, so that one projection honours both constraints.
            fixed = block.take(limits.fixed)
            weights = jnp.where(jnp.isnan(fixed), weights, 1 / epsilon(profiles))
            profiles = jnp.where(jnp.isnan(fixed), profiles, fixed)
        bounded = block.take(
            jnp.asarray(False if limits.nonnegative is None else limits.nonnegative)
        )
        parts = list(zip(*map(block.split, (profiles, weights, bounded)), strict=True))
        fitted: dict[int, Array] = {}
        for size in set(block.sizes):  # submatrices of one size share a compiled projection
            alike = [i for i, other_size in enumerate(block.sizes) if other_size == size]
            values, heavy, floor = (jnp.concatenate([parts[i][j] for i in alike]) for j in range(3))
            stacked = unimodal(values, heavy, jnp.all(floor, axis=1), self._rises(size))
            fitted.update(zip(alike, jnp.split(stacked, len(alike)), strict=True))
        return jnp.concatenate([fitted[i] for i in range(len(parts))], axis=1), state

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        if limits.fixed is None:
            return {}
        dips = []
        for part in block.split(block.take(limits.fixed)):
            seen = jnp.where(jnp.isnan(part), -jnp.inf, part)
            walls = jnp.minimum(lax.cummax(seen, axis=1), lax.cummax(seen, axis=1, reverse=True))
            dips.append(jnp.any(part < walls))
        cause = f"Known values have two maxima where {type(self).__name__} applies"
        return {cause: jnp.any(jnp.stack(dips))}


class Unimodal(_RiseAndFall):
    """Each profile has one maximum in each submatrix: the least-squares projection.

    >>> Unimodal().project(jnp.array([[0.0], [3], [1], [2], [0]])).ravel().tolist()
    [0.0, 3.0, 1.5, 1.5, 0.0]
    """


class Monotonic(_RiseAndFall):
    """Each profile is "rising" or "falling" in each submatrix, or by default "either" of the two.

    >>> Monotonic("falling").project(jnp.array([3.0, 1, 2, 0])).tolist()
    [3.0, 1.5, 1.5, 0.0]
    """

    direction: str = static(default="either")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.direction not in ("rising", "falling", "either"):
            raise ValueError(
                f'Monotonic takes "rising", "falling" or "either", not {self.direction!r}'
            )

    def _rises(self, points: int) -> tuple[int, ...]:
        return {"rising": (points,), "falling": (0,), "either": (0, points)}[self.direction]


class Normalized(Constraint):
    """Each profile has unit size: its "length", its "area" (sum of magnitudes) or its "max"."""

    by: str = static(default="length")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by not in ("length", "area", "max"):
            raise ValueError(f'Normalized takes "length", "area" or "max", not {self.by!r}')

    def _sets_scale(self, block: Block) -> Array:
        return jnp.any(block.embedded(True, False), axis=1)

    def _size(self, profiles: Array) -> Array:
        if self.by == "length":
            return length(profiles, axis=1, keepdims=True)
        reduce: Any = jnp.sum if self.by == "area" else jnp.max
        return reduce(jnp.abs(profiles), axis=1, keepdims=True)

    def _apply(
        self, profiles: Array, state: PyTree, limits: Limits, block: Block
    ) -> tuple[Array, PyTree]:
        return ratio(profiles, self._size(profiles)), state

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        if limits.fixed is None:
            return {}
        fixed = block.take(limits.fixed)
        excess = self._size(jnp.nan_to_num(fixed)) - 1
        excess = jnp.where(jnp.any(jnp.isnan(fixed), 1, keepdims=True), excess, jnp.abs(excess))
        return {"Known values cannot be Normalized": jnp.any(excess > epsilon(fixed) ** 0.5)}


class Trilinear(Constraint):
    """Each profile has one shape in all the chosen submatrices, and differs only in height."""

    _neutral = True

    def _apply(
        self, profiles: Array, state: PyTree, limits: Limits, block: Block
    ) -> tuple[Array, PyTree]:
        if len(block.sizes) < 2 or len(set(block.sizes)) > 1:
            raise ValueError(
                f"Trilinear in {block.layout.name} needs two or more submatrices of one size, "
                f"but their sizes are {list(block.sizes)}"
            )

        def one_shape(sets: Array) -> Array:
            heights = leading_vectors(sets, 1)
            return matmul(heights, matmul(heights.T, sets))

        stacked = profiles.reshape(len(profiles), len(block.sizes), -1)
        return jax.vmap(one_shape)(stacked).reshape(profiles.shape), state


class Custom(Constraint):
    """Your own `function(profiles) -> profiles`, written with `jax.numpy`.

    It gets the chosen part of the factor, oriented as in the result, and follows the rule of
    `Constraint.project`. Each new function object compiles anew, so define it once.
    """

    function: Callable[[Array], Array] = static()

    def project(self, profiles: Array) -> Array:
        return self.function(profiles)
