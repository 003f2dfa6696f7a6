"""Rotational ambiguity: how far profiles can change while the fit and its constraints stay."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.batching import map_samples, size_of
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, ratio
from jaxtyping import PyTree

from ..core import validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.status import Status, first_of
from .mcr import MCRFit, rules_by_side
from .rotation import Factors, Rotations, deviations

# A profile may break a constraint by this many deviations of its own noise.
_SLACK = 3.0


class Bands(Frozen):
    """The result of `feasible_bands`. The first axis is each component at its least and most."""

    concentrations: Array  #: (2, rows, components)
    spectra: Array  #: (2, components, channels)
    contributions: Array  #: (2, components) the norm of its signal over that of the whole fit
    status: Array


@placed
def feasible_bands(fit: MCRFit, *, slack: float = _SLACK) -> Bands:
    """The extreme profiles that fit as well as `fit` and obey its constraints.

    Over all rotations `C T⁻¹, T S`, each component's share of the signal is minimised and
    maximised (Tauler, J. Chemom. 2001). Where the scale is open, spectra keep their length.

    Args:
        fit: from `mcr_als`.
        slack: how far a point may break a constraint, in deviations of its noise. With 0, noise
            in a baseline forbids rotations that the true profiles allow.
    """
    if not isinstance(fit, MCRFit):
        raise TypeError(f"feasible_bands takes the result of mcr_als, not {type(fit).__name__}")
    if not validation.is_traced(slack) and not slack >= 0:
        raise ValueError(f"slack must be zero or more deviations, not {slack}")
    return _bands(constant(fit), slack)


@compiled()
def _bands(fit: MCRFit, slack: float) -> Bands:
    fitted = fit.concentrations.reshape(-1, len(fit.spectra)).T, fit.spectra
    gaps, start = [jnp.isnan(f) for f in fitted], [jnp.nan_to_num(f) for f in fitted]
    k, dtype = len(fit.spectra), fit.spectra.dtype
    rules = rules_by_side(fit._constraints, k, fit._sizes, dtype)
    rotations = Rotations(
        start=start, gaps=gaps, rules=rules, noise=(slack * fit._noise).astype(dtype)
    )
    whole = jnp.sqrt(jnp.sum(matmul(start[0], start[0].T) * matmul(start[1], start[1].T)))

    def extreme(sign: Array, component: Array) -> PyTree:
        def share(factors: Factors) -> Array:
            return length(factors[0][component]) * length(factors[1][component]) / whole

        factors, *ended = rotations.minimise(lambda factors: sign * jnp.log(share(factors)))
        pairs = zip(gaps, factors, strict=True)
        return *(jnp.where(gap, jnp.nan, f)[component] for gap, f in pairs), share(factors), *ended

    signs, components = jnp.repeat(jnp.array([1, -1], dtype), k), jnp.tile(jnp.arange(k), 2)
    ends = map_samples(extreme, signs, components, shared=k * size_of(start))
    rows, spectra, shares, settled, obeys = (end.reshape(2, k, *end.shape[1:]) for end in ends)
    status = first_of(
        ((fit.status != 0) & (fit.status != Status.UNDETERMINED), fit.status),
        (~jnp.all(shares < 100), Status.AMBIGUOUS),  # nothing bounds the rotation
        (~jnp.all(obeys), Status.CONSTRAINTS_UNMET),
        (~jnp.all(settled), Status.MAX_ITER),
    )
    return Bands(
        concentrations=rows.mT.reshape(2, *fit.concentrations.shape),
        spectra=spectra,
        contributions=shares,
        status=status,
    )


def exchange_limits(
    profiles: Array, spectra: Array, seen: Array, noise: Array, peaks: Array, nonnegative: Array
) -> Array:
    """(calibrated, 2): the most area that each calibrated component can lose, and gain.

    Standards fix their spectra, so they can trade only with the other components: a profile takes
    β times another's, whose spectrum gives up β times its own. Non-negativity limits β as for two
    components (Lawton and Sylvestre, Technometrics 1971), here for each pair in turn.
    `seen` marks the channels that were measured. Spectra of both signs limit nothing, and then a
    profile can gain only where its own peak, one of the `peaks`, is not zero.
    """
    spectra, calibrated = spectra * seen[None], len(peaks)

    def most_removable(this: Array, other: Array, deviation: Array) -> Array:
        """The most of `other` that `own` can lose, at the points that limit it beyond doubt."""
        limits = jnp.where(other > 0, ratio(this + _SLACK * deviation, other), jnp.inf)
        tight = limits - jnp.min(limits) <= ratio(_SLACK * deviation, other)
        weights = jnp.where(tight & (other > 0), other, 0)
        return jnp.maximum(ratio(jnp.sum(weights * this), jnp.sum(weights * other)), 0)

    def pairs(factor: Array, others: Array, this: slice, other: slice) -> Array:
        each = jax.vmap(jax.vmap(most_removable, (None, 0, None)), (0, None, 0))
        return each(factor[this], factor[other], deviations(others, noise)[this, 0])

    analytes, unknown = slice(calibrated), slice(calibrated, None)
    areas = jnp.abs(jnp.sum(profiles[unknown], axis=1))
    lost = matmul(pairs(profiles, spectra, analytes, unknown), areas)
    gained = matmul(areas, pairs(spectra, profiles, unknown, analytes))
    by_shape = matmul(pairs(profiles.at[analytes].set(peaks), spectra, analytes, unknown), areas)
    return jnp.stack([-lost, jnp.where(nonnegative, gained, by_shape)], axis=1)
