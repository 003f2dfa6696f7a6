"""First-order reaction schemes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import expm
from jaxchem_kernels.products import einsum

from ..core import validation
from ..core.frozen import static
from .model import Free, PhysicalModel


class FirstOrder(PhysicalModel):
    """c(t) = exp(K t) c(0), by the matrix exponential, which equal rates do not upset.

    Args:
        reactions: (from, to) pairs of species, counted from 0.
        rates: one a reaction.
        time: one value a row, since the start.
        initial: the concentration of each species at time zero.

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

    free: ClassVar[Any] = {"rates": Free(lower=0)}
    _exchangeable = _factors = ("rates",)

    def __post_init__(self) -> None:
        for name in ("rates", "time", "initial"):
            values = validation.own_copy(getattr(self, name), name, missing=False)
            if values.ndim != 1 or (not validation.is_traced(values) and np.min(values) < 0):
                raise ValueError(f"{name} must be a list of values, none below zero")
            self._set(**{name: values})
        pairs = tuple(validation.indices(pair, "a reaction") or () for pair in self.reactions)
        if any(len(pair) != 2 or max(pair) >= len(self.initial) for pair in pairs):
            raise ValueError(
                f"reactions must be (from, to) pairs of the {len(self.initial)} species in "
                f"initial, counted from 0, not {self.reactions}"
            )
        validation.expect_shape(self.rates, "rates", (len(pairs),), "(reactions,)")
        self._set(reactions=pairs)

    def profiles(self) -> Array:
        source, product = np.eye(len(self.initial), dtype=self.rates.dtype)[
            np.array(self.reactions).T
        ]
        matrix = einsum("r,ri,rj->ij", self.rates, product - source, source)
        propagators = jax.vmap(lambda t: expm(matrix * t, max_squarings=32))(jnp.asarray(self.time))
        return einsum("tij,j->ti", propagators, self.initial)
