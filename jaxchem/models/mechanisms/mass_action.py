"""Any reaction mechanism, by the law of mass action."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.implicit import constant

from ...core import validation
from ...core.frozen import keyword, static
from ..model import STARTS, silent_species
from .course import Course
from .reactions import Side, parse, species_of
from .trajectory import trajectory


class Kinetics(Course):
    """dc/dt = Σ (products − reactants) k Π c^reactants, over the steps of a mechanism.

    Args:
        reactions: such as `["A + B <=> C", "2 C -> D"]`. Species are in order of first mention.
        rates: k, in the order of the reactions; forward and then backward for a reversible one.
        time: one value a row.
        initial: concentrations at time zero, by name. Other species start at 0.
        constants: an equilibrium constant for each reversible reaction, which then takes only its
            forward rate. They are held unless `free` names them.
        silent: the names of the species that give no signal.
        time_zero: when the reaction began. Earlier rows hold the initial concentrations.

    >>> dimer = Kinetics(["2 A -> B"], [0.5], time=[0.0, 1], initial={"A": 1})
    >>> dimer.species, dimer.profiles().round(6).tolist()
    (('A', 'B'), [[1.0, 0.0], [0.5, 0.25]])
    """

    reactions: Any = static()
    rates: Any
    time: Any
    initial: Any
    constants: Any = keyword(default=None)
    silent: Any = static(default=(), kw_only=True)
    time_zero: Any = keyword(default=0.0)

    _factors = ("rates", "constants")
    _starts = STARTS

    def __post_init__(self) -> None:
        texts = (self.reactions,) if isinstance(self.reactions, str) else tuple(self.reactions)
        if not texts or not all(isinstance(text, str) for text in texts):
            raise TypeError(f'reactions must be strings such as "A + B -> C", not {self.reactions}')
        self._set(reactions=tuple(map(str, texts)))
        self._list_initial()
        listed = [self.silent] if np.ndim(self.silent) == 0 else self.silent
        places = [self._place(one, "silent") if isinstance(one, str) else one for one in listed]
        self._set(silent=silent_species(places, len(self.species)))
        self._check_values(["rates", "initial", *["constants"] * (self.constants is not None)])
        self._check_counts()

    def _check_counts(self) -> None:
        reversible = sum(parse(text).reversible for text in self.reactions)
        validation.expect_shape(self.initial, "initial", (len(self.species),), "(species,)")
        if self.constants is not None:
            shape = (reversible,)
            validation.expect_shape(self.constants, "constants", shape, "(reversible reactions,)")
            if not validation.is_traced(self.constants) and np.min(self.constants) == 0:
                raise ValueError("constants must be above zero")
        needed = len(self.reactions) + reversible * (self.constants is None)
        if len(self.rates) != needed:
            raise ValueError(
                f"rates has {len(self.rates)} values, but needs {needed}: one a reaction, and a "
                "backward one after each reversible reaction unless constants are given"
            )
        if not validation.is_traced(self.initial) and not np.any(self.initial):
            raise ValueError("initial must give some species a concentration above zero")

    @property
    def species(self) -> tuple[str, ...]:
        return species_of(self.reactions)

    def profiles(self) -> Array:
        dtype = jnp.result_type(self.rates, self.time, self.initial)
        rates, time, initial = (
            jnp.asarray(x, dtype) for x in (self.rates, self._elapsed(), self.initial)
        )
        if self.constants is not None:
            reversible = np.flatnonzero([parse(text).reversible for text in self.reactions])
            backward = rates[reversible] / jnp.asarray(self.constants, dtype)
            order = np.argsort(np.r_[: len(rates), reversible], kind="stable")
            rates = jnp.concatenate([rates, backward])[order]
        # The least amount given is followed to the full precision, however large an excess is.
        least = constant(jnp.min(jnp.where(initial > 0, initial, jnp.max(initial))))
        return trajectory(partial(_change, self.reactions), initial, rates, time, least)

    def _names(self) -> tuple[str, ...]:
        return self.species

    def _silent(self) -> tuple[int, ...]:
        return self.silent

    def _check_free(self, name: str) -> None:
        super()._check_free(name)
        if name == "constants" and self.constants is None:
            raise ValueError("constants can be fitted only if the model is given starting values")


def _change(reactions: tuple[str, ...], concentrations: Array, rates: Array) -> Array:
    amounts = dict(zip(species_of(reactions), concentrations, strict=True))
    steps: list[tuple[Side, Side]] = []
    for reactants, products, reversible in map(parse, reactions):
        steps += [(reactants, products), (products, reactants)][: 1 + reversible]
    changes = dict.fromkeys(amounts, jnp.zeros_like(rates[0]))
    for rate, (reactants, products) in zip(rates, steps, strict=True):
        speed = math.prod((amounts[name] ** n for name, n in reactants.items()), start=rate)
        for name in reactants | products:
            changes[name] += (products.get(name, 0) - reactants.get(name, 0)) * speed
    return jnp.stack(list(changes.values()))
