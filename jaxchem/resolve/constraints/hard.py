"""A hard model as a constraint on a resolution (Diewok et al., Anal. Chem. 2003)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits

from ...core.frozen import Frozen, keyword, static
from ...core.status import Status, first_of
from ...models.minimum import minimise
from ...models.model import Parameters, PhysicalModel, as_models
from .base import Block, Constraint


def _species(model: PhysicalModel) -> int:
    return len(model._absorbing(model._shape()[-1]))


class HardReport(Frozen):
    """The model, or the tuple of models, with the fitted parameters."""

    model: Any
    status: Array
    _vector: Array


class HardModel(Constraint):
    """At each step, fit `model` to the chosen profiles and put its own in their place.

    `components` lists the model's species in its order, less any silent ones, and defaults to the
    first ones. `model` and `free` are as for `fit_hard_model`: a list has one model for each chosen
    submatrix. The fitted model is in `fit.reports`.
    """

    model: Any
    free: Any = keyword(default=None)
    _single: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        models, loose = as_models(self.model, self.free)
        components = self.components or tuple(range(_species(models[0])))
        single = isinstance(self.model, PhysicalModel)
        self._set(model=models, free=loose, components=components, _single=single)

    def _parameters(self, block: Block) -> Parameters:
        sizes = (block.shape[1],) if self._single else block.sizes
        if len(sizes) != len(self.model):
            raise ValueError(f"HardModel has {len(self.model)} models for {len(sizes)} submatrices")
        for model, rows in zip(self.model, sizes, strict=True):
            model._check_rows(rows, f"the chosen part of {block.layout.name}")
            if (species := _species(model)) != block.shape[0]:
                raise ValueError(
                    f"HardModel names {block.shape[0]} components for {species} species"
                )
        return Parameters(self.model, self.free, block.layout.dtype)

    def _expected(self, block: Block) -> Array:
        parameters = self._parameters(block)
        return block.embedded(parameters.profiles(parameters.start), jnp.nan)

    def _sets_scale(self, block: Block) -> Array:
        return jnp.any(block.embedded(True, False), axis=1)

    def _report(self, parameters: Parameters, x: Array, status: Array) -> HardReport:
        models = parameters.models(x)
        return HardReport(models[0] if self._single else models, status, x)

    def _begin(self, block: Block) -> HardReport:
        parameters = self._parameters(block)
        return self._report(parameters, parameters.start, first_of())

    def _apply(
        self, profiles: Array, state: HardReport, limits: Limits, block: Block
    ) -> tuple[Array, HardReport]:
        parameters = self._parameters(block)
        best = minimise(jnp.subtract, parameters, state._vector, profiles, jnp.sum(profiles**2), 30)
        status = first_of(
            (parameters.on_bound(best.x), Status.AT_BOUND), (~best.converged, Status.MAX_ITER)
        )
        return parameters.profiles(best.x), self._report(parameters, best.x, status)
