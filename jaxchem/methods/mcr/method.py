"""Calibration by MCR-ALS (de Oliveira et al., Talanta 2014).

    eq. 1     D = C Sᵀ + E                       concentrations C and pure spectra S
    eq. 2-3   C = D (Sᵀ)⁺,  Sᵀ = C⁺ D            in turn, each under its constraints
    eq. 5     c_ALS = b c_ref + b₀               a line for each batch of standards
    eq. 6     ĉ = (c_ALS − b₀) / b               a sample's concentration
    eq. 7     c = (b₂ c_ref + b₀₂ − b₀₁) / b₁    a second batch, on the first one's scale

`resolve.mcr` has eq. 1-3. `spectra` has eq. 5-7, for a vector a sample. For a matrix a sample,
`matrices` resolves the standards and `joined` each sample with them, and c is a peak's area.
"""

from typing import Self

import numpy as np
from jax import Array
from jaxtyping import PyTree

from ...core import validation
from ...core.method import Context, Prediction
from ...core.multiset import require_rank
from ...resolve.rank import estimate_rank, rank_above_noise
from ...uncertainty.levels import Weights
from . import joined, matrices, spectra
from .matrices import MatrixCalibration
from .options import MCROptions
from .spectra import MCRCalibration


class MCR(MCROptions):
    """Resolve the standards into pure spectra, and relate their amounts to concentration.

    With a spectrum or an unfolded chromatogram a sample, unknowns are fitted to the resolved
    profiles. With a matrix a sample, each is resolved together with the standards, so that its
    peaks may shift and it may hold interferents.

    Args:
        components: all that respond in the standards. The default is their estimated rank, and
            no fewer than the analytes' species.
        correlation: for spectra, hold the analytes' profiles at their references, rescaled by
            batch, which is the correlation constraint. False resolves without the references and
            fits the line afterwards, the classical external calibration.
        species: for matrices, the forms of each analyte: one count, or one an analyte.
        unimodal: for matrices, whether each profile has one maximum in each run.
        time_axis: for matrices, the axis of a sample along which peaks shift, 0 or 1.
        on_concentrations, on_spectra: constraints on the standards' resolution, as for
            `mcr_als`. Spectra are non-negative by default unless the data are clearly not.
        max_iter: the most sweeps.
    """

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        species = validation.per_analyte(self.species, "species", Y.shape[1])
        if X.ndim > 3:
            raise ValueError(f"MCR takes a spectrum or a matrix a sample, not shape {X.shape[1:]}")
        if X.ndim == 2 and (max(species) > 1 or self.unimodal):
            raise ValueError("species and unimodal need a matrix a sample, but X holds spectra")
        if X.ndim == 3 and (context.batch is not None or context.pure is not None):
            raise ValueError("batch and pure need a vector a sample: add preprocess.Unfold()")
        rows = X if X.ndim == 2 else matrices.stacked(self, X)
        components = self.components
        if context.pure is not None:
            if components not in (None, len(context.pure)):
                raise ValueError(f"components={components}, but pure has {len(context.pure)} runs")
            components = len(context.pure)
        elif components is None:
            if validation.is_traced(rank := estimate_rank(rows)):
                raise TypeError("components sets array shapes, so under jit give MCR(components=n)")
            components = max(int(np.asarray(rank)), sum(species))
            if X.ndim == 2 and components > sum(species):
                # Spectra hold more than the analytes, and a regression gains from all that varies.
                components = int(rank_above_noise(rows))
        if components < sum(species):
            what = "analytes" if max(species) == 1 else "species"
            raise ValueError(f"components={components} is fewer than the {sum(species)} {what}")
        require_rank(components if context.pure is None else Y.shape[1], rows.shape)
        settled = self._replace(components=components, species=species)
        if X.ndim == 2:
            spectra.check(settled, X, Y, context)
        validation.independent(Y, "MCR")
        return settled

    def _weighable(self, modes: int) -> tuple[int, ...]:
        """Constraints on the spectra hold for them as measured."""
        return (1 - self.time_axis,) if modes == 2 and self.on_spectra is None else ()

    def _rescaled(self, fit: MatrixCalibration, weights: Weights) -> MatrixCalibration:
        return matrices.rescaled(fit, weights.values)

    def fit(self, X: Array, Y: Array, context: Context) -> MCRCalibration | MatrixCalibration:
        return (spectra if X.ndim == 2 else matrices).fit(self, X, Y, context)

    def _comparable(self, fit: PyTree, X: Array, context: Context) -> Array:
        return (
            spectra.comparable(fit, X, context)
            if X.ndim == 2
            else matrices.comparable(self, fit, X)
        )

    def predict(self, fit: PyTree, X: Array, context: Context) -> Prediction:
        if X.ndim == 2:
            return spectra.predict(fit, X, context)
        if context.present is not None:
            raise ValueError("present needs a model that was calibrated with pure")
        return joined.predict(self, fit, X, context)
