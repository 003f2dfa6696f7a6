"""All the constraints on one factor, made to hold together."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import epsilon, ratio
from jaxtyping import PyTree

from .base import Block, Constraint, Constraints, Faults, Layout
from .penalties import Penalty
from .shapes import Custom, Normalized

_MAX_PASSES = 500
_DIFFERENTIATED_PASSES = 32


class Update(NamedTuple):
    factor: Any  # None where the caller keeps it elsewhere
    states: tuple[PyTree, ...]
    holds: Array  # every constraint is met
    optimal: Array  # the least squares reached its minimum


def as_constraints(given: Constraints, name: str) -> tuple[Constraint, ...]:
    items = () if given is None else given if isinstance(given, list | tuple) else (given,)
    for item in items:
        if isinstance(item, type):
            raise TypeError(f"{name} holds the class {item.__name__}: write {item.__name__}()")
        if not isinstance(item, Constraint) and not callable(item):
            raise TypeError(f"{name} takes constraints such as NonNegative(), not {item!r}")
    return tuple(item if isinstance(item, Constraint) else Custom(item) for item in items)


class Rules:
    """Linear constraints are solved exactly; the others are projected in turn until all agree.

    Penalties are left to `splitting`.
    """

    def __init__(self, constraints: Sequence[Constraint], layout: Layout) -> None:
        self.layout = layout
        self.placed: list[tuple[Constraint, Block]] = [(c, c._block(layout)) for c in constraints]
        self.penalties = [
            (term, block)
            for c, block in self.placed
            if isinstance(c, Penalty)
            for term in c._terms(block)
        ]
        self.projections = [
            (c, block) for c, block in self.placed if not (c._linear or isinstance(c, Penalty))
        ]
        self.limits = Limits()
        self.faults: Faults = {}
        for constraint, block in self.placed:
            self.limits, faults = constraint._restrict(self.limits, block)
            self._note(faults)
        for constraint, block in self.placed:
            self._note(constraint._conflicts(self.limits, block))

    def _note(self, faults: Faults) -> None:
        for cause, fault in faults.items():
            message = f"contradictory constraints in {self.layout.name}: {cause}"
            self.faults[message] = fault | self.faults.get(message, False)

    @property
    def constraints(self) -> list[Constraint]:
        return [constraint for constraint, _ in self.placed]

    @property
    def neutral(self) -> bool:
        """Whether components may be reordered and rescaled without breaking a constraint."""
        return all(c._neutral and c.components is None for c, _ in self.placed)

    def expected(self) -> Array | None:
        """What the constraints know of each component's values, NaN elsewhere."""
        merged = None
        for constraint, block in self.placed:
            if (values := constraint._expected(block)) is not None:
                merged = values if merged is None else jnp.where(jnp.isnan(values), merged, values)
        return merged

    def sets_scale(self) -> Array:
        """(components,): whose size the constraints fix."""
        none = jnp.zeros(self.layout.components, bool)
        return jnp.any(jnp.stack([none, *(c._sets_scale(b) for c, b in self.placed)]), axis=0)

    def leaves_scale(self) -> Array:
        """(components,): whose size surely changes nothing. A user's constraint may fix it."""
        sized = self.sets_scale()
        for constraint, block in self.projections:
            sized |= jnp.any(block.embedded(not constraint._neutral, False), axis=1)
        return ~sized

    def nearest(self, factor: Array) -> Array:
        """`factor` after one pass over all constraints."""
        return self._project(factor, self.begin(None).states)[0]

    def begin(self, factor: Array | None) -> Update:
        states = tuple(constraint._begin(block) for constraint, block in self.projections)
        return Update(
            factor=factor, states=states, holds=jnp.asarray(False), optimal=jnp.asarray(False)
        )

    def update(self, gram: Array, rhs: Array, last: Update) -> Update:
        """The factor that minimises ½ xᵀ G x − rhsᵀ x, then obeys the projections."""
        factor, optimal = nnls_gram(gram, rhs, self.limits, constant(last.factor))
        states, holds = last.states, jnp.asarray(True)
        if self.projections or self.limits.members is not None:
            inputs = self.constraints, factor, states
            held = Rules(constant(self.constraints), self.layout)
            factor, states, holds = held._reconcile(*constant((factor, states)))
            again = partial(_reconciled, self.layout)
            factor, states = differentiated_as(again, (factor, states), inputs)
        return Update(factor=factor, states=states, holds=holds, optimal=jnp.all(optimal))

    def _nearest_linear(self, factor: Array) -> Array:
        limits = self.limits
        if limits.members is not None:
            return nnls_gram(jnp.eye(len(factor), dtype=factor.dtype), factor, limits, factor).x
        if limits.nonnegative is not None:
            factor = jnp.where(limits.nonnegative & (factor < 0), 0, factor)
        if limits.fixed is not None:
            factor = jnp.where(jnp.isnan(limits.fixed), factor, limits.fixed)
        return factor

    def _project(self, factor: Array, states: tuple[PyTree, ...]) -> tuple[Array, PyTree, Array]:
        """One pass over all constraints, and whether they still disagree."""
        stages, new_states = [], []
        for (constraint, block), state in zip(self.projections, states, strict=True):
            part, state = constraint._apply(block.take(factor), state, self.limits, block)
            factor = block.put(factor, part)
            stages.append(factor)
            new_states.append(state)
        factor = self._nearest_linear(factor)
        # Each constraint held at its own stage, so all hold if no later stage moved away.
        limit = _tolerance(factor) * jnp.max(jnp.abs(factor), axis=1, keepdims=True)
        apart = [jnp.any(jnp.abs(stage - factor) > limit) for stage in stages]
        return factor, tuple(new_states), jnp.any(jnp.array(apart, bool))

    def _reconcile(self, factor: Array, states: tuple[PyTree, ...]) -> tuple[Array, PyTree, Array]:
        _, factor, states, apart = lax.while_loop(
            lambda carry: carry[3] & (carry[0] < _MAX_PASSES),
            lambda carry: (carry[0] + 1, *self._project(*carry[1:3])),
            (jnp.zeros((), int), factor, states, jnp.asarray(True)),
        )
        holds = ~apart
        if self.limits.members is not None and self.limits.totals is not None:
            terms = jnp.where(self.limits.members, factor[None], 0)
            gap = jnp.abs(jnp.sum(terms, axis=1) - self.limits.totals)
            size = jnp.maximum(jnp.sum(jnp.abs(terms), axis=1), jnp.abs(self.limits.totals))
            holds &= jnp.all(ratio(gap, size) <= 16 * _tolerance(factor))
        return factor, states, holds


def _reconciled(layout: Layout, inputs: PyTree) -> tuple[Array, PyTree]:
    """The first passes of `Rules._reconcile`, in a loop that can be differentiated."""
    constraints, factor, states = inputs
    rules = Rules(constraints, layout)
    if not rules.projections:  # the least squares has met the sums already
        return factor, states

    def again(carry: PyTree, _: None) -> tuple[PyTree, None]:
        return lax.cond(carry[2], lambda: rules._project(*carry[:2]), lambda: carry), None

    start = factor, states, jnp.asarray(True)
    return lax.scan(again, start, length=_DIFFERENTIATED_PASSES)[0][:2]


def _tolerance(factor: Array) -> float:
    return epsilon(factor) ** 0.75


def all_faults(rules: Sequence[Rules]) -> Faults:
    """The contradictions within each factor, and between them."""
    faults = {message: fault for rule in rules for message, fault in rule.faults.items()}
    normalized = [c._sets_scale(b) for r in rules for c, b in r.placed if isinstance(c, Normalized)]
    if normalized and all(rule.placed for rule in rules):
        each = [rule.sets_scale() for rule in rules]
        faults[
            "contradictory constraints: a Normalized component has its scale fixed in every other "
            "mode too, by Closure, Known, Correlation or Normalized, so nothing can carry its size"
        ] = jnp.any(jnp.any(jnp.stack(normalized), axis=0) & jnp.all(jnp.stack(each), axis=0))
    return faults
