"""One titration, and what is known of its analytes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.products import matmul

from ...models.acid_base import AcidBase


class Run(NamedTuple):
    """A sample, and what is known of its analytes. Unused rows and channels are zero.

    Its parameters are each concentration as a share of `range`, then all the pKa values.
    """

    x: Array
    ph: Array
    rows: Array  # 1 where measured
    channels: Array
    cells: Array
    pka: tuple[Array, ...]
    spectra: Array
    range: Array
    drift: Array

    def start(self, shares: Array | float) -> Array:
        return jnp.concatenate([shares * jnp.ones_like(self.range), *self.pka])

    def bounds(self) -> tuple[Array, Array]:
        half_width = jnp.where(jnp.arange(len(self.start(0))) < len(self.pka), jnp.inf, self.drift)
        return self.start(0) - half_width, self.start(0) + half_width

    def model(self, parameters: Array) -> AcidBase:
        edges = np.cumsum([len(self.pka), *map(len, self.pka[:-1])])
        shares, *pka = jnp.split(parameters, edges.tolist())
        return AcidBase(pka, self.ph, shares * self.range, dilution=self.rows)

    def signal(self, parameters: Array) -> Array:
        return matmul(self.model(parameters).profiles(), self.spectra)

    def freedom(self, count: Array) -> Array:
        spent = len(self.start(0)) + count * (jnp.sum(self.rows) + self.channels - count)
        return self.cells - spent


def prepare(
    x: Array,
    ph: Array,
    pka: tuple[Array, ...],
    spectra: Array,
    full_scale: Array,
    drift: Array,
    missing: bool | None,
) -> Run:
    seen = ~jnp.isnan(x + 0 * jnp.sum(spectra, axis=0, keepdims=True))
    rows, channels = jnp.any(seen, axis=1), jnp.any(seen, axis=0)
    if missing is not False:
        x = lowrank.complete(jnp.where(rows[:, None] & channels[None], x, 0))
    spectra = jnp.where(channels[None], spectra, 0)
    return Run(
        x=x,
        ph=jnp.nan_to_num(ph),
        rows=rows.astype(x.dtype),
        channels=jnp.sum(channels, dtype=x.dtype),
        cells=jnp.sum(seen, dtype=x.dtype),
        pka=pka,
        spectra=spectra,
        range=full_scale,
        drift=jnp.asarray(drift, x.dtype),
    )
