"""What is known of the standards, and first guesses at their peaks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels import lowrank, moving
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, length, lengths, matmul, ratio, unit
from jaxchem_kernels.small import orthonormal, solve
from jaxchem_kernels.spectral import eigh

from .._frozen import Frozen, static
from . import baselines, limits
from .templates import leading_terms


class Design(Frozen):
    """The standards along one mode. An internal standard is the last of the listed compounds."""

    amounts: Array  # (standards, listed) as shares of the largest; NaN where not known
    species: tuple[int, ...] = static()  # the terms of each listed compound
    unlisted: int = static()  # the most compounds beside those
    windows: tuple[int, ...] = static()  # the lengths of the mode's pieces
    internal: bool = static()

    @property
    def members(self) -> Array:
        """(groups, terms)"""
        counts = [*self.species, *[1] * self.unlisted]
        return jnp.asarray(np.repeat(np.eye(len(counts)), counts, axis=1), self.amounts.dtype)

    @property
    def polynomials(self) -> Array:
        return baselines.polynomials(self.windows, self.amounts.dtype)

    @property
    def references(self) -> Array:
        """(standards, groups)"""
        return jnp.pad(self.amounts, ((0, 0), (0, self.unlisted)), constant_values=jnp.nan)


class Guess(Frozen):
    profiles: Array  # (terms, times)
    spectra: Array  # (terms, channels)
    amounts: Array  # (standards, groups)


def regressed(amounts: Array, values: Array) -> Array:
    """Y⁺X: each compound's part of `values` (standards, ...) at unit amount."""
    return einsum("an,n...->a...", solve(matmul(amounts.T, amounts), amounts.T), values)


def still_peaks(x: Array, amounts: Array, design: Design) -> tuple[Array, Array]:
    """Profiles and spectra from the leading singular vectors of Y⁺X. Unlisted ones are zero."""
    signals, most = regressed(amounts, x), max(design.species)
    spectra = lax.map(lambda signal: lowrank.leading_vectors(signal.T, most).T, signals)
    profiles = einsum("asc,atc->ast", spectra, signals)
    sign = jnp.where(jnp.sum(constant(profiles) ** 3, axis=2, keepdims=True) < 0, -1, 1)
    used = np.nonzero(np.arange(most)[None] < np.array(design.species)[:, None])
    return _padded(design, (sign * profiles)[used], (sign * spectra)[used])


def _padded(design: Design, *factors: Array) -> Any:
    return tuple(jnp.pad(factor, ((0, design.unlisted), (0, 0))) for factor in factors)


def spectral_span(x: Array, design: Design, unlisted: int) -> tuple[Array, Array, Array]:
    """What no shift changes: the compounds' orthonormal spectra, how many of those are not listed,
    and the sum of squares that they and a baseline leave."""
    listed = sum(design.species)
    stacked = jax.vmap(moving.levelled, (0, None))(x, design.polynomials).reshape(-1, x.shape[2])
    spectra, sizes = leading_terms(stacked.T, listed + unlisted)
    left = moving.outside(stacked, spectra)
    noise = jnp.sqrt(jnp.mean(jnp.diff(left, 2, axis=0) ** 2) / 6)
    edge = 2 * noise * sum(size**0.5 for size in stacked.shape)
    found = jnp.sum(sizes[listed:] > jnp.maximum(limits.LEAST_COMPOUND * sizes[0], edge))
    return spectra * (jnp.arange(len(sizes)) < listed + found)[:, None], found, jnp.sum(left**2)


def guesses(x: Array, design: Design, unlisted: Array) -> Guess:
    """Along a first axis, for standards `x` without a baseline, with so many unlisted compounds."""
    known, standards = lowrank.fill_with_means(design.amounts), len(x)
    designs = known[None]
    if design.internal:
        x, designs = _with_injections(x, known)

    def of_design(known: Array) -> Any:
        found = [still_peaks(x, known, design)]
        if max(design.species) == 1 and x.shape[2] > 1:
            found.append(_padded(design, *_by_areas(x, known)))
        return *(jnp.stack(parts) for parts in zip(*found, strict=True)), jnp.stack(
            [known[:standards]] * len(found)
        )

    found = (own.reshape(-1, *own.shape[2:]) for own in lax.map(of_design, designs))
    return jax.vmap(lambda *own: _with_unlisted(x[:standards], Guess(*own), design, unlisted))(
        *found
    )


def _by_areas(x: Array, known: Array) -> tuple[Array, Array]:
    """For large shifts and distinct spectra: no shift changes a run's sum over time."""
    spectra = unit(regressed(known, jnp.sum(x, axis=1)), axis=1)
    richest = jnp.argmax(jnp.abs(known), axis=0)
    traces = einsum("ac,atc->at", solve(matmul(spectra, spectra.T), spectra), x[richest])
    return traces / known[richest, jnp.arange(len(richest)), None], spectra


def _with_injections(x: Array, known: Array) -> tuple[Array, Array]:
    """One more run, of what all standards share, and two guesses at the amounts injected.

    Where each analyte is absent somewhere, that run is the internal standard. Elsewhere the
    injections are those that make the standards linear in their amounts, and the run is left out.
    """
    common = jnp.maximum(jnp.min(x / lengths(x)[:, None, None], axis=0), 0)
    traces = einsum("ntc,c->nt", x, unit(length(common, axis=0)))
    shared = einsum("nt,t->n", traces, jnp.max(common, axis=1) ** 0.5)
    common *= ratio(jnp.mean(einsum("ntc,tc->n", x, common)), jnp.sum(common**2))

    summed = jnp.cumsum(x, axis=1).reshape(len(x), -1)  # which shifts change little
    sizes, basis = length(summed, axis=1), orthonormal(known.T)[0]
    apart = jnp.eye(len(x), dtype=x.dtype) - matmul(basis.T, basis)
    summed /= sizes[:, None]
    linear = ratio(sizes, jnp.abs(eigh(apart * matmul(summed, summed.T))[1][:, 0]))

    injected = jnp.stack([shared, linear])
    designs = known[None] * (injected / jnp.mean(injected, axis=1, keepdims=True))[..., None]
    designs = jnp.pad(designs, ((0, 0), (0, 1), (0, 0))).at[0, -1, -1].set(1)
    return jnp.concatenate([x, common[None]]), designs


def _with_unlisted(x: Array, guess: Guess, design: Design, count: Array) -> Guess:
    """Each from the standard that shows it best."""
    if not (most := design.unlisted):
        return guess
    blind = moving.outside(x.reshape(-1, x.shape[2]), orthonormal(guess.spectra)[0])
    spectra = leading_terms(blind.T, most)[0] * (jnp.arange(most) < count)[:, None]
    traces = einsum("ntc,jc->jnt", x, spectra)
    sizes = length(traces, axis=2)
    return Guess(
        profiles=guess.profiles.at[-most:].set(traces[jnp.arange(most), jnp.argmax(sizes, axis=1)]),
        spectra=guess.spectra.at[-most:].set(spectra),
        amounts=jnp.hstack([guess.amounts, ratio(sizes.T, jnp.max(sizes, axis=1)[None])]),
    )
