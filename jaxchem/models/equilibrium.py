"""Equilibria of any stoichiometry, from total concentrations."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon
from jaxchem_kernels.solvers.balance import balanced

from ..core import validation
from ..core.frozen import keyword, static
from .model import STARTS, Free, PhysicalModel, silent_species


class Equilibrium(PhysicalModel):
    """Species cᵢ = βᵢ Πⱼ freeⱼ^νᵢⱼ that meet the mass balances Σᵢ νᵢⱼ cᵢ = totalⱼ in each row.

    Args:
        stoichiometry: ν, (species, components). Each free component is among the species.
            Hydroxide is −1 protons, whose total may then be below zero.
        log_beta: the decimal logarithm of each overall formation constant; 0 for a component.
        totals: (rows, components), in the units of the constants.
        silent: the species that give no signal, counted from 0.
        observed: a component whose signals follow its mole fractions, as NMR shifts do in fast
            exchange. The profiles are then its share in each species, and the others are silent.
        stocks: a factor on each component's totals. Fit it for a stock solution that may be off.

    A fit moves the complexes' `log_beta` by default. That of hydroxide is held.

    >>> binding = Equilibrium([[1, 0], [0, 1], [1, 1]], [0, 0, 0], totals=[[2, 2], [2, 0]])
    >>> binding.profiles().round(6).tolist()
    [[1.0, 1.0, 1.0], [2.0, 0.0, 0.0]]
    """

    stoichiometry: Any = static()
    log_beta: Any
    totals: Any
    silent: Any = static(default=(), kw_only=True)
    observed: int | None = static(default=None, kw_only=True)
    stocks: Any = keyword(default=None)

    free: ClassVar[Any] = ("log_beta",)
    _logarithms = ("log_beta",)
    _starts = STARTS

    def __post_init__(self) -> None:
        if validation.is_traced(self.stoichiometry):
            raise TypeError("stoichiometry shapes the program, so under jit it must be static")
        table = np.asarray(
            validation.real_array(self.stoichiometry, "stoichiometry", missing=False)
        )
        if table.ndim != 2:
            raise ValueError(f"stoichiometry must be (species, components), not {table.shape}")
        self._set(stoichiometry=tuple(map(tuple, table.tolist())))
        self._set(silent=silent_species(self.silent, len(table)))
        if self.observed is not None:
            self._set(observed=validation.count(self.observed, "observed", 0))
            if self.observed >= table.shape[1] or np.min(table[:, self.observed]) < 0:
                raise ValueError(
                    f"observed must be one of the {table.shape[1]} components, counted from 0, of "
                    f"which no species has a negative count, not {self.observed}"
                )
        self._set(
            stocks=np.ones(table.shape[1], np.float32) if self.stocks is None else self.stocks
        )
        for name in ("log_beta", "totals", "stocks"):
            self._set(**{name: validation.own_copy(getattr(self, name), name, missing=False)})
        validation.expect_shape(self.log_beta, "log_beta", table.shape[:1], "(species,)")
        validation.expect_shape(self.stocks, "stocks", table.shape[1:], "(components,)")
        if not validation.is_traced(self.stocks) and np.min(self.stocks) <= 0:
            raise ValueError(f"stocks must be factors above zero, not {self.stocks}")
        if self.totals.ndim != 2 or self.totals.shape[1] != table.shape[1]:
            raise ValueError(
                f"totals must be (rows, {table.shape[1]} components), as stoichiometry is "
                f"(species, components), but its shape is {self.totals.shape}"
            )
        if not table.any(axis=1).all():
            raise ValueError("stoichiometry has a species that holds no component")
        for component, alone in enumerate(np.eye(table.shape[1])):
            self._check_component(component, np.flatnonzero((table == alone).all(axis=1)))

    def _check_component(self, component: int, places: np.ndarray) -> None:
        if not len(places):
            raise ValueError(
                f"stoichiometry must list component {component} as a free species: a row with 1 "
                "in its column and 0 elsewhere"
            )
        if not validation.is_traced(self.log_beta) and np.asarray(self.log_beta)[places[0]] != 0:
            raise ValueError(
                f"log_beta[{places[0]}] must be 0, as that species is a free component"
            )
        if validation.is_traced(self.totals) or self._signed()[component]:
            return
        if (below := np.flatnonzero(np.asarray(self.totals)[:, component] < 0)).size:
            raise ValueError(
                f"totals[{below[0]}, {component}] is below zero, which needs a species with a "
                "negative count of that component, such as hydroxide"
            )

    def _signed(self) -> np.ndarray:
        """(components,): whose total may be zero or less while it is present."""
        return np.min(self.stoichiometry, axis=0) < 0

    def profiles(self) -> Array:
        dtype = jnp.result_type(self.log_beta, self.totals)
        totals, log_beta = jnp.asarray(self.totals, dtype).T, jnp.asarray(self.log_beta, dtype)
        totals *= jnp.asarray(self.stocks, dtype).reshape(-1, 1)
        # A trace stands in for what is absent, so that its total still has a derivative.
        absent = (totals == 0) & ~self._signed()[:, None]
        largest = constant(jnp.max(jnp.abs(totals)))
        trace = epsilon(totals) ** 2 * jnp.where(largest > 0, largest, 1)
        totals += jnp.where(absent, trace, 0)
        species = jnp.exp(balanced(self.stoichiometry, math.log(10) * log_beta, totals))
        lacking = jnp.any((np.array(self.stoichiometry) > 0)[:, :, None] & absent[None], axis=1)
        if self.observed is not None:
            shares = species * np.array(self.stoichiometry, dtype)[:, [self.observed]]
            species = shares / jnp.sum(shares, axis=0, keepdims=True)
            lacking &= ~absent[self.observed][None]
        return (species - jnp.where(lacking, constant(species), 0)).T

    def _silent(self) -> tuple[int, ...]:
        if self.observed is None:
            return self.silent
        without = (i for i, row in enumerate(self.stoichiometry) if not row[self.observed])
        return tuple(sorted({*self.silent, *without}))

    def _usual_free(self) -> Any:
        is_hydroxide = np.max(self.stoichiometry, axis=1) <= 0
        within = np.where(is_hydroxide, 0, np.inf).astype(np.float32)  # a TPU has no float64
        return {"log_beta": Free()._replace(within=within)}

    def _zeros(self, name: str) -> tuple[int, ...]:
        alone = map(tuple, np.eye(len(self.stoichiometry[0])))
        return tuple(map(self.stoichiometry.index, alone)) if name == "log_beta" else ()

    def _check_free(self, name: str) -> None:
        super()._check_free(name)
        if name == "totals":
            raise ValueError("totals vary by row, and cannot be fitted: free their factors, stocks")
        if len(self._zeros(name)) == len(self.stoichiometry):
            raise ValueError("stoichiometry has no complex, so there is no constant to fit")

    def _determined_within(self, name: str, values: Array) -> Array:
        return jnp.full_like(values, 0.25)
