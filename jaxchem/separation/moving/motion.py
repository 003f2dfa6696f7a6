"""Peaks that move between runs, for every method that takes a matrix or a cube.

`learn` finds the standards' peaks along each mode, and puts the standards at rest if they move or
drift. `follow` does the same for each sample that shows a change, and leaves the others exactly as
they are. Each has a quick check and a slow fit; outside `jit` the fit compiles only when needed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.batching import anywhere, either, map_samples
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths, matmul
from jaxchem_kernels.signals import moving, warp

from ...core import thresholds, validation
from ...core.frozen import Frozen, static
from ...core.method import Compounds, Context
from ...core.status import Status, first_of
from . import standards
from .design import Design, spectral_span
from .restore import restore
from .templates import Run, Templates, foreign, has_changed, on_channels, unfolded

T = TypeVar("T")

_LEAST_POINTS = 8  # of a mode in which a peak can be seen to move
STILL = -1


class Motion(Frozen):
    """What `learn` finds."""

    templates: tuple[Templates | None, ...]  # for each mode
    mode: Array  # along which the standards move or drift, or STILL
    size: Array  # the norm of the largest standard
    top: Array  # (analytes,) the largest concentrations, to which the templates belong
    internal: bool = static()  # whether the group after the analytes is an internal standard
    status: Array

    @property
    def modes(self) -> list[int]:
        """Those that may move."""
        return [mode for mode, templates in enumerate(self.templates) if templates is not None]


class Followed(NamedTuple):
    """What `follow` found in each sample. Where it was not `restored`, the rest means nothing."""

    restored: Array
    amounts: Array  # (samples, analytes) as shares of the range
    shifts: Array  # (samples, analytes) in points
    inflation: Array  # (samples, analytes) of the noise in each result
    top: Array  # (samples, analytes) that range
    doubt: Array  # (samples, analytes): the error, in such shares, from what the fit left open
    number: Array  # of the interferents that were taken out
    deviations: Array  # (samples, counts)
    interferents: tucker.Tucker | None
    status: Array


def can_move(shape: tuple[int, ...], compounds: Compounds) -> tuple[bool, ...]:
    """For each mode of a sample, whether there is room to tell a moved peak from another."""
    terms, cells = sum(compounds.species) + compounds.internal, math.prod(shape)
    return tuple(
        size >= max(_LEAST_POINTS, 2 * terms) and cells // size >= max(compounds.species)
        for size in shape
    )


def _when(condition: Array, slow: Callable[[], T], otherwise: T) -> T:
    """`slow()` if the condition holds anywhere. A known condition spares its compilation."""
    if validation.is_traced(condition):
        return lax.cond(anywhere(condition), slow, lambda: otherwise)
    return slow() if jax.device_get(condition).any() else otherwise


def learn(
    X: Array, Y: Array, blanks: Array | None, compounds: Compounds, missing: bool | None
) -> tuple[Motion | None, Array, Array | None]:
    """The motion, and the standards and blanks as the method should see them."""
    if not any(can_move(X.shape[1:], compounds)):
        return None, X, blanks
    motion, imperfect = _check_standards(X, Y, blanks, compounds, missing)
    found, imperfect = (motion, X, blanks), constant(imperfect)
    for mode in motion.modes:
        slow = partial(_align, *found, Y, imperfect[mode], compounds, missing, mode)
        found = _when(imperfect[mode], slow, found)
    return found


def _unfolded(X: Array, mode: int, missing: bool | None) -> Run:
    if missing is False:
        return Run(jnp.moveaxis(X, mode + 1, 1).reshape(len(X), X.shape[mode + 1], -1), None)
    # Joined, the standards fill each other's gaps.
    joined = jnp.moveaxis(X, mode + 1, 1).reshape(len(X) * X.shape[mode + 1], -1)
    run = unfolded(joined, 0, missing)
    return jax.tree.map(lambda x: x.reshape(len(X), X.shape[mode + 1], -1), run)


def _folded(values: Array, like: Array, mode: int) -> Array:
    """An unfolded run in the shape of the sample `like`, and with its missing cells."""
    values = jnp.moveaxis(values.reshape(jnp.moveaxis(like, mode, 0).shape), 0, mode)
    return jnp.where(jnp.isnan(like), jnp.nan, values)


def _top(Y: Array) -> Array:
    return jnp.nanmax(jnp.abs(constant(Y)), axis=0)


def _design(X: Array, Y: Array, compounds: Compounds, mode: int) -> Design:
    times, internal = X.shape[mode + 1], compounds.internal
    species = compounds.species + (1,) * internal
    room = 0 if internal else min(X[0].size // times - 1, times // 2) - sum(species)
    return Design(
        amounts=jnp.pad(Y / _top(Y)[None], ((0, 0), (0, int(internal))), constant_values=1),
        species=species,
        unlisted=max(min(compounds.unlisted, room), 0),
        windows=compounds.windows[mode] if compounds.windows else (times,),
        internal=internal,
    )


@partial(jax.jit, static_argnums=(3, 4))
def _check_standards(
    X: Array, Y: Array, blanks: Array | None, compounds: Compounds, missing: bool | None
) -> tuple[Motion, Array]:
    """The motion if the standards are still, and True for the mode in which they may not be."""
    size = jnp.max(lengths(jnp.nan_to_num(constant(X))))
    templates: list[Templates | None] = []
    signs = jnp.full((X.ndim - 1, 4), jnp.inf, X.dtype)
    for mode, possible in enumerate(can_move(X.shape[1:], compounds)):
        templates.append(None)
        if possible:
            runs, design = _unfolded(X / size, mode, missing), _design(X, Y, compounds, mode)
            templates[mode] = still = standards.unmoved(runs, design)
            still, runs, design = constant((still, runs, design))
            _, found, beyond = spectral_span(runs.values, design, design.unlisted)
            misfit = jnp.maximum(still.normal.spectral, still.normal.shape)
            signs = signs.at[mode].set(
                jnp.stack([found.astype(X.dtype), beyond, _breadth(still), misfit])
            )
    unlisted, unexplained, breadth, misfit = signs.T
    unexplained = jnp.where(unlisted == jnp.min(unlisted), unexplained, jnp.inf)
    # A flat baseline fits in any mode. Time is then the one with the narrowest peaks.
    chosen = jnp.argmin(
        jnp.where(unexplained <= thresholds.MODE_MARGIN * jnp.min(unexplained), breadth, jnp.inf)
    )
    imperfect = misfit[chosen] > 2 * thresholds.ROUNDING * epsilon(X)
    imperfect |= blanks is not None or compounds.internal or X.ndim == 2
    motion = Motion(
        templates=tuple(templates),
        mode=jnp.asarray(STILL, jnp.int32),
        size=size,
        top=_top(Y),
        internal=compounds.internal,
        status=jnp.zeros((), jnp.int32),
    )
    return motion, imperfect & (jnp.arange(len(unexplained)) == chosen)


def _breadth(templates: Templates) -> Array:
    """The peaks' width as a share of the mode's length."""
    energy = matmul(templates.members, templates.profiles**2)
    used = jnp.any(energy > 0, axis=1)
    return jnp.mean(warp.centre_and_width(energy)[1], where=used) / energy.shape[1]


@partial(jax.jit, static_argnums=(5, 6, 7))
def _align(
    motion: Motion,
    X: Array,
    blanks: Array | None,
    Y: Array,
    wanted: Array,
    compounds: Compounds,
    missing: bool | None,
    mode: int,
) -> tuple[Motion, Array, Array | None]:
    runs, level = _unfolded(X / motion.size, mode, missing), None
    if blanks is not None:
        level = _unfolded(jnp.nan_to_num(blanks) / motion.size, mode, False).values
    still = motion.templates[mode]
    assert still is not None
    narrow = _breadth(constant(still)) < thresholds.NARROW
    found = standards.aligned(runs, level, _design(X, Y, compounds, mode), narrow)
    sound = wanted & jnp.all(jnp.isfinite(found.restored))
    changed, templates = sound & found.changed, list(motion.templates)
    templates[mode] = either(sound, found.templates, still)

    def put(values: Array, like: Array) -> Array:
        folded = jax.vmap(partial(_folded, mode=mode))(values * motion.size, like)
        return jnp.where(changed, folded, like)

    if blanks is not None and level is not None:
        blanks = put(jax.vmap(moving.levelled, (0, None))(level, found.templates.baseline), blanks)
    motion = motion._replace(templates=tuple(templates), mode=jnp.where(changed, mode, motion.mode))
    if compounds.internal:
        motion = motion._replace(
            status=first_of(
                (wanted & ~(sound & found.proportional), Status.UNCALIBRATED), motion.status
            )
        )
    return motion, put(found.restored, X), blanks


def follow(
    motion: Motion | None, X: Array, context: Context
) -> tuple[Array, Context, Followed | None]:
    """The samples and their context as the method should see them, and what was done to them."""
    if motion is None:
        return X, context, None
    ranks, missing = context.ranks, context.missing
    modes, nothing = _check_samples(*constant((motion, X)), ranks, missing)
    found = X, nothing
    for mode in motion.modes:
        slow = partial(_restore, motion, *found, modes[:, mode], ranks, missing, mode)
        found = _when(modes[:, mode], slow, found)
    X, followed = found
    return X, context._replace(_cleared=followed.restored), followed


def _run(motion: Motion, x: Array, mode: int, missing: bool | None) -> tuple[Templates, Run]:
    templates, size = validation.in_precision((motion.templates[mode], motion.size), x.dtype)
    return on_channels(templates, unfolded(x / size, mode, missing))


def _most(shape: tuple[int, ...], ranks: tuple[int, ...], mode: int) -> int:
    return min(ranks[mode], shape[mode] // 3)


@partial(jax.jit, static_argnums=(2, 3))
def _check_samples(
    motion: Motion, X: Array, ranks: tuple[int, ...], missing: bool | None
) -> tuple[Array, Followed]:
    """(samples, modes): True for the mode in which a sample's peaks may have changed."""
    shape, analytes = X.shape[1:], len(motion.top)

    def suspect(x: Array) -> Array:
        doubts = jnp.full(len(shape), jnp.inf, x.dtype)
        for mode, entry in enumerate(motion.templates):
            if entry is not None:
                templates, run = _run(motion, x, mode, missing)
                templates, others = foreign(templates, run, _most(shape, ranks, mode))
                # In another mode than its own, a shift passes for further interferents.
                doubt = others.number + _breadth(templates)
                doubts = doubts.at[mode].set(
                    jnp.where(has_changed(templates, run, others), doubt, jnp.inf)
                )
        return jnp.where(jnp.isfinite(jnp.min(doubts)), jnp.argmin(doubts), STILL).astype(jnp.int32)

    modes = lax.cond(
        motion.mode == STILL,
        lambda: map_samples(suspect, X),
        lambda: jnp.full(len(X), motion.mode, jnp.int32),
    )

    def zeros(*shape: int, dtype: Any = X.dtype) -> Array:
        return jnp.zeros((len(X), *shape), dtype)

    bases = tuple(zeros(*entry) for entry in zip(shape, ranks, strict=True))
    return validation.usable(X)[:, None] & (
        modes[:, None] == jnp.arange(len(shape))[None]
    ), Followed(
        restored=zeros(dtype=bool),
        amounts=zeros(analytes),
        shifts=zeros(analytes),
        inflation=zeros(analytes) + 1,
        top=zeros(analytes) + motion.top.astype(X.dtype)[None],
        doubt=zeros(analytes),
        number=zeros(dtype=jnp.int32),
        deviations=zeros(max(ranks) + 1),
        interferents=tucker.Tucker(zeros(*ranks), bases) if any(ranks) else None,
        status=zeros(dtype=jnp.int32),
    )


@partial(jax.jit, static_argnums=(4, 5, 6))
def _restore(
    motion: Motion,
    X: Array,
    before: Followed,
    wanted: Array,
    ranks: tuple[int, ...],
    missing: bool | None,
    mode: int,
) -> tuple[Array, Followed]:
    analytes, most = before.shifts.shape[1], _most(X.shape[1:], ranks, mode)
    size = motion.size.astype(X.dtype)

    def fitted(x: Array, before: Followed, wanted: Array) -> tuple[Array, Followed]:
        templates, run = _run(motion, jnp.where(wanted, x, 0), mode, missing)
        levelled, others = foreign(*constant((templates, run)), most)
        found = restore(
            templates._replace(baseline=levelled.baseline),
            run,
            others,
            most,
            analytes if motion.internal else None,
        )
        # Where the standards are still, a change that settles nothing is left to the method.
        settled = found.changed & (found.status <= Status.MAX_ITER)
        restored = wanted & ((motion.mode == mode) | settled)
        after = Followed(
            restored=restored,
            amounts=found.amounts[:analytes],
            shifts=found.shifts[:analytes],
            inflation=found.inflation[:analytes],
            top=before.top,
            doubt=found.doubt[:analytes],
            number=found.number,
            deviations=jnp.pad(
                found.deviations * size, (0, max(ranks) - most), constant_values=jnp.nan
            ),
            interferents=_tucker(
                _folded(found.interferents * size, jnp.zeros_like(x), mode), found.number, ranks
            ),
            status=found.status,
        )
        changed = _folded(found.values * size, x, mode), after
        return either(restored, changed, (x, before))

    def one(x: Array, before: Followed, wanted: Array) -> tuple[Array, Followed]:
        return lax.cond(anywhere(wanted), lambda: fitted(x, before, wanted), lambda: (x, before))

    return map_samples(one, X, before, wanted)


def _tucker(signal: Array, count: Array, ranks: tuple[int, ...]) -> tucker.Tucker | None:
    if not any(ranks):
        return None
    bases = tucker.arbitrary_bases(signal.shape, ranks, signal.dtype)
    model = tucker.approximate(signal, bases, jnp.minimum(count, jnp.array(ranks)), signal.ndim)
    return tucker.principal_axes(model)
