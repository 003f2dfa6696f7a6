"""The table of rival explanations that are weighed against a sample's fit.

A rival is a function from a `FittedSample` to a `Doubt`. To add one, write it in `rivals/` and list
it in `rivals_of`. Its spread then joins `std` and the error bound that decides the flag.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.small import diagonal, whitening
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, root
from jaxtyping import Float

from ..core import thresholds
from ..core.method import Context
from ..core.status import Evidence
from .basis import Basis
from .calibrated import CalibratedSignals
from .moving.changes import KINDS
from .moving.motion import STILL
from .polish import Fitted
from .residual import Cutoff, Noise
from .rivals.attenuation import Attenuations, Fit, attenuation_spread, attenuations
from .search.solver import Solution


class FittedSample(NamedTuple):
    """What a rival is given."""

    solution: Solution
    fitted: Fitted
    noise: Noise
    readout: Float[Array, "analytes k"]  # each result's derivative by the coefficients


class Doubt(NamedTuple):
    """What a rival returns."""

    spread: Float[Array, "analytes"]  # of the results, in shares of the range; see `rivals.weights`
    decisive: Array | None = None  # the results that are flagged, however small their spread


Rival = Callable[[FittedSample], Doubt]


def rivals_of(calibrated: CalibratedSignals, basis: Basis, context: Context) -> dict[str, Rival]:
    """By name. If `Evidence` has a field of that name, it keeps the spread to explain a flag."""
    rivals: dict[str, Rival] = {
        "movement": partial(_found_in_the_search, slice(KINDS)),
        "second_peak": partial(_found_in_the_search, slice(KINDS, None)),
    }
    # Where the standards move, the samples' shapes change in any case.
    if context.auto and any(context.ranks) and not context._moved:
        held = constant(basis)
        shared = attenuations(held.signals, held.origin, constant(calibrated.spans))
        at_rest = context._motion is None or context._motion.mode == STILL
        rivals["attenuation"] = partial(_attenuation, held, shared, at_rest)
    return rivals


def weighed(
    rivals: dict[str, Rival], sample: FittedSample, evidence: Evidence
) -> tuple[Float[Array, "analytes"], Evidence]:
    """The spread of all the rivals, added in squares, and the evidence with them."""
    doubts = {name: rival(sample) for name, rival in rivals.items()}
    spread = root(sum(doubt.spread**2 for doubt in doubts.values()))
    bound = evidence.error_bound + 2 * spread
    for doubt in doubts.values():
        if doubt.decisive is not None:
            bound = jnp.where(doubt.decisive, jnp.inf, bound)
    named = {name: doubt.spread for name, doubt in doubts.items() if name in Evidence._fields}
    return spread, evidence._replace(error_bound=bound, **named)


def _found_in_the_search(rows: slice, sample: FittedSample) -> Doubt:
    """Other kinds of movement, and second peaks, are weighed in the search itself."""
    return Doubt(length(matmul(sample.readout, sample.solution.rivals[rows].T), axis=1))


def _attenuation(
    basis: Basis, shared: Attenuations, at_rest: Array | bool, sample: FittedSample
) -> Doubt:
    solution, fitted, k = sample.solution, sample.fitted, len(basis.signals)
    fit = Fit(
        coefficients=fitted.parameters[:k],
        offset=basis.offset,
        interferents=fitted.interferents,
        terms=jnp.max(solution.ranks),
        residual=fitted.residual,
        cutoff=Cutoff(solution.noise_floor, solution.cutoff),
        change=None,
        occam=0,
    )
    if solution.changes is not None:
        pivots = diagonal(whitening(solution.curvature))[k:] ** -2
        fit = fit._replace(
            change=basis.signal(solution.mode, 0 * solution.parameters, solution.changes),
            occam=jnp.sum(jnp.log(pivots / solution.penalty[k:])),
        )
    spread, certain = attenuation_spread(shared, sample.noise, fit, sample.readout)
    spread *= at_rest
    return Doubt(spread, decisive=certain & (spread > thresholds.MATERIAL))
