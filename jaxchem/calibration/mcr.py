"""Calibration by MCR-ALS: the method's options, for spectra and for matrices."""

from typing import Any, Self

import numpy as np
from jax import Array

from .. import _validate
from .._frozen import keyword, static
from .._multiset import require_room
from ..resolve.linear import NonNegative
from ..resolve.rules import as_constraints
from ..resolve.starts import estimate_rank, rank_beyond
from . import mcr_joined, mcr_matrices, mcr_spectra
from .method import Context, Method, Prediction


class MCR(Method):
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

    components: int | None = static(default=None)
    correlation: bool = static(default=True, kw_only=True)
    species: Any = static(default=1, kw_only=True)
    unimodal: bool = static(default=False, kw_only=True)
    time_axis: int = static(default=0, kw_only=True)
    on_concentrations: Any = keyword(default=(NonNegative(),))
    on_spectra: Any = keyword(default=None)
    max_iter: int = static(default=10_000, kw_only=True)

    facts = ("batch", "pure", "present")
    _additive = True

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=_validate.count(self.components, "components"))
        _validate.count(self.max_iter, "max_iter")
        if self.time_axis not in (0, 1):
            raise ValueError(f"time_axis must be 0 or 1, not {self.time_axis!r}")
        self._set(species=_validate.counts(self.species, "species"))
        self._set(on_concentrations=as_constraints(self.on_concentrations, "on_concentrations"))
        if self.on_spectra is not None:
            self._set(on_spectra=as_constraints(self.on_spectra, "on_spectra"))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        species = _validate.per_analyte(self.species, "species", Y.shape[1])
        if X.ndim > 3:
            raise ValueError(f"MCR takes a spectrum or a matrix a sample, not shape {X.shape[1:]}")
        if X.ndim == 2 and (max(species) > 1 or self.unimodal):
            raise ValueError("species and unimodal need a matrix a sample, but X holds spectra")
        if X.ndim == 3 and (context.batch is not None or context.pure is not None):
            raise ValueError("batch and pure need a vector a sample: add preprocess.Unfold()")
        rows = X if X.ndim == 2 else mcr_matrices.stacked(self, X)
        components = self.components
        if context.pure is not None:
            if components not in (None, len(context.pure)):
                raise ValueError(f"components={components}, but pure has {len(context.pure)} runs")
            components = len(context.pure)
        elif components is None:
            if _validate.is_traced(rank := estimate_rank(rows)):
                raise TypeError("components sets array shapes, so under jit give MCR(components=n)")
            components = max(int(np.asarray(rank)), sum(species))
            if X.ndim == 2 and components > sum(species):
                # Spectra hold more than the analytes, and a regression gains from all that varies.
                components = int(rank_beyond(rows, 0.0))
        if components < sum(species):
            what = "analytes" if max(species) == 1 else "species"
            raise ValueError(f"components={components} is fewer than the {sum(species)} {what}")
        require_room(components if context.pure is None else Y.shape[1], rows.shape)
        settled = self._replace(components=components, species=species)
        if X.ndim == 2:
            mcr_spectra.check(settled, X, Y, context)
        _validate.independent(Y, "MCR")
        return settled

    def fit(self, X: Array, Y: Array, context: Context) -> Any:
        return (mcr_spectra if X.ndim == 2 else mcr_matrices).fit(self, X, Y, context)

    def predict(self, fit: Any, X: Array, context: Context) -> Prediction:
        if X.ndim == 2:
            return mcr_spectra.predict(fit, X, context)
        if context.present is not None:
            raise ValueError("present needs a model that was calibrated with pure")
        return mcr_joined.predict(self, fit, X, context)
