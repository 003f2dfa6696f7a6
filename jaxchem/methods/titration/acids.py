"""Rivals that know the interferents of a titration to be acids.

An acid of one pKa has the profiles α(pH) and 1 − α(pH), and two unknown spectra. That is one
parameter where two free profiles have dozens, so an analyte is told far better from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.lowrank import outside_span
from jaxchem_kernels.algebra.small import diagonal, orthonormal, whitening
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import anywhere, best_of, either
from jaxchem_kernels.multilinear.objective import leading_terms
from jaxchem_kernels.products import einsum, length, matmul, outside, ratio, root, unit
from jaxchem_kernels.solvers.gauss_newton import Minimum, least_squares
from jaxtyping import Float

from ...core import thresholds
from ...models.acid_base import fractions
from ...separation.assessment import ResidualSquares
from ...separation.residual import Noise
from ...separation.rivals.hidden import cosines, smooth_variance
from ...separation.rivals.weights import Rivals, equally_likely
from .run import Run

_PLACES = 25  # pKa values that are tried across the run
# The squares that one more acid may have outside the analytes' spectra, in variances of the noise.
# The fainter it is, the likelier that it was not counted.
_SIZES = 15 * 3.0 ** np.arange(8)
_LOG_PRIOR = np.log(_SIZES**-0.5 / np.mean(_SIZES**-0.5))
# And so many times that inside each of them. A close relative absorbs much as the analyte does.
_INSIDE = 8
_CLEAR = 10  # cutoffs, from which a term shows its own profile


def _forms(run: Run, pka: Array) -> Float[Array, "2 rows"]:
    return fractions(pka[None], run.ph).T * run.rows[None]


def _places(run: Run) -> Float[Array, "places"]:
    measured = run.rows > 0
    low = jnp.min(run.ph, where=measured, initial=jnp.inf)
    return jnp.linspace(low, jnp.max(run.ph, where=measured, initial=-jnp.inf), _PLACES)


class BesideAnAcid(NamedTuple):
    """A run whose last parameter is the pKa of an unknown acid. Its spectra are the best ones."""

    run: Run
    present: Array

    def bounds(self) -> tuple[Array, Array]:
        (lower, upper), places = self.run.bounds(), _places(self.run)
        ends = self.present * (places[0] - 1), self.present * (places[-1] + 1)
        return jnp.append(lower, ends[0]), jnp.append(upper, ends[1])

    def signal(self, parameters: Array) -> Array:
        analytes = self.run.signal(parameters[:-1])
        profiles = self.present * orthonormal(_forms(self.run, parameters[-1]))[0]
        return analytes + matmul(profiles.T, matmul(profiles, self.run.x - analytes))

    def jacobian(self, parameters: Array) -> Float[Array, "parameters rows channels"]:
        """Zero for a parameter that is fixed."""
        free = jnp.less(*self.bounds())[:, None, None]
        return free * jnp.moveaxis(jax.jacfwd(self.signal)(parameters), -1, 0)


class Acid(NamedTuple):
    taken: Array  # whether it explains the sample as well as the free profiles do
    drifts: Array  # whether the analytes' pKa values differ from the standards'
    parameters: Array
    curvature: Array
    doubt: Array  # (analytes,) the spread that the other answer to `drifts` leaves
    terms: Tucker
    left: ResidualSquares


def one_acid(run: Run, noise: Noise, free: ResidualSquares) -> Acid:
    """The interferents as one acid, in place of two or more `free` profiles that leave this."""
    analytes, variance = len(run.pka), noise.at_least(free.level).typical ** 2
    foreign, places = outside_span(run.x, run.spectra), _places(run)
    shown = jax.vmap(lambda pka: length(matmul(orthonormal(_forms(run, pka))[0], foreign)))(places)
    wanted, total = free.interferents > 1, jnp.sum(run.x**2)

    def fit(start: Array, drift: Array) -> tuple[Array, Minimum]:
        beside = BesideAnAcid(run._replace(drift=drift), jnp.asarray(True))
        steps = jnp.where(anywhere(wanted), 100, 1)
        best = least_squares(
            lambda x: run.x - beside.signal(x), start, *beside.bounds(), total, max_iter=steps
        )
        return best.x, best

    start = jnp.append(run.start(1), best_of(places, shown))
    both = lax.scan(fit, start, jnp.stack([0 * run.drift, run.drift]))[1]
    held, loose = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))

    # The Occam factor of a drift is the share of its bounds that the data leave open.
    index = jnp.arange(len(start))
    prior = ((index >= analytes) & (index < len(start) - 1)) * 4 / (run.drift + 1e-6) ** 2
    factor = whitening(loose.at.curvature / variance + jnp.diag(prior + (index == len(start) - 1)))
    variances = jnp.sum(factor**2, axis=0)
    occam = jnp.sum(jnp.log(jnp.where(prior > 0, prior * variances, 1)))
    log_odds = ((held.at.loss - loose.at.loss) / variance + occam) / 2
    drifts, apart = log_odds > 0, (held.x - loose.x)[:analytes] ** 2
    moves = root(apart + ~drifts * variances[:analytes])
    doubt = moves * jnp.sqrt(jax.nn.sigmoid(-jnp.abs(log_odds)))
    best = either(drifts, loose, held)

    most, rest = len(free.energies) - 1, run.x - run.signal(best.x[:-1])
    residual = run.x - BesideAnAcid(run, jnp.asarray(True)).signal(best.x)
    rows, energies, columns = leading_terms(rest - residual, most + 1)
    kept = (jnp.arange(most + 1) < 2).astype(rest.dtype)
    bases = tuple((side * kept[None])[:, :most] for side in (rows, columns))
    spared = 2 * jnp.sum(run.rows) - 5  # degrees of freedom, against two free profiles
    left = free._replace(
        interferents=jnp.int32(2),
        squares=best.at.loss,
        plain_squares=jnp.sum(rest**2),
        energies=kept * energies,
        uncounted=leading_terms(residual, 1).energies[0],
        freedoms=free.freedoms.at[2].add(spared),
        converged=best.converged,
    )
    # A test for lack of fit.
    freedom = left.freedoms[2] - free.freedoms[free.interferents]
    critical = variance * (freedom + thresholds.CRITICAL_Z * jnp.sqrt(2 * jnp.abs(freedom)))
    taken = wanted & (left.squares - free.squares < critical) & (left.uncounted < free.cutoff)
    terms = Tucker(jnp.diag(kept * root(energies))[:most, :most], bases)
    return Acid(taken, drifts, best.x, best.at.curvature, doubt, terms, left)


def one_more_acid(
    beside: BesideAnAcid,
    parameters: Float[Array, "parameters"],
    terms: Tucker,
    residual: Float[Array, "rows channels"],
    cutoff: Array,
    prior: Float[Array, "parameters"],
    noise: Noise,
    deviation: Array,
) -> Rivals:
    """An acid that was not counted, because it is faint or the others nearly make its profiles.

    Its spectra are drawn from a Gaussian that is as smooth as the analytes' spectra, so each pKa
    and size has its evidence in closed form. It also takes the place of the interferents' `terms`
    that are near the `cutoff`, since their profiles are mostly noise.
    """
    run, clear = beside.run, (diagonal(terms.core) ** 2 > _CLEAR * cutoff) | beside.present
    residual += tucker.compose(*terms)
    terms = Tucker(terms.core * clear[None], tuple(basis * clear[None] for basis in terms.bases))
    counted, jacobian = terms.bases[0].T, beside.jacobian(parameters)
    residual -= tucker.compose(*terms)
    free = jax.tree.map(lambda values: values * ~beside.present, terms)
    arrays = jax.vmap(tucker.beyond_reach, (None, 0))(
        free, jnp.concatenate([residual[None], jacobian])
    )
    analytes, inside = len(run.pka), orthonormal(run.spectra)[0]
    waves = cosines(run.x.shape[1], run.x.dtype).T * jnp.any(run.spectra != 0, axis=0)[None]
    power = jnp.sum(matmul(waves, unit(run.spectra, axis=1).T) ** 2, axis=1)
    # The principal axes of that Gaussian outside the analytes' spectra.
    smooth = outside(waves, inside) * jnp.sqrt(power + 0.1 * jnp.mean(power))[:, None]
    _, shares, axes = leading_terms(smooth, len(waves))
    shares = jnp.append(
        jnp.full(len(inside), _INSIDE, shares.dtype), ratio(shares, jnp.sum(shares))
    )
    on_axes = einsum("arc,fc->arf", arrays, jnp.vstack([inside, axes.T]))
    flat = arrays.reshape(len(arrays), -1)
    products = matmul(flat, flat.T) + jnp.diag(jnp.pad(prior, (1, 0)))

    variance = smooth_variance(noise, deviation**2, run.x.shape)

    def solved(products: Array) -> tuple[Array, Array, Array]:
        """−2 log evidence, the step of each result, and its variance."""
        factor = whitening(products[1:, 1:] / variance)
        gains = matmul(factor, products[1:, 0]) / variance
        volume = -2 * jnp.sum(jnp.log(diagonal(factor)))
        results = factor[:, :analytes]
        loss = products[0, 0] / variance - jnp.sum(gains**2)
        return loss + volume, matmul(gains, results), jnp.sum(results**2, axis=0)

    without = solved(products)

    def of_pka(pka: Array) -> tuple[Array, Array]:
        forms = outside(_forms(run, pka), counted) / jnp.sqrt(jnp.sum(run.rows))
        _, energies, profiles = leading_terms(forms, 2)
        parts = einsum("ri,arf->aif", profiles, on_axes).reshape(len(arrays), -1)

        def of_size(size: Array) -> tuple[Array, Array]:
            over_noise = size * jnp.outer(energies, shares).ravel()
            taken = matmul(parts * (over_noise / (1 + over_noise))[None], parts.T)
            cost, step, variances = solved(products - taken)
            log_odds = (without[0] - cost - jnp.sum(jnp.log1p(over_noise))) / 2
            return log_odds, root(step**2 + jnp.maximum(variances - without[2], 0))

        log_odds, moves = jax.vmap(of_size)(jnp.asarray(_SIZES, variance.dtype))
        return log_odds + jnp.asarray(_LOG_PRIOR, variance.dtype), moves

    return equally_likely(*jax.vmap(of_pka)(_places(run)))
