"""Bilinear least squares for analytes with equilibrating species.

The paper is on four colorants in powder drinks; docs/papers.md has our departures from it.

    eq. 1-3   S = Y⁺ X                        each analyte's signal at unit concentration
    eq. 4     S_n ≈ Σ_s g_s b_s c_sᵀ          cut to one singular term for each species
    eq. 5-8   y = S⁺ vec(x)                   a sample's concentrations, by least squares
    eq. 9-13  x = Σ_n y_n S_n + L + E         RBL: with interferents L of low rank, ‖E‖ is least

For cubes the terms are PARAFAC components, and L is a Tucker model.
"""

from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.spectral import svd
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths, matmul, unit

from ..core import thresholds, validation
from ..core.frozen import Frozen, static
from ..core.method import Compounds, Context, Method, Prediction
from ..core.status import Status, apart_from, first_of
from ..resolve.parafac import decompose
from ..separation.calibrated import CalibratedSignals, calibrated_signals, zero_where_measured
from ..separation.linear import least_squares, standard_scores
from ..separation.separate import separate
from ..uncertainty.errors import Precision, precision
from ..uncertainty.levels import Weights
from ..uncertainty.noise import learn_noise
from ..uncertainty.pattern import learn_pattern
from ..uncertainty.quality import calibration_error, follows_through_zero
from .species import species_shown, unit_signals


class BLLSCalibration(Frozen):
    """What `BLLS` learns."""

    profiles: tuple[Array, ...]  #: a (points, species) array a mode; the first carries the sizes
    rmsec: Array  #: (analytes,)
    status: Array
    _signals: CalibratedSignals
    _range: Array  # (analytes,)
    _precision: Precision
    _by_species: Array  # (species, cells): each species' least-squares estimator


class BLLS(Method):
    """Classical least squares on each analyte's signal, reduced to a few multilinear terms.

    The signals at unit concentration are Y⁺X. Each is cut to `species` terms: singular vectors
    for matrices, PARAFAC components for cubes. Interferents are removed by RBL or RTL. A
    background that all the standards share is subtracted from them and from the samples.

    Args:
        species: forms of each analyte that differ in both modes, such as an acid and its base;
            one count, or one an analyte. By default each analyte gets as many as the standards
            show. The count sets array shapes, so under `jit` the default is one, and the model is
            `UNCALIBRATED` if the standards show more.
    """

    species: Any = static(default=None)

    _additive = True
    _iterative = False

    def __post_init__(self) -> None:
        if self.species is not None:
            self._set(species=validation.counts(self.species, "species"))

    def _species(self, analytes: int) -> tuple[int, ...]:
        return validation.per_analyte(self.species or 1, "species", analytes)

    def _with_species(self, X: Array, Y: Array, context: Context) -> Self:
        validation.multiway(X, "BLLS")
        validation.real_array(Y, "Y for BLLS", missing=False)
        validation.independent(Y, "BLLS")
        if self.species is not None or validation.is_tracing(X, Y):
            return self
        return self._replace(species=tuple(species_shown(X, Y, context.missing).tolist()))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        if (method := self._with_species(X, Y, context)).species is None:
            return method
        species = method._species(Y.shape[1])
        if max(species) > (max_rank := sorted(X.shape[1:])[-2]):
            raise ValueError(
                f"species={self.species} is more than the {max_rank} that samples hold"
            )
        return self._replace(species=species)

    def _compounds(self, analytes: int) -> Compounds:
        return Compounds(self._species(analytes), unlisted=0)

    def _weighable(self, modes: int) -> tuple[int, ...]:
        return tuple(range(modes))

    def _rescaled(self, fit: BLLSCalibration, weights: Weights) -> BLLSCalibration:
        return fit._replace(profiles=weights.on_profiles(fit.profiles))

    def signals(self, X: Array, Y: Array, context: Context) -> Array:
        """Eq. 1-3: each analyte's signal at unit concentration, (analytes, ...), NaN where unknown.

        A subclass may find them in its own way, and keeps all the rest of the method.
        """
        return unit_signals(X, Y, context.missing)

    def fit(self, X: Array, Y: Array, context: Context) -> BLLSCalibration:
        missing, analytes = context.missing, Y.shape[1]
        background, has_background = _background(X, Y, missing)
        net, counts = X - background[None], self._species(analytes)
        signals, name = self.signals(net, Y, context), f"{type(self).__name__}.signals"
        validation.expect_shape(signals, name, (analytes, *X.shape[1:]), "(analytes, ...)")
        terms, ended = _species_terms(signals, counts, missing)
        signals = jnp.stack([tensor.with_gaps(tensor.compose, factors) for factors in terms])
        profiles = [jnp.concatenate(mode) for mode in zip(*terms, strict=True)]
        origin = zero_where_measured(signals, X) + background
        # A slice that one analyte leaves undetermined is lost for them all.
        for others in combinations(range(origin.ndim), origin.ndim - 1):
            signals = jnp.where(jnp.all(jnp.isnan(origin), others, keepdims=True)[None], 0, signals)

        def measured(arrays: Array) -> Array:
            return jnp.where(jnp.isnan(origin).reshape(1, -1), 0, arrays.reshape(len(arrays), -1))

        # Eq. 5 on the standards themselves shows the noise, and whether they follow Y.
        scores, residuals = standard_scores(
            measured(signals), (X - origin[None]).reshape(len(X), -1), missing
        )
        residuals, spent = residuals.reshape(X.shape), analytes + has_background
        rmsec = calibration_error(scores, Y, spent)
        noise = learn_noise(X, residuals, 0, context, analytes)
        independent = jnp.all(jnp.any(orthonormal(measured(signals))[1] != 0, axis=1))
        sound = independent & follows_through_zero(scores, Y, rmsec)
        if self.species is None:  # they could not be counted beforehand
            sound &= jnp.all(species_shown(*constant((X, Y)), missing) == 1)

        species, to_species = orthonormal(
            measured(tensor.khatri_rao(list(map(jnp.nan_to_num, profiles))))
        )
        full_scale = jnp.max(jnp.abs(Y), axis=0)
        calibrated = calibrated_signals(
            signals, origin, noise, jnp.diag(1 / full_scale), residuals, len(species)
        )
        estimators = calibrated.estimators()
        noise_gain, pattern = (
            full_scale * lengths(estimators),
            learn_pattern(X, Y, residuals, estimators, context),
        )
        design = jnp.column_stack([Y, jnp.full(len(Y), has_background, Y.dtype)])
        errors = precision(design, Y, noise.measured, noise_gain, rmsec, spent, False, pattern)
        return BLLSCalibration(
            profiles=tuple(profile.T for profile in profiles),
            rmsec=rmsec,
            status=first_of(
                (~sound, Status.UNCALIBRATED), jnp.max(apart_from(ended, Status.UNDETERMINED))
            ),
            _signals=calibrated,
            _range=full_scale,
            _precision=errors.by_slope(True),
            _by_species=matmul(to_species.T, species),
        )

    def predict(self, fit: BLLSCalibration, X: Array, context: Context) -> Prediction:
        """Eq. 5, or with interferents eq. 9-13."""
        counts = self._species(len(fit.rmsec))
        whiten = fit._precision.whiten[0, :, : len(counts)]
        separation = separate(fit._signals, X, context, fit._by_species, whiten)
        tied = separation.scores[:, np.repeat(range(len(counts)), counts)]
        terms = jnp.pad(separation.scores, ((0, 0), (0, 1)), constant_values=1)
        # A model from release 0.1.0 has no term for a background.
        position = fit._precision.position(terms[:, : fit._precision.whiten.shape[-1]])
        prediction = separation.prediction(separation.scores, fit._range[None], position)
        return prediction._replace(species=tied + separation.probed)


def _background(X: Array, Y: Array, missing: bool | None) -> tuple[Array, Array]:
    """The signal at zero concentration, and whether the standards show one; else zeros.

    The paper has none. It is taken only if it explains most of what eq. 1 leaves, since it would
    else follow noise and misfit.
    """
    cells, spare = X.reshape(len(X), -1).T, len(Y) - Y.shape[1] - 1
    if spare < 1:
        return jnp.zeros_like(X[0]), jnp.asarray(False)
    fitted, left = least_squares(jnp.vstack([Y.T, jnp.ones_like(Y.T[:1])]), cells, missing)
    without = jnp.nansum(least_squares(Y.T, cells, missing)[1] ** 2) / (spare + 1)
    rounding = (thresholds.ROUNDING * epsilon(X)) ** 2 * jnp.nansum(X**2)
    shown = jnp.nansum(left**2) / spare + rounding < thresholds.MOST_LEFT * without
    # Signals that fall as the references rise are no background, but references in reverse.
    background, mean = jnp.nan_to_num(fitted[:, -1]), jnp.nan_to_num(jnp.nanmean(cells, axis=1))
    shown &= matmul(unit(background), unit(mean - background)) > thresholds.REVERSED
    return jnp.where(shown, background, 0).reshape(X.shape[1:]), shown


def _species_terms(
    signals: Array, species: tuple[int, ...], missing: bool | None
) -> tuple[list[list[Array]], Array]:
    """Eq. 4 for each analyte, and each fit's status. Those of one count share a program."""
    by_analyte: dict[int, Any] = {}
    for count in set(species):
        alike = np.flatnonzero(np.array(species) == count)
        fits = jax.lax.map(partial(_terms, count=count, missing=missing), signals[alike])
        by_analyte |= {
            analyte: jax.tree.map(itemgetter(i), fits) for i, analyte in enumerate(alike.tolist())
        }
    terms, ended = zip(*(by_analyte[analyte] for analyte in range(len(species))), strict=True)
    return list(terms), jnp.stack(ended)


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
