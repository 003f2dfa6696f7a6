"""PARAFAC2, for runs whose peaks move or that differ in length."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels import draws
from jaxchem_kernels.algebra.lowrank import fill_with_means, interpolate
from jaxchem_kernels.algebra.select import independent_rows
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import map_samples, with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import at_fixed_point, constant
from jaxchem_kernels.products import epsilon, length, matmul, ratio, root, unit
from jaxchem_kernels.solvers.iterate import default_tolerance
from jaxtyping import PyTree

from ..core import thresholds, validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.multiset import assemble, is_multiset
from ..core.status import Status, first_of
from ..core.validation import Key
from . import coupled
from .constraints.base import Constraints, Layout
from .constraints.linear import NonNegative
from .constraints.rules import Rules, as_constraints
from .constraints.shapes import Unimodal
from .coupled import CoupledModes, CoupledSolution, Point, Runs
from .parafac import ByMode, is_degenerate
from .starts import pick_purest_rows

_MOST_BRIDGED = 3  # missing scans in a row; more could hide a whole peak
_MODES = "amounts", "profiles", "spectra"
_NON_NEGATIVE = (NonNegative(),)


class Parafac2Fit(Frozen):
    """The result of `parafac2`. Run i is `profiles[i] * amounts[i] @ spectra`."""

    amounts: Array  #: (samples, components)
    profiles: list[Array]  #: (rows, components) for each sample, of unit length
    spectra: Array  #: (components, channels), of unit length
    lack_of_fit: Array  #: in %
    iterations: Array
    status: Array
    agreeing_starts: Array  #: how many starts reached this fit


@placed
def parafac2(
    matrices: Any,
    components: int,
    *,
    constraints: Constraints | Mapping[int, Constraints] = _NON_NEGATIVE,
    starts: int = 1,
    key: Key = 0,
    tol: float | None = None,
    max_iter: int = 10_000,
) -> Parafac2Fit:
    """Fit `matrices[i] ≈ Bᵢ diag(aᵢ) S`, with the same BᵢᵀBᵢ in every run (Harshman, 1972).

    Each run has its own profiles Bᵢ, which may move and change shape if their overlaps stay.

    Args:
        matrices: a list of (rows, channels) with NaN in missing cells, or one array of them.
            They share their channels, and may differ in rows.
        components: how many. They come largest first.
        constraints: a list for all modes, or `{mode: [...]}` with 0 for the amounts, 1 for the
            profiles and 2 for the spectra. It takes `NonNegative`, and `Unimodal` in modes 1 and 2.
        starts: the first is from the purest rows, the others are random. The best fit is returned.
        key: a random key or a seed.
        tol, max_iter: as for `mcr_als`.
    """
    if not is_multiset(matrices) and np.ndim(matrices) == 3:
        matrices = list(validation.floats(matrices, "matrices"))
    if not is_multiset(matrices) or len(matrices) < 2 or any(map(is_multiset, matrices)):
        raise ValueError("matrices must be a list of two or more (rows, channels), one a run")
    data, (rows, (channels,)), missing = assemble(matrices, "matrices")
    components = validation.count(components, "components")
    if components > (max_rank := min(*rows, channels)):
        raise ValueError(
            f"{components} components are more than the data allow: the shortest run has "
            f"{min(rows)} rows and {channels} channels, which hold at most {max_rank}"
        )
    validation.stopping(tol, max_iter)
    return _parafac2(
        data,
        _by_mode(constraints),
        key,
        default_tolerance(data.dtype) if tol is None else tol * 1.0,
        max_iter,
        rows=rows,
        components=components,
        starts=validation.count(starts, "starts"),
        missing=missing,
    )


def _by_mode(given: Constraints | Mapping[int, Constraints]) -> ByMode:
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(range(3), given)
    if unknown := set(chosen) - {0, 1, 2}:
        raise ValueError(f"there is no mode {unknown.pop()!r}: 0, 1 and 2 are {', '.join(_MODES)}")
    by_mode = [as_constraints(chosen.get(mode), "constraints") for mode in range(3)]
    for mode, rules in enumerate(by_mode):
        for rule in rules:
            if not isinstance(rule, (NonNegative, Unimodal) if mode else NonNegative):
                raise ValueError(
                    f"parafac2 cannot hold {type(rule).__name__} on the {_MODES[mode]}: it takes "
                    "NonNegative, and Unimodal as in {1: [NonNegative(), Unimodal()]}"
                )
    # A negative amount would turn its profile over.
    by_mode[0] += tuple(
        NonNegative(components=rule.components) for rule in by_mode[1] if not by_mode[0]
    )
    return tuple(by_mode)


def _modes(constraints: ByMode, shape: tuple[int, ...], data: Array) -> CoupledModes:
    components, count = shape
    sizes = (count,), (len(data) // count,) * count, data.shape[1:]
    return CoupledModes(
        *(
            Rules(rules, Layout(name=name, components=components, sizes=size, dtype=data.dtype))
            for rules, name, size in zip(constraints, _MODES, sizes, strict=True)
        )
    )


def _with_bare_scans(padded: Array, is_real: np.ndarray) -> tuple[Array, Array]:
    """The runs with their missing scans filled where those hide no peak, and which they are.

    Missing scans at an end only make a run shorter. A few amid bare baseline are interpolated.
    """
    runs = padded.reshape(*is_real.shape, -1)
    measured = jnp.any(~jnp.isnan(runs), axis=2) & is_real
    index = lax.broadcasted_iota(jnp.int32, measured.shape, 1)
    before = lax.cummax(jnp.where(measured, index, -1), 1)
    after = lax.cummin(jnp.where(measured, index, index.shape[1]), 1, reverse=True)
    beyond = ((before < 0) | (after == index.shape[1])) & jnp.any(measured, axis=1, keepdims=True)
    bridged = interpolate(runs, jnp.broadcast_to(measured[..., None], runs.shape), 1)
    sizes = length(jnp.nan_to_num(constant(bridged)), axis=2)
    lowest = jnp.min(sizes, axis=1, where=measured, initial=jnp.inf, keepdims=True)
    level = 2 * lowest + thresholds.ABSENT * jnp.max(sizes, axis=1, keepdims=True)
    bare = ~measured & (beyond | ((sizes < level) & (after - before <= _MOST_BRIDGED + 1)))
    filled = jnp.where(bare[..., None], jnp.where(beyond[..., None], 0, bridged), runs)
    return filled.reshape(padded.shape), bare


@compiled("rows", "components", "starts", "missing")
def _parafac2(
    data: Array,
    constraints: ByMode,
    key: Key,
    tol: Array | float,
    max_iter: Array | int,
    *,
    rows: tuple[int, ...],
    components: int,
    starts: int,
    missing: bool | None,
) -> Parafac2Fit:
    is_real = (np.arange(max(rows))[None] < np.array(rows)[:, None]).ravel()
    padded = data if is_real.all() else jnp.where(is_real[:, None], data[np.cumsum(is_real) - 1], 0)
    modes = _modes(constraints, (components, len(rows)), padded)
    bare = jnp.zeros((len(rows), 1), bool)
    if missing is not False:
        padded, bare = _with_bare_scans(padded, is_real.reshape(len(rows), -1))

    def run(filled: Array, seen: Array | None) -> Parafac2Fit:
        runs, held = Runs(filled, seen), constant(Runs(filled, seen))

        def one(spectra: Array) -> tuple[CoupledSolution, Array]:
            start = coupled.begin(spectra, held, modes)
            solution = coupled.alternate(start, held, modes, jnp.asarray(tol, data.dtype), max_iter)
            profiles = coupled.constrained(solution.point, solution.tie, modes)
            return solution, _lack_of_fit(held, profiles, solution.point.spectra)

        guesses = _starts(constant(data), components, starts, key, missing)
        fits, lack = map_samples(one, guesses, shared=data.nbytes)
        unmet = ~(fits.gap <= 10 * coupled.allowed_gap(data))
        usable = ~jnp.isnan(lack) & (~unmet | jnp.all(unmet))
        least = jnp.min(jnp.where(usable, lack, jnp.inf))
        agree = usable & (lack <= least * (1 + 1e-3) + 100 * epsilon(data) ** 0.5)
        best = jnp.argmin(jnp.where(agree, lack + least * ~fits.converged, jnp.inf))
        solution = jax.tree.map(lambda x: x[best], fits)
        point, profiles = _differentiable(solution, runs, constraints)
        profiles *= is_real[None]
        amounts, shapes, spectra = _standard_form(point, profiles, modes)
        is_open = _open(seen, is_real, shapes * amounts[..., None], spectra)
        status = first_of(
            (~jnp.isfinite(lack[best]), Status.NOT_FINITE),
            (_collapsed(constant(profiles), constant(point.spectra)), Status.COLLAPSED),
            (is_degenerate((profiles, point.spectra)), Status.DEGENERATE),
            (unmet[best] & (solution.iterations < max_iter), Status.CONSTRAINTS_UNMET),
            (~solution.converged, Status.MAX_ITER),
            (jnp.any(is_open[0]) | jnp.any(is_open[1]), Status.UNDETERMINED),
        )
        shapes = jnp.where(is_open[0] | bare[None], jnp.nan, shapes)
        return Parafac2Fit(
            amounts=jnp.where(jnp.any(is_open[0], axis=2), jnp.nan, amounts).T,
            profiles=[shapes[:, index, :size].T for index, size in enumerate(rows)],
            spectra=jnp.where(is_open[1], jnp.nan, spectra),
            lack_of_fit=_lack_of_fit(runs, profiles, point.spectra),
            iterations=solution.iterations,
            status=status,
            agreeing_starts=jnp.sum(agree, dtype=jnp.int32),
        )

    return with_missing(run, padded, missing)


def _starts(data: Array, components: int, starts: int, key: Key, missing: bool | None) -> Array:
    """(starts, components, channels): the purest rows, then those of randomly weighted rows."""
    data = data if missing is False else fill_with_means(data)
    first = pick_purest_rows(data, components)[None]
    if starts == 1:
        return first
    weights = draws.normal(validation.keys(key, 1)[0], (starts - 1, len(data)), data.dtype)
    chosen = map_samples(
        lambda w: independent_rows(data, jnp.exp(4 * w), components), weights, shared=data.nbytes
    )
    return jnp.concatenate([first, data[chosen]])


def _lack_of_fit(runs: Runs, profiles: Array, spectra: Array) -> Array:
    residuals = runs.data - matmul(profiles.T, spectra)
    squares = residuals**2 if runs.seen is None else runs.seen * residuals**2
    return 100 * root(ratio(jnp.sum(squares), jnp.sum(runs.data**2)))


def _differentiable(
    solution: CoupledSolution, runs: Runs, constraints: ByMode
) -> tuple[Point, Array]:
    """The point and its constrained profiles, as a fixed point of a sweep on data of unit size."""
    size = constant(length(runs.data))
    point, tie = solution.point, solution.tie
    point = point._replace(profiles=ratio(point.profiles, size), amounts=ratio(point.amounts, size))
    inputs = runs._replace(data=ratio(runs.data, size)), tie.strength, constraints
    point, multipliers = at_fixed_point(_again, (point, ratio(tie.multipliers, size)), inputs)
    modes = _modes(constraints, point.amounts.shape, runs.data)
    return point, size * coupled.constrained(point, tie._replace(multipliers=multipliers), modes)


def _again(state: tuple[Point, Array], inputs: PyTree) -> tuple[Point, Array]:
    (point, multipliers), (runs, strength, constraints) = state, inputs
    modes = _modes(constraints, point.amounts.shape, runs.data)
    tie = coupled.Tie(strength=strength, multipliers=multipliers)
    point = coupled.sweep(point, tie, runs, modes).point
    if not modes.profiles.placed:
        return point, 0 * multipliers
    return point, coupled.tightened(point, tie, modes)[0].multipliers


def _standard_form(
    point: Point, profiles: Array, modes: CoupledModes
) -> tuple[Array, Array, Array]:
    """Amounts, (components, runs, rows) profiles of unit length, and spectra; largest first."""

    def sign(values: Array) -> Array:
        return jnp.where(values < 0, -1, jnp.ones_like(values))

    profiles, spectra = profiles.reshape(*point.amounts.shape, -1), point.spectra
    signs = sign(point.amounts) * sign(jnp.sum(point.amounts, axis=1, keepdims=True))
    if not modes.profiles.placed and not modes.spectra.placed:
        turn = sign(jnp.sum(spectra, axis=1, keepdims=True))
        profiles, spectra = profiles * turn[..., None], spectra * turn
    factors = signs * length(profiles, axis=2), signs[..., None] * unit(profiles, axis=2), spectra
    if not all(rules.neutral for rules in modes):
        return factors
    order = jnp.argsort(-length(factors[0], axis=1))
    return factors[0][order], factors[1][order], factors[2][order]


def _collapsed(profiles: Array, spectra: Array) -> Array:
    energy = jnp.sum(profiles**2, axis=1)
    lost = jnp.any(energy <= epsilon(energy) ** 1.5 * jnp.max(energy))
    return lost | jnp.any(undetermined(matmul(spectra, spectra.T)))


def _open(
    seen: Array | None, is_real: Array | np.ndarray, profiles: Array, spectra: Array
) -> tuple[Array, Array]:
    """The values of profiles and of spectra that too few measured cells fix."""
    if seen is None:
        return jnp.zeros(profiles.shape, bool), jnp.zeros(spectra.shape, bool)

    def too_few(other: Array, cells: Array) -> Array:
        share = matmul(unit(other, axis=1) ** 2, cells)
        return (share < thresholds.UNSEEN) | (jnp.sum(cells, axis=0) < len(other))[None]

    rows = (too_few(spectra, seen.T) & is_real[None]).reshape(profiles.shape)
    return rows, too_few(profiles.reshape(len(spectra), -1), seen * is_real[:, None])
