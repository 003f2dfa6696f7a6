"""Compounds whose peaks move: Σ_g amount_g Σ_(j in g) moved(profile_j) ⊗ spectrum_j.

A `motion` is (1 + groups, 4): the changes of `warp.warped` for the whole run, and then for each
compound beside those. The spectra may be coordinates on any orthonormal basis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.small import solve_masked
from jaxchem_kernels.batching import best_of
from jaxchem_kernels.products import einsum, matmul, outside, ratio
from jaxchem_kernels.signals import warp
from jaxtyping import Float

MAX_SHIFT = 8  # of a shift, in widths
_SCANNED = [half / 2 for half in range(-2 * MAX_SHIFT, 2 * MAX_SHIFT + 1)]
_LONGEST_STEP = 1.0, 0.25, 0.15, 0.15  # for each kind of change: as far as a line is trusted
_PRICE_OF_SHIFT = 0.1  # a width further must lower the misfit by this share


class Peaks(NamedTuple):
    profiles: Float[Array, "terms times"]
    spectra: Float[Array, "terms channels"]
    members: Float[Array, "groups terms"]  # 1 where a term belongs to a compound
    baseline: Float[Array, "polynomials times"]  # orthonormal rows that are fitted freely, or zeros
    centre: Float[Array, "groups"]  # in points
    width: Float[Array, "groups"]  # in points
    typical_width: Array  # the unit of the run's shift
    units: Float[Array, "groups 4"]  # each compound's change for a unit of the run's
    points: Array  # how many of the times there are; any more are padding

    def curves(self) -> warp.Curves:
        centre, width = (matmul(each, self.members) for each in (self.centre, self.width))
        return warp.curves(self.profiles, centre, width, self.points)

    def distances(self) -> Float[Array, "terms times"]:
        """How many widths each point lies from the peak."""
        points = jnp.arange(self.profiles.shape[1], dtype=self.profiles.dtype)[None]
        return matmul(self.members.T, jnp.abs(points - self.centre[:, None]) / self.width[:, None])

    def changes(self, motion: Float[Array, "_ 4"]) -> Float[Array, "groups 4"]:
        """Each compound's whole change, with shifts in its own widths."""
        return motion[1:] + motion[:1] * self.units

    @jax.jit
    def signals(
        self, profiles: Float[Array, "*batch terms times"]
    ) -> Float[Array, "*batch groups times channels"]:
        """Of each compound with these `profiles`, above the baseline."""
        spectra = self.members[..., None] * self.spectra[None]
        return einsum("...jt,gjc->...gtc", outside(profiles, self.baseline), spectra)

    def moved(
        self, curves: warp.Curves, motion: Float[Array, "_ 4"]
    ) -> tuple[Float[Array, "terms times"], Float[Array, "4 terms times"]]:
        """The profiles, and their derivative for each kind of change."""
        return warp.warped(curves, matmul(self.members.T, self.changes(motion)))

    def changes_by_motion(self) -> Float[Array, "motions _"]:
        """The derivative of each kind of change (first) of each term (second) by the motion."""
        ones = jnp.eye(4 * (1 + len(self.members)), dtype=self.units.dtype)
        changes = jax.vmap(self.changes)(ones.reshape(len(ones), -1, 4))
        return matmul(changes.mT, self.members[None]).reshape(len(ones), -1)

    def by_motion(
        self, slopes: Float[Array, "4 groups times channels"], amounts: Float[Array, "groups"]
    ) -> Float[Array, "motions times channels"]:
        """The Jacobian, from the signals of the derivatives."""
        own = slopes.swapaxes(0, 1) * amounts[:, None, None, None]
        run = jnp.sum(own * self.units[..., None, None], axis=0)
        return jnp.concatenate([run, own.reshape(-1, *own.shape[2:])])


@jax.jit
def peaks(
    profiles: Float[Array, "terms times"],
    spectra: Float[Array, "terms channels"],
    members: Float[Array, "groups terms"],
    baseline: Float[Array, "polynomials times"],
    points: Array | None = None,
) -> Peaks:
    """From `spectra` of unit length or zero."""
    centre, width = warp.centre_and_width(matmul(members, profiles**2))
    used = jnp.any(matmul(members, spectra**2) > 0, axis=1)
    typical = jnp.sum(width * used) / jnp.maximum(jnp.sum(used, dtype=width.dtype), 1)
    units = jnp.pad(typical / width[:, None], ((0, 0), (0, 3)), constant_values=1)
    points = jnp.int32(profiles.shape[1]) if points is None else points
    return Peaks(profiles, spectra, members, baseline, centre, width, typical, units, points)


@jax.jit
def levelled(
    x: Float[Array, "*batch times channels"], basis: Float[Array, "profiles times"]
) -> Float[Array, "*batch times channels"]:
    """`x` less its part on the orthonormal time profiles `basis`."""
    return x - einsum("pt,...pc->...tc", basis, einsum("pt,...tc->...pc", basis, x))


@partial(jax.jit, static_argnames="amounts")
def shortened(step: Array, amounts: int) -> Array:
    """A step of so many amounts and then a motion, no longer than its slopes hold for."""
    longest = jnp.array([_LONGEST_STEP], step.dtype)
    return step / jnp.maximum(jnp.max(jnp.abs(step[amounts:].reshape(-1, 4)) / longest), 1)


def _regressed(peaks: Peaks, profiles: Array, run: Array, foreign: Array) -> tuple[Array, Array]:
    """Least squares on each set of `profiles` (sets, terms, times): the amounts (sets, groups), and
    the squares that they explain."""
    spectra, members = peaks.spectra, peaks.members
    hidden = einsum("ft,njt->fnj", foreign, profiles)
    overlaps = einsum("njt,nkt->njk", profiles, profiles) - einsum("fnj,fnk->njk", hidden, hidden)
    gram = einsum("gj,njk,hk->ghn", members, overlaps * matmul(spectra, spectra.T)[None], members)
    sides = matmul(members, einsum("jt,njt->jn", matmul(spectra, run.T), profiles))
    amounts = solve_masked(gram, jnp.ones(sides.shape, bool), sides[:, None], unroll=False)[:, 0]
    return amounts.T, jnp.sum(amounts * sides, axis=0)


@jax.jit
def scan(
    peaks: Peaks,
    run: Float[Array, "times channels"],
    foreign: Float[Array, "profiles times"],
    squares: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, "groups"], Float[Array, ""]]:
    """The best of some shifts of the whole `run`, in widths, with its amounts and
    the squares that it explains, of these `squares` inside the spectra.

    The run has no part on the orthonormal elution profiles `foreign`, and the fit takes none.
    """
    times = jnp.arange(len(run), dtype=jnp.int32)[None]
    points = jnp.round(jnp.array(_SCANNED, run.dtype) * peaks.typical_width)
    sources = jnp.minimum(times - points.astype(jnp.int32)[:, None], peaks.points - 1)
    profiles = jnp.take(peaks.profiles.T, sources, axis=0, mode="clip").mT
    profiles *= (times < peaks.points)[None]
    amounts, explained = _regressed(peaks, profiles, run, foreign)
    shifts = ratio(points, peaks.typical_width)
    misfit = jnp.maximum(squares - explained, 1e-3 * squares)  # the grid is no finer
    merits = -misfit * jnp.exp(_PRICE_OF_SHIFT * jnp.abs(shifts))
    return best_of((shifts, amounts, explained), merits)
