"""Bilinear and trilinear least squares, for analytes with several species."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import tensor
from jaxchem_kernels.products import matmul, unit
from jaxchem_kernels.small import orthonormal
from jaxchem_kernels.spectral import svd

from .. import _validate
from .._frozen import Frozen, static
from .._status import Status, apart_from, first_of
from ..resolve.parafac import decompose
from ..separation.motion import Compounds
from .method import Context, Method, Prediction
from .noise import learn_noise
from .quality import calibration_error, follows_through_zero
from .separate import Space, least_squares, separate, space, standard_scores
from .uncertainty import Precision, precision


class BLLSCalibration(Frozen):
    """What `BLLS` learns."""

    profiles: tuple[Array, ...]  # a (points, species) array a mode; the first carries the sizes
    rmsec: Array  # (analytes,)
    status: Array
    _space: Space
    _range: Array  # (analytes,)
    _precision: Precision
    _by_species: Array  # (species, cells): each species' least-squares estimator


class BLLS(Method):
    """Classical least squares on each analyte's signal, reduced to a few multilinear terms.

    The signals at unit concentration are Y⁺X. Each is cut to `species` terms: singular vectors
    for matrices, PARAFAC components for cubes. Interferents are removed by RBL or RTL.

    Args:
        species: forms of each analyte that differ in both modes, such as an acid and its base;
            one count, or one an analyte.
    """

    species: Any = static(default=1)

    _additive = True

    def __post_init__(self) -> None:
        self._set(species=_validate.counts(self.species, "species"))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        _validate.multiway(X, "BLLS")
        species = _validate.per_analyte(self.species, "species", Y.shape[1])
        if max(species) > (room := sorted(X.shape[1:])[-2]):
            raise ValueError(f"species={self.species} is more than the {room} that samples hold")
        _validate.real_array(Y, "Y for BLLS", missing=False)
        _validate.independent(Y, "BLLS")
        return self._replace(species=species)

    def _compounds(self, analytes: int) -> Compounds:
        return Compounds(_validate.per_analyte(self.species, "species", analytes), unlisted=0)

    def fit(self, X: Array, Y: Array, context: Context) -> BLLSCalibration:
        flat = X.reshape(len(X), -1)
        pure = least_squares(Y.T, flat.T, context.missing)[0].T
        # A cell says nothing of an analyte unless a standard that holds it was measured there.
        measured = matmul((Y != 0).T.astype(X.dtype), (~jnp.isnan(flat)).astype(X.dtype)) > 0
        pure = jnp.where(measured, pure, jnp.nan).reshape(-1, *X.shape[1:])
        terms: dict[int, Any] = {}
        for count in set(self.species):
            alike = np.flatnonzero(np.array(self.species) == count)
            found = jax.lax.map(lambda s, n=count: _terms(s, n, context.missing), pure[alike])
            terms.update(
                {a: jax.tree.map(lambda x, i=i: x[i], found) for i, a in enumerate(alike.tolist())}
            )
        factors, ended = zip(*(terms[a] for a in range(len(pure))), strict=True)
        signals = jnp.stack([tensor.with_gaps(tensor.compose, own) for own in factors])
        unknown = jnp.any(jnp.isnan(signals), axis=0) | jnp.all(jnp.isnan(X), axis=0)
        origin = jnp.where(unknown, jnp.nan, jnp.zeros_like(X[0]))
        joined = [jnp.concatenate(mode) for mode in zip(*factors, strict=True)]
        known = lambda rows: jnp.where(unknown.reshape(1, -1), 0, rows.reshape(len(rows), -1))  # noqa: E731
        found, left = standard_scores(known(signals), flat + origin.reshape(1, -1), context.missing)
        rmsec = calibration_error(found, Y, Y.shape[1])
        noise = learn_noise(X, left.reshape(X.shape), 0, context, len(signals))
        basis, transform = orthonormal(
            known(tensor.khatri_rao([jnp.nan_to_num(f) for f in joined]))
        )
        independent = jnp.all(jnp.any(orthonormal(known(signals))[1] != 0, axis=1))
        worst = jnp.max(apart_from(jnp.stack(ended), Status.UNDETERMINED))
        top = jnp.max(jnp.abs(Y), axis=0)
        spanned = space(signals, origin, noise, jnp.diag(1 / top), len(basis))
        return BLLSCalibration(
            tuple(factor.T for factor in joined),
            rmsec,
            first_of(
                (~independent | ~follows_through_zero(found, Y, rmsec), Status.UNCALIBRATED),
                (True, worst),
            ),
            spanned,
            top,
            precision(
                Y, Y, noise.measured, top * spanned.spread(), rmsec, Y.shape[1], False
            ).by_slope(True),
            matmul(transform.T, basis),
        )

    def predict(self, fit: BLLSCalibration, X: Array, context: Context) -> Prediction:
        found = separate(fit._space, X, context, fit._by_species)
        tied = jnp.repeat(found.scores, np.array(self.species), axis=1)
        place = fit._precision.place(found.scores)
        prediction = found.prediction(found.scores, fit._range[None], place)
        return prediction._replace(species=tied + found.probed)


def _terms(signal: Array, count: int, missing: bool | None) -> tuple[list[Array], Array]:
    """The factors, each (count, points), and the status of their fit."""
    status = jnp.zeros((), jnp.int32)
    if signal.ndim > 2 or missing is not False:
        fit = decompose(signal, count, missing=missing)
        factors, status = [factor.T for factor in fit.factors], fit.status
        # Only the sum of the terms is used, and that is sound even where they are not.
        status = apart_from(status, Status.COLLAPSED, Status.DEGENERATE)
        if signal.ndim > 2:
            return factors, status
        signal = tensor.with_gaps(tensor.compose, factors)
    left, values, right = svd(jnp.nan_to_num(signal))
    sign = jnp.where(jnp.sum(right[:count], axis=1, keepdims=True) < 0, -1, 1)
    rows, columns = sign * values[:count, None] * left.T[:count], sign * unit(right[:count], 1)
    unknown = [jnp.all(jnp.isnan(signal), axis=axis)[None] for axis in (1, 0)]
    return [jnp.where(unknown[0], jnp.nan, rows), jnp.where(unknown[1], jnp.nan, columns)], status
