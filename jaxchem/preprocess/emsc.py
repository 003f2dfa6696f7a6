"""Extended multiplicative signal correction (Martens and Stark, J. Pharm. Biomed. Anal. 1991)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.products import epsilon, length, matmul, ratio

from ..core import validation
from ..core.frozen import keyword, static
from .steps import MSC, learned


class EMSC(MSC):
    """Fit `x = b·reference + polynomial + c·analytes + d·interferents` to each spectrum, and return
    `(x − polynomial − d·interferents) / b`. One with no positive `b` becomes NaN.

    Args:
        reference: by default the standards' mean.
        order: of the polynomial along the channels.
        analytes: (spectra, channels) that are kept, and must not be taken for scatter.
        interferents: (spectra, channels) that are taken out.
    """

    order: int = static(default=2, kw_only=True)
    analytes: Any = keyword(default=None)
    interferents: Any = keyword(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=validation.count(self.order, "EMSC order", 0))
        for name in "analytes", "interferents":
            if (given := getattr(self, name)) is not None:
                spectra = validation.own_copy(given, f"EMSC {name}", missing=False)
                self._set(**{name: spectra.reshape(-1, spectra.shape[-1])})

    def apply(self, X: Array) -> Array:
        if X.ndim != 2:
            raise ValueError(f"EMSC takes (samples, channels), not shape {X.shape}")
        reference, channels = learned(self, self.reference, X), X.shape[1]
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), self.order).T
        removed = jnp.vstack([jnp.asarray(powers, X.dtype), self._spectra("interferents", X)])
        terms = jnp.vstack([removed, self._spectra("analytes", X), jnp.nan_to_num(reference)])
        if len(terms) >= channels:
            raise ValueError(f"EMSC has {len(terms)} terms, too many for {channels} channels")
        seen, x = ~jnp.isnan(X + reference), jnp.nan_to_num(X)
        gram, sides = normal_equations(terms, x.T, seen.T.astype(X.dtype))
        # The reference comes last, so it gets zero if the other terms can make it.
        weights = nnls_gram(gram, sides, Limits()).x
        slope, rest = weights[-1][:, None], x - matmul(weights[: len(removed)].T, removed)
        follows = slope * length(terms[-1]) > epsilon(X) ** 0.5 * length(x, 1, True)
        return jnp.where(follows & ~jnp.isnan(X), ratio(rest, slope), jnp.nan)

    def _spectra(self, name: str, X: Array) -> Array:
        if (given := getattr(self, name)) is None:
            return X[:0]
        shape = len(given), X.shape[1]
        validation.expect_shape(given, f"EMSC {name}", shape, "(spectra, channels)")
        return jnp.asarray(given, X.dtype)
