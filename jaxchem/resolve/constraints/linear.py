"""Constraints that the least squares itself obeys, so that each step is the exact optimum."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits
from jaxchem_kernels.products import epsilon

from ...core import validation
from .base import Block, Constraint, Faults


class NonNegative(Constraint):
    """No value is below zero."""

    _linear = True
    _neutral = True

    def _restrict(self, limits: Limits, block: Block) -> tuple[Limits, Faults]:
        before = jnp.asarray(False) if limits.nonnegative is None else limits.nonnegative
        return limits._replace(nonnegative=block.put(before, True)), {}


class NonNegativeWhere(Constraint):
    """Non-negativity that the data switch on or off at run time."""

    applies: Array

    _linear = True
    _neutral = True

    def _restrict(self, limits: Limits, block: Block) -> tuple[Limits, Faults]:
        return limits._replace(nonnegative=self.applies), {}


class Known(Constraint):
    """Cells held at `values`, which has NaN where a cell is free.

    `values` is a number, or an array shaped like the chosen part of the result. Zeros give
    selectivity and local rank; `Known(0, components=[2], submatrices=[0])` says that component 2
    is absent from the first submatrix.
    """

    values: Any

    _linear = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(values=validation.own_copy(self.values, "Known values"))

    def _expected(self, block: Block) -> Array:
        values = jnp.asarray(self.values, block.layout.dtype)
        if values.ndim == 0 or (values.shape == block.shape[1:] and block.shape[0] == 1):
            return block.embedded(values, jnp.nan)
        rows = block.layout.rows_are_profiles
        shape = block.shape if rows else block.shape[::-1]
        axes = "(components, channels)" if rows else "(rows, components)"
        validation.expect_shape(values, f"Known values in {block.layout.name}", shape, axes)
        return block.embedded(block.layout.turn(values), jnp.nan)

    def _restrict(self, limits: Limits, block: Block) -> tuple[Limits, Faults]:
        values = self._expected(block)
        if limits.fixed is None:
            return limits._replace(fixed=values), {}
        clash = jnp.any(jnp.abs(values - limits.fixed) > 0)
        merged = limits._replace(fixed=jnp.where(jnp.isnan(values), limits.fixed, values))
        return merged, {"two Known constraints give one cell different values": clash}

    def _sets_scale(self, block: Block) -> Array:
        return jnp.any(jnp.abs(self._expected(block)) > 0, axis=1)

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        if limits.nonnegative is None:
            return {}
        negative = jnp.any(limits.nonnegative & (self._expected(block) < 0))
        return {"a Known value is negative where NonNegative applies": negative}


class Closure(Constraint):
    """The chosen components add up to `total` at each point: a number, or one a point.

    A NaN total leaves its point open.
    """

    total: Any = 1.0

    _linear = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(total=validation.own_copy(self.total, "Closure total"))

    def _sum(self, block: Block) -> tuple[Array, Array]:
        total = jnp.asarray(self.total, block.layout.dtype)
        if total.ndim:
            name = f"Closure total in {block.layout.name}"
            validation.expect_shape(total, name, block.shape[1:], "a number or (points,)")
        totals = block.embedded(total, jnp.nan)
        return ~jnp.isnan(totals), jnp.nan_to_num(totals[block.components[0]])

    def _restrict(self, limits: Limits, block: Block) -> tuple[Limits, Faults]:
        members, totals = (x[None] for x in self._sum(block))
        if limits.members is None or limits.totals is None:
            return limits._replace(members=members, totals=totals), {}
        clash = jnp.any(jnp.all(limits.members == members, axis=1) & (limits.totals != totals))
        merged = limits._replace(
            members=jnp.concatenate([limits.members, members]),
            totals=jnp.concatenate([limits.totals, totals]),
        )
        return merged, {"two Closure constraints give one sum different totals": clash}

    def _sets_scale(self, block: Block) -> Array:
        return jnp.any(self._sum(block)[0], axis=1)

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        members, total = self._sum(block)
        fixed = jnp.asarray(jnp.nan, total.dtype) if limits.fixed is None else limits.fixed
        free = members & jnp.isnan(fixed)
        pinned = jnp.where(members & ~free, fixed, 0)
        remainder = total - jnp.sum(pinned, axis=0)
        slack = 16 * epsilon(total) * jnp.sum(jnp.abs(pinned), axis=0)
        signed = free if limits.nonnegative is None else free & ~limits.nonnegative
        return {
            "Known values do not add up to the Closure total": jnp.any(
                ~jnp.any(free, axis=0) & (jnp.abs(remainder) > slack)
            ),
            "the Closure total is less than NonNegative and Known values allow": jnp.any(
                jnp.any(free, axis=0) & ~jnp.any(signed, axis=0) & (remainder < -slack)
            ),
        }
