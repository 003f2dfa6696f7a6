"""What is known of the standards, and first guesses at their peaks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import orthonormal, solve
from jaxchem_kernels.algebra.spectral import eigh
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.objective import leading_terms
from jaxchem_kernels.products import einsum, length, lengths, matmul, outside, ratio, unit

from ...core import thresholds
from ...core.frozen import Frozen, static
from . import baselines, elution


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
    spare = (0, design.unlisted), (0, 0)
    return jnp.pad((sign * profiles)[used], spare), jnp.pad((sign * spectra)[used], spare)


def spectral_span(x: Array, design: Design) -> tuple[Array, Array, Array]:
    """What no shift changes: the compounds' orthonormal spectra, how many of those are not listed,
    and the sum of squares that they and a baseline leave."""
    listed = sum(design.species)
    stacked = elution.levelled(x, design.polynomials).reshape(-1, x.shape[2])
    _, energies, spectra = leading_terms(stacked, listed + design.unlisted)
    spectra, sizes = spectra.T, jnp.sqrt(energies)
    residual = outside(stacked, spectra)
    noise = jnp.sqrt(jnp.mean(jnp.diff(residual, 2, axis=0) ** 2) / 6)
    floor = 2 * noise * sum(size**0.5 for size in stacked.shape)
    above_noise = jnp.sum(sizes[listed:] > jnp.maximum(thresholds.LEAST_COMPOUND * sizes[0], floor))
    kept = jnp.arange(len(sizes)) < listed + above_noise
    return spectra * kept[:, None], above_noise, jnp.sum(residual**2) + jnp.sum(sizes**2 * ~kept)


def guesses(x: Array, design: Design, unlisted: Array) -> Guess:
    """Along a first axis, for standards `x` without a baseline, with so many unlisted compounds."""
    references, standards = lowrank.fill_with_means(design.amounts), len(x)
    designs = references[None]
    if design.internal:
        x, designs = _with_injections(x, references)

    def of_design(amounts: Array) -> Guess:
        starts = [_for_small_shifts(x, amounts, design, unlisted)]
        if max(design.species) == 1 and x.shape[2] > 1:
            starts.append(_by_areas(x, amounts, design, unlisted))
        return jax.tree.map(lambda *parts: jnp.stack(parts), *starts)

    starts = jax.tree.map(
        lambda part: part.reshape(-1, *part.shape[2:]), lax.map(of_design, designs)
    )
    return starts._replace(amounts=starts.amounts[:, :standards])


def _for_small_shifts(x: Array, amounts: Array, design: Design, unlisted: Array) -> Guess:
    profiles, spectra = still_peaks(x, amounts, design)
    if not (most := design.unlisted):
        return Guess(profiles=profiles, spectra=spectra, amounts=amounts)
    others = _leading(outside(x.reshape(-1, x.shape[2]), orthonormal(spectra)[0]), most, unlisted)
    shapes, sizes = _clearest(einsum("ntc,jc->jnt", x, others))
    return Guess(
        profiles=profiles.at[-most:].set(shapes),
        spectra=spectra.at[-most:].set(others),
        amounts=jnp.hstack([amounts, sizes]),
    )


def _by_areas(x: Array, amounts: Array, design: Design, unlisted: Array) -> Guess:
    """For large shifts and distinct spectra: no shift changes a run's sum over time."""
    areas, listed = jnp.sum(x, axis=1), amounts.shape[1]
    spectra = regressed(amounts, areas)
    if design.unlisted:
        others = _leading(areas - matmul(amounts, spectra), design.unlisted, unlisted)
        others *= jnp.sign(jnp.sum(others, axis=1, keepdims=True))
        # The regression credits the analytes with the others' mean, so take that out again.
        least = jnp.min(matmul(areas - matmul(amounts, spectra), others.T), axis=0)
        spectra += matmul(regressed(amounts, jnp.ones((len(x), 1), x.dtype)) * least[None], others)
        spectra = jnp.vstack([spectra, others])
    spectra = unit(spectra, axis=1)
    traces = einsum("jc,ntc->jnt", solve(matmul(spectra, spectra.T), spectra), x)
    richest, analytes = jnp.argmax(jnp.abs(amounts), axis=0), jnp.arange(listed)
    profiles = traces[analytes, richest] / amounts[richest, analytes, None]
    shapes, sizes = _clearest(traces[listed:])
    return Guess(
        profiles=jnp.vstack([profiles, shapes]),
        spectra=spectra,
        amounts=jnp.hstack([amounts, sizes]),
    )


def _leading(rows: Array, most: int, count: Array) -> Array:
    return leading_terms(rows, most).columns.T * (jnp.arange(most) < count)[:, None]


def _clearest(traces: Array) -> tuple[Array, Array]:
    """Of (compounds, standards, times): each one's largest trace, and the others' share of it."""
    sizes = length(traces, axis=2)
    largest = traces[jnp.arange(len(traces)), jnp.argmax(sizes, axis=1)]
    return largest, ratio(sizes.T, jnp.max(sizes, axis=1)[None])


def _with_injections(x: Array, references: Array) -> tuple[Array, Array]:
    """One more run, of what all standards share, and two guesses at the amounts injected.

    Where each analyte is absent somewhere, that run is the internal standard. Elsewhere the
    injections are those that make the standards linear in their amounts, and the run is left out.
    """
    common = jnp.maximum(jnp.min(x / lengths(x)[:, None, None], axis=0), 0)
    traces = einsum("ntc,c->nt", x, unit(length(common, axis=0)))
    shared = einsum("nt,t->n", traces, jnp.max(common, axis=1) ** 0.5)
    common *= ratio(jnp.mean(einsum("ntc,tc->n", x, common)), jnp.sum(common**2))

    summed = jnp.cumsum(x, axis=1).reshape(len(x), -1)  # which shifts change little
    sizes, basis = length(summed, axis=1), orthonormal(references.T)[0]
    apart = jnp.eye(len(x), dtype=x.dtype) - matmul(basis.T, basis)
    summed /= sizes[:, None]
    linear = ratio(sizes, jnp.abs(eigh(apart * matmul(summed, summed.T))[1][:, 0]))

    injected = jnp.stack([shared, linear])
    designs = references[None] * (injected / jnp.mean(injected, axis=1, keepdims=True))[..., None]
    designs = jnp.pad(designs, ((0, 0), (0, 1), (0, 0))).at[0, -1, -1].set(1)
    return jnp.concatenate([x, common[None]]), designs
