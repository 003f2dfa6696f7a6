"""First-order reaction schemes."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.scipy.linalg import expm
from jaxchem_kernels.products import einsum

from ..core import validation
from ..core.frozen import keyword, static
from .mechanisms.course import Course
from .mechanisms.reactions import parse, species_of


class FirstOrder(Course):
    """c(t) = exp(K t) c(0), by the matrix exponential, which equal rates do not upset.

    Args:
        reactions: such as `["A -> B", "B <=> C"]`, or (from, to) pairs of species counted from 0.
        rates, time, time_zero: as for `Kinetics`.
        initial: the concentration of each species at time zero, in their order or by name.

    With free spectra, A → B → C fits equally well with its two rates exchanged. Where that
    makes a spectrum negative, the fit is `AMBIGUOUS`.

    >>> decay = FirstOrder([(0, 1)], rates=[1.0], time=[0.0, 1], initial=[1, 0])
    >>> decay.profiles().round(3).tolist()
    [[1.0, 0.0], [0.368, 0.632]]
    """

    reactions: Any = static()
    rates: Any
    time: Any
    initial: Any
    time_zero: Any = keyword(default=0.0)

    _factors = ("rates",)

    def __post_init__(self) -> None:
        given = (self.reactions,) if isinstance(self.reactions, str) else self.reactions
        steps = (
            str(step) if isinstance(step, str) else validation.indices(step, "a reaction") or ()
            for step in given
        )
        self._set(reactions=tuple(steps))
        self._list_initial()
        self._check_values(["rates", "initial"])
        if self.species:
            validation.expect_shape(self.initial, "initial", (len(self.species),), "(species,)")
        pairs = self._pairs()
        if not pairs or any(len(p) != 2 or max(p) >= len(self.initial) for p in pairs):
            raise ValueError(
                f"reactions must be (from, to) pairs of the {len(self.initial)} species in "
                f'initial, counted from 0, or all be text such as "A -> B", not {self.reactions}'
            )
        validation.expect_shape(self.rates, "rates", (len(pairs),), "(reactions,)")

    @property
    def species(self) -> tuple[str, ...]:
        """In order of first mention, if the reactions are text."""
        named = all(isinstance(step, str) for step in self.reactions)
        return species_of(self.reactions) if named else ()

    def _names(self) -> tuple[str, ...]:
        return self.species

    def _pairs(self) -> list[tuple[int, ...]]:
        if not self.species:
            return [() if isinstance(step, str) else step for step in self.reactions]
        pairs = []
        for text in self.reactions:
            reactants, products, reversible = parse(text)
            if [*reactants.values(), *products.values()] != [1, 1]:
                raise ValueError(f'"{text}" must turn one species into one: else use Kinetics')
            pair = tuple(map(self.species.index, (*reactants, *products)))
            pairs += [pair, pair[::-1]][: 1 + reversible]
        return pairs

    def profiles(self) -> Array:
        source, product = np.eye(len(self.initial), dtype=self.rates.dtype)[
            np.array(self._pairs()).T
        ]
        matrix = einsum("r,ri,rj->ij", self.rates, product - source, source)
        propagators = jax.vmap(lambda t: expm(matrix * t, max_squarings=32))(self._elapsed())
        return einsum("tij,j->ti", propagators, self.initial)
