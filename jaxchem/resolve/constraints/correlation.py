"""The correlation constraint (de Oliveira et al., Talanta 2014, eq. 5-7)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits
from jaxtyping import PyTree

from ...core import batch_lines, validation
from ...core.frozen import Frozen, static
from .base import Block, Constraint, Faults


class CorrelationReport(Frozen):
    """Real concentrations, and the lines that relate the fit's rescaled ones to them."""

    concentrations: Array  #: (rows, analytes) the references, and predictions in the other rows
    slope: Array  #: (batches, analytes), relative to the first batch
    offset: Array


class Correlation(Constraint):
    """Ties components to `reference` concentrations: (rows, analytes), NaN in unknown samples.

    Each step fits `c = b·reference + b₀` on the standards, puts their references in place and
    gives the other rows `(c − b₀) / b`. `components` names the analytes' components and defaults
    to the first ones.

    With `batch`, a label for each row, every batch gets its own line. Where a matrix effect
    changes the response, real concentrations no longer fit one spectrum, so the fit keeps them
    on the scale of the first row's batch: `(bᵢ·c + b₀ᵢ − b₀₁) / b₁`. `rescale=False` keeps the real
    ones instead. Either way `fit.reports` holds the real ones.
    """

    reference: Any
    batch: Any = None
    rescale: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        reference = validation.own_copy(self.reference, "reference")
        reference = reference[:, None] if reference.ndim == 1 else reference
        reference = validation.matrix(reference, "reference", "(rows, analytes)")
        labels = () if self.batch is None else batch_lines.batch_labels(self.batch)
        member = None if self.batch is None else batch_lines.membership(self.batch, labels)
        if member is not None and len(member) != len(reference):
            raise ValueError(f"batch has {len(member)} labels for {len(reference)} reference rows")
        batch_lines.require_standards(reference, member, labels)
        components = self.components or tuple(range(reference.shape[1]))
        self._set(reference=reference, batch=member, components=components)

    def _reference(self, block: Block) -> Array:
        reference = jnp.asarray(self.reference, block.layout.dtype)
        name = f"Correlation reference in {block.layout.name}"
        validation.expect_shape(reference, name, block.shape[::-1], "(rows, analytes)")
        return reference

    def _member(self) -> Array:
        return jnp.ones((len(self.reference), 1), bool) if self.batch is None else self.batch

    def _expected(self, block: Block) -> Array:
        return block.embedded(self._reference(block).T, jnp.nan)

    def _sets_scale(self, block: Block) -> Array:
        return jnp.any(block.embedded(True, False), axis=1)

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        reference, faults = self._reference(block).T, {}
        if limits.nonnegative is not None:
            negative = jnp.any(block.take(limits.nonnegative) & (reference < 0))
            faults["a Correlation reference is negative where NonNegative applies"] = negative
        if limits.fixed is not None:
            differs = jnp.abs(block.take(limits.fixed) - reference) > 0
            clash = jnp.any(differs & self._member()[None, :, 0])
            faults["a Known value differs from its Correlation reference"] = clash
        return faults

    def _begin(self, block: Block) -> CorrelationReport:
        line = jnp.zeros((self._member().shape[1], block.shape[0]), block.layout.dtype)
        return CorrelationReport(self._reference(block), line, line)

    def _apply(
        self, profiles: Array, state: PyTree, limits: Limits, block: Block
    ) -> tuple[Array, CorrelationReport]:
        reference, member = self._reference(block), self._member()
        slope, offset = batch_lines.fit_lines(profiles.T, reference, member)
        # A component that does not follow its references yet starts from them.
        slope = jnp.where(jnp.isnan(slope), 1, slope)
        predicted = batch_lines.read_lines(profiles.T, slope, offset, member)
        real = jnp.where(jnp.isnan(reference), predicted, reference)
        if self.rescale:
            slope, offset = slope / slope[:1], (offset - offset[:1]) / slope[:1]
        else:
            slope, offset = jnp.ones_like(slope), jnp.zeros_like(offset)
        scaled = real * batch_lines.per_sample(slope, member) + batch_lines.per_sample(
            offset, member
        )
        return scaled.T, CorrelationReport(real, slope, offset)
