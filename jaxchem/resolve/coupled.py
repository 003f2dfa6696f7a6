"""The iteration of PARAFAC2: runs Xᵢ ≈ Cᵢ S whose profiles are Cᵢ = Pᵢ F diag(aᵢ), PᵢᵀPᵢ = I.

A sweep is the direct fit of Kiers, ten Berge and Bro (J. Chemom. 1999). It cannot constrain Cᵢ, so
a constrained copy Z is tied to it by μ ‖C − Z + U‖², and the multipliers U close the gap.
Runs are padded with rows of zeros to one length. Factors are (components, points).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.nnls import nnls_gram, quadratic
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.algebra.spectral import svd
from jaxchem_kernels.products import einsum, epsilon, length, matmul, ratio, unit
from jaxchem_kernels.solvers.iterate import Iterate, iterate

from .constraints.rules import Rules

# μ, where a spectrum has unit length. A weak tie lets the fit move freely, and a strong one closes
# the gap, so it grows whenever a round of sweeps fails to shrink the gap to this share.
_FIRST_TIE, _TIGHTER, _SHRINKS, _STRONGEST_TIE = 0.03, 2, 0.7, 1e3
_ROUND = 50  # sweeps between updates of the multipliers


class Runs(NamedTuple):
    data: Array  # (runs × rows, channels), with zeros in missing cells
    seen: Array | None  # padding counts as seen


class CoupledModes(NamedTuple):
    amounts: Rules
    profiles: Rules
    spectra: Rules


class Point(NamedTuple):
    profiles: Array  # C: (components, runs × rows)
    spectra: Array  # S, of unit length
    shapes: Array  # Fᵀ, with rows of unit length
    amounts: Array  # (components, runs)


class Tie(NamedTuple):
    strength: Array  # μ
    multipliers: Array  # U


class CoupledSolution(NamedTuple):
    point: Point
    tie: Tie
    gap: Array  # ‖C − Z‖ / ‖C‖
    iterations: Array
    converged: Array


def allowed_gap(like: Array) -> float:
    return max(1e-5, epsilon(like) ** 0.5)


def constrained(point: Point, tie: Tie, modes: CoupledModes) -> Array:
    """Z, the profiles that obey their constraints."""
    return modes.profiles.nearest(point.profiles + tie.multipliers)


def sweep(point: Point, tie: Tie, runs: Runs, modes: CoupledModes) -> Iterate:
    """Update the rotations P, the shapes F, the amounts and the spectra in turn."""
    (k, count), data, total = point.amounts.shape, runs.data, jnp.sum(runs.data**2)
    if runs.seen is not None:
        data = data + (1 - runs.seen) * matmul(point.profiles.T, point.spectra)
    scores, gram = einsum("kc,rc->kr", point.spectra, data), matmul(point.spectra, point.spectra.T)
    if modes.profiles.placed:
        target = constrained(point, tie, modes) - tie.multipliers
        scores += tie.strength * target
        gram += tie.strength * jnp.eye(k, dtype=gram.dtype)
    scores = scores.reshape(k, count, -1)

    left, _, right = jax.vmap(svd)(
        einsum("kin,kl->inl", scores * point.amounts[..., None], point.shapes)
    )
    rotations = matmul(left, right)
    turned = einsum("kin,inl->kil", scores, rotations)
    weights = matmul(point.amounts, point.amounts.T) * gram
    shapes = unit(solve(weights, jnp.sum(turned * point.amounts[..., None], axis=1)), axis=1)
    along = jnp.sum(turned * shapes[:, None], axis=2)
    amounts = nnls_gram(matmul(shapes, shapes.T) * gram, along, modes.amounts.limits).x
    profiles = (einsum("kl,inl->kin", shapes, rotations) * amounts[..., None]).reshape(k, -1)

    overlaps, pulls = matmul(profiles, profiles.T), matmul(profiles, data)
    spectra = nnls_gram(overlaps, pulls, modes.spectra.limits, point.spectra).x
    spectra = modes.spectra.nearest(spectra) if modes.spectra.projections else spectra
    move = quadratic(gram, profiles - point.profiles) + quadratic(overlaps, spectra - point.spectra)
    if runs.seen is None and epsilon(data) < 1e-10:
        loss = total + quadratic(overlaps, spectra, pulls)
    else:
        residuals = runs.data - matmul(profiles.T, spectra)
        loss = jnp.sum((residuals if runs.seen is None else runs.seen * residuals) ** 2)
    size = length(spectra, axis=1, keepdims=True)
    point = Point(size * profiles, ratio(spectra, size), shapes=shapes, amounts=size * amounts)
    if modes.profiles.placed:
        apart = point.profiles + tie.multipliers - constrained(point, tie, modes)
        loss += tie.strength * jnp.sum(apart**2)
    return Iterate(
        point=point, extra=None, loss=ratio(loss, total), move=ratio(jnp.abs(move), total)
    )


def tightened(point: Point, tie: Tie, modes: CoupledModes) -> tuple[Tie, Array]:
    """The next multipliers, and the gap."""
    apart = point.profiles - constrained(point, tie, modes)
    gap = ratio(length(apart), length(point.profiles))
    return tie._replace(multipliers=tie.multipliers + apart), gap


def begin(spectra: Array, runs: Runs, modes: CoupledModes) -> Point:
    """From spectra: free profiles, and the shapes that have their mean cross-products."""
    spectra = unit(modes.spectra.nearest(spectra), axis=1)
    (k, count), gram = modes.amounts.layout.shape, matmul(spectra, spectra.T)
    gram += 1e-3 * jnp.eye(k, dtype=gram.dtype)  # so that no profile starts huge
    profiles = solve(gram, matmul(spectra, runs.data.T))
    _, values, vectors = svd(unit(profiles, axis=1).T)
    amounts = length(profiles.reshape(k, count, -1), axis=2)
    return Point(profiles, spectra, shapes=vectors.T * values[None], amounts=amounts)


def alternate(
    start: Point, runs: Runs, modes: CoupledModes, tol: Array, max_iter: Array | int
) -> CoupledSolution:
    far, tied = jnp.full((), jnp.inf, runs.data.dtype), bool(modes.profiles.placed)

    def one_round(last: CoupledSolution) -> CoupledSolution:
        left = max_iter - last.iterations
        step, sweeps, converged, _ = iterate(
            lambda point, _: sweep(point, last.tie, runs, modes),
            Iterate(point=last.point, extra=None, loss=far, move=far),
            tol,
            jnp.where(tied & (last.gap > allowed_gap(far)), jnp.minimum(left, _ROUND), left),
            accelerate=True,
            descends=not tied and not modes.spectra.projections,
            from_residuals=epsilon(far) > 1e-10,
        )
        tie, gap = tightened(step.point, last.tie, modes)
        stuck = (
            (gap > _SHRINKS * last.gap) & (gap > allowed_gap(gap)) & (tie.strength < _STRONGEST_TIE)
        )
        factor = jnp.where(stuck, _TIGHTER, jnp.ones_like(gap))
        return CoupledSolution(
            point=step.point,
            tie=Tie(strength=tie.strength * factor, multipliers=tie.multipliers / factor),
            gap=jnp.where(jnp.isnan(step.move), jnp.nan, gap),
            iterations=last.iterations + sweeps,
            converged=converged & (gap <= allowed_gap(gap)),
        )

    first = CoupledSolution(
        point=start,
        tie=Tie(jnp.full_like(far, _FIRST_TIE), multipliers=jnp.zeros_like(start.profiles)),
        gap=far,
        iterations=jnp.zeros((), jnp.int32),
        converged=jnp.asarray(False),
    )
    return lax.while_loop(
        lambda s: ~s.converged & (s.iterations < max_iter) & ~jnp.isnan(s.gap), one_round, first
    )
