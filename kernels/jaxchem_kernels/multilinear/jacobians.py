"""The Jacobian of a fitted signal, in two forms that spare most of its cells.

The cost of a residual needs only a few products with it. For those, a signal is a matrix with the
first mode as its rows, and `rows` and `columns` are a few profiles of that matrix, as columns.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..products import einsum, identity, matmul


class Corner(NamedTuple):
    """Signals that lie in the first cells of each mode, and are zero beyond them."""

    cells: Float[Array, "parameters *corner"]

    def corner(self, array: Array) -> Array:
        """The cells of each row of `array` that the signals have in the other modes, flat."""
        others = self.cells.shape[2:]
        return array[:, *map(slice, others)].reshape(len(array), math.prod(others))

    @property
    def _matrices(self) -> Array:
        return self.cells.reshape(*self.cells.shape[:2], -1)

    def times(self, array: Array) -> Float[Array, "parameters"]:
        """The product of each signal with the whole `array`."""
        cells = self.corner(array[: self.cells.shape[1]]).ravel()
        return matmul(cells, self.cells.reshape(len(self.cells), -1).T)

    def on_rows(self, rows: Array) -> "Corner":
        """With the first mode as coordinates on these profiles."""
        reduced = einsum("mi,pmq->piq", rows[: self.cells.shape[1]], self._matrices)
        return Corner(reduced.reshape(*reduced.shape[:2], *self.cells.shape[2:]))

    def gram(self, rows: Array, columns: Array) -> Float[Array, "parameters parameters"]:
        """The products of the signals J with (I − rows rowsᵀ) J (I − columns columnsᵀ). Here
        `columns` has the shape of the other modes after its first axis."""
        U, V, J = rows[: self.cells.shape[1]], self.corner(columns), self._matrices
        kept = J - einsum("pmj,jq->pmq", einsum("pmq,jq->pmj", J, V), V)
        metric = identity(len(U), U.dtype) - matmul(U, U.T)
        return einsum("pmq,rmq->pr", kept, einsum("mn,rnq->rmq", metric, J))


class Products(NamedTuple):
    """Signals that are weighted sums of a few terms, each one profile times one spectrum."""

    weights: Float[Array, "parameters terms"]
    profiles: Float[Array, "terms rows"]
    spectra: Float[Array, "terms *others"]

    @property
    def _flat(self) -> Array:
        return self.spectra.reshape(len(self.spectra), -1)

    def times(self, array: Array) -> Float[Array, "parameters"]:
        on_profiles = matmul(self.profiles, array.reshape(len(array), -1))
        return matmul(self.weights, jnp.sum(on_profiles * self._flat, axis=1))

    def on_rows(self, rows: Array) -> Corner:
        shares = self.weights[:, None] * matmul(self.profiles, rows).T[None]
        reduced = einsum("pim,mq->piq", shares, self._flat)
        return Corner(reduced.reshape(*reduced.shape[:2], *self.spectra.shape[1:]))

    def gram(self, rows: Array, columns: Array) -> Float[Array, "parameters parameters"]:
        def beside(vectors: Array, others: Array) -> Array:
            along = matmul(vectors, others)
            return matmul(vectors, vectors.T) - matmul(along, along.T)

        columns = columns.reshape(len(columns), self._flat.shape[1]).T
        terms = beside(self.profiles, rows) * beside(self._flat, columns)
        return matmul(matmul(self.weights, terms), self.weights.T)


Jacobian = Corner | Products
