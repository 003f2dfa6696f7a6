"""Calibration of spectrophotometric titrations (Diewok et al., Anal. Chem. 2003).

    eq. 1   D = C Sᵀ + E                                         a row of D for each pH
    eq. 5   [H_(n−i) A] = c_A β_i [H⁺]^(n−i) / Σ_j β_j [H⁺]^(n−j)    with β_i = K₁ ⋯ K_i

`fit` finds the standards' pKa and spectra S, with C from eq. 5 as `AcidBase` has it. `predict`
fits c_A and pKa beside the interferents: `direct`, or the paper's `two_steps` of eq. 2-3.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.small import inverse, orthonormal
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.products import einsum, matmul, root

from ...core import thresholds, validation
from ...core.frozen import Frozen, keyword, static
from ...core.method import Context, Method, Prediction
from ...core.status import Status, first_of
from ...models.acid_base import AcidBase, as_acids, fractions
from ...models.fit import fit_models
from ...models.model import Free
from ...separation.residual import Noise
from ...uncertainty.errors import Precision, precision
from ...uncertainty.levels import Weights
from ...uncertainty.noise import learn_noise
from ...uncertainty.pattern import learn_pattern
from ...uncertainty.quality import calibration_error, follows_through_zero
from .direct import direct_fit
from .run import Run, prepare
from .two_steps import two_steps


class TitrationCalibration(Frozen):
    """What `Titration` learns."""

    pka: tuple[Array, ...]  #: for each analyte, in the standards
    spectra: Array  #: (species, channels), at unit concentration
    status: Array
    _range: Array  # (analytes,) the largest concentration in the standards
    _noise: Noise
    _precision: Precision
    _whiten: Array  # (species, species): turns the standards' profiles into orthonormal ones
    _standards: tuple[Array, Array] | None  # their stacked spectra and profiles, for `two_steps`


class Titration(Method):
    """Quantify acids from spectra along a pH titration, beside unknown interferents.

    Pass `ph`, one value a row, to `calibrate` and `predict`. One standard an analyte is enough,
    and must hold nothing else. Correct the spectra for dilution first.

    Args:
        pka: rough values for the analyte, or a list of those for several.
        drift: how far a sample's pKa may lie from the standard's.
        two_steps: use the paper's hard-soft MCR-ALS, first with pKa fixed and then loose. The
            default fits concentration and pKa directly, with the interferents projected out.
        ratios: for `two_steps`, the starting concentrations as multiples of the standard's.
            The direct fit needs none.
    """

    pka: Any
    drift: Any = keyword(default=0.5)
    two_steps: bool = static(default=False, kw_only=True)
    ratios: Any = keyword(default=(0.1, 10.0))

    facts = ("ph",)
    _additive = True

    def __post_init__(self) -> None:
        acids = as_acids(self.pka)
        ratios = validation.own_copy(self.ratios, "ratios", missing=False).reshape(-1)
        if not validation.is_traced(self.drift) and not 0 <= self.drift < np.inf:
            raise ValueError(f"drift must be zero or more pH units, not {self.drift}")
        if not validation.is_traced(ratios) and np.min(ratios) <= 0:
            raise ValueError(f"ratios must be positive, not {ratios}")
        self._set(pka=acids if isinstance(acids, tuple) else (acids,), ratios=ratios)

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        if X.ndim != 3:
            raise ValueError(f"Titration needs X as (samples, rows, channels), not {X.shape}")
        if len(self.pka) != Y.shape[1]:
            raise ValueError(
                f"pka describes {len(self.pka)} acids, but Y has {Y.shape[1]} analytes: "
                "give a list of values for each"
            )
        validation.real_array(Y, "Y for Titration", missing=False)
        validation.independent(Y, "Titration")
        return self

    def _weighable(self, modes: int) -> tuple[int, ...]:
        return (1,)

    def _rescaled(self, fit: TitrationCalibration, weights: Weights) -> TitrationCalibration:
        return fit._replace(spectra=fit.spectra * weights.values[None])

    def fit(self, X: Array, Y: Array, context: Context) -> TitrationCalibration:
        assert context.ph is not None
        ph, flat = context.ph.ravel(), X.reshape(-1, X.shape[-1])
        totals = jnp.where(jnp.isnan(ph)[:, None], 0, jnp.repeat(Y, X.shape[1], axis=0))
        model = AcidBase(self.pka, jnp.where(jnp.isnan(ph), jnp.nanmin(ph), ph), totals)
        fit = fit_models(flat, (model,), ({"pka": Free()},), None, 200, missing=context.missing)
        pka = fit.model[0].pka
        predicted, estimators, residuals = _each_standard(X, context.ph, pka, fit.spectra)
        scatter = calibration_error(predicted, Y, Y.shape[1])
        spent = fit.spectra.size // len(X)
        # Titrations are often differentiated before they get here.
        noise = learn_noise(X, residuals, 0, context._replace(_coloured=True), spent)
        # The noise in the spectra makes terms that have the analytes' own profiles.
        leverage = jnp.max(jnp.sum(orthonormal(Y.T)[0] ** 2, axis=0))
        of_a_spectrum = X.shape[2] + thresholds.CRITICAL_Z * (2 * X.shape[2]) ** 0.5
        noise = noise._replace(
            leverage=leverage * jnp.minimum(of_a_spectrum / noise.largest_term, 1)
        )
        # A channel that no standard measured is simply left out.
        usable = (fit.status == Status.UNDETERMINED) & jnp.any(jnp.all(~jnp.isnan(fit.spectra), 0))
        standards = (flat, fit.concentrations) if self.two_steps else None
        status = first_of(
            (~usable & (fit.status != 0), fit.status),
            (noise.misfit > thresholds.TITRATION_MISFIT * noise.size, Status.UNCALIBRATED),
            (~follows_through_zero(predicted, Y, scatter), Status.UNCALIBRATED),
        )
        noise_gain = root(jnp.mean(jnp.sum(estimators**2, axis=2), axis=0))
        pattern = learn_pattern(X, Y, residuals, jnp.mean(estimators, axis=0), context)
        errors = precision(Y, Y, noise.measured, noise_gain, scatter, Y.shape[1], False, pattern)
        return TitrationCalibration(
            pka=pka,
            spectra=fit.spectra,
            status=status,
            _range=jnp.max(jnp.abs(Y), axis=0),
            _noise=noise,
            _precision=errors.by_slope(True),
            _whiten=orthonormal(fit.concentrations.T)[1],
            _standards=standards,
        )

    def _comparable(self, fit: TitrationCalibration, X: Array, context: Context) -> Array:
        """Each standard has its own pH values, so its fit is drawn anew on common ones."""
        assert context.ph is not None
        predicted, _, residuals = _each_standard(X, context.ph, fit.pka, fit.spectra)
        ph = jnp.linspace(jnp.nanmin(context.ph), jnp.nanmax(context.ph), X.shape[1], dtype=X.dtype)
        fitted = einsum("na,arc->nrc", predicted, _unit_signals(ph, fit.pka, fit.spectra))
        return fitted + jnp.nan_to_num(residuals)

    def predict(self, fit: TitrationCalibration, X: Array, context: Context) -> Prediction:
        def one(x: Array, ph: Array) -> Prediction:
            run = prepare(x, ph, fit.pka, fit.spectra, fit._range, self.drift, context.missing)
            prediction = direct_fit(run, fit._noise, fit._precision, fit._whiten, context)
            if fit._standards is not None:
                prediction = two_steps(
                    run, prediction, *fit._standards, self.ratios, max(context.ranks)
                )
            return _with_pka_checked(run, prediction)

        return map_samples(one, X, context.ph, used=context._used)


def _unit_signals(ph: Array, pka: tuple[Array, ...], spectra: Array) -> Array:
    """(analytes, rows, channels)"""
    edges = np.cumsum([len(acid) + 1 for acid in pka[:-1]]).tolist()
    pairs = zip(pka, jnp.split(jnp.nan_to_num(spectra), edges), strict=True)
    return jnp.stack([matmul(fractions(acid, jnp.nan_to_num(ph)), forms) for acid, forms in pairs])


def _each_standard(
    X: Array, ph: Array, pka: tuple[Array, ...], spectra: Array
) -> tuple[Array, ...]:
    """The concentrations that each gives, their gradients (analytes, cells), and the residuals."""

    def one(x: Array, ph: Array) -> tuple[Array, ...]:
        seen = ~jnp.isnan(x + jnp.sum(spectra, axis=0, keepdims=True))
        signals = (seen[None] * _unit_signals(ph, pka, spectra)).reshape(len(pka), -1)
        estimators = matmul(inverse(matmul(signals, signals.T)), signals)
        amounts = matmul(estimators, jnp.nan_to_num(x).ravel())
        residuals = jnp.where(seen, x - matmul(amounts, signals).reshape(x.shape), jnp.nan)
        return amounts, estimators, residuals

    return jax.vmap(one)(X, ph)


def _with_pka_checked(run: Run, prediction: Prediction) -> Prediction:
    """An absent analyte has no pKa. One that is present must not have pressed on its bound."""
    assert prediction.pka is not None and prediction._evidence is not None
    protons = np.array([len(acid) for acid in run.pka])
    present = jnp.repeat(prediction.concentrations > thresholds.ABSENT * run.range, protons)
    lower, upper = (bound[len(protons) :] for bound in run.bounds())
    bound = present & (lower < upper) & ((prediction.pka <= lower) | (prediction.pka >= upper))
    # Without its transition in the run, nothing tells an analyte from an interferent.
    ph = jnp.where(run.rows > 0, run.ph, jnp.nan)
    seen = [jnp.any((acid > jnp.nanmin(ph)) & (acid < jnp.nanmax(ph))) for acid in run.pka]
    unseen = (prediction.interferents != 0) & ~jnp.all(jnp.stack(seen))
    return prediction._replace(
        pka=jnp.where(present, prediction.pka, jnp.nan),
        status=first_of(
            prediction.status, (unseen, Status.AMBIGUOUS), (jnp.any(bound), Status.AT_BOUND)
        ),
        _evidence=prediction._evidence.unbounded_where(unseen | jnp.any(bound)),
    )
