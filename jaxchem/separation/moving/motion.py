"""Peaks that move between runs, for every method that takes a matrix or a cube.

`learn` finds the standards' peaks along each mode, and puts the standards at rest if they move or
drift. `follow` does the same for each sample that shows a change, and leaves the others exactly as
they are. Each has a quick check, and a slow fit that runs on demand.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.batching import anywhere, branch, either, map_batches, map_samples
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths
from jaxchem_kernels.signals import moving

from ...core import thresholds, validation
from ...core.frozen import Frozen, static
from ...core.method import Compounds, Context, Prediction
from ...core.status import Status, first_of
from . import screen, standards
from .design import Design, spectral_span
from .on_demand import fitted_modes, when_needed
from .restore import restore
from .templates import Run, Templates, foreign, on_channels, unfolded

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
        found = when_needed(imperfect[mode], slow, found, mode)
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


@compiled("compounds", "missing")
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
                jnp.stack([found.astype(X.dtype), beyond, still.breadth(), misfit])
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


@compiled("compounds", "missing", "mode")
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
    narrow = constant(still).breadth() < thresholds.NARROW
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
    motion: Motion | None,
    X: Array,
    context: Context,
    solve: Callable[[Array, Context, Followed | None], Prediction],
) -> Prediction:
    """`solve` for the samples as the method should see them, told what was done to them.

    If the standards are still, the samples are first solved as they are. That is the result
    unless it shows a change of the peaks.
    """
    if motion is None:
        return solve(X, context, None)
    ranks, missing = context.ranks, context.missing

    def solved(X: Array, followed: Followed) -> Prediction:
        return solve(X, context._replace(_cleared=followed.restored), followed)

    def as_they_are() -> tuple[Prediction, Array]:
        found = solved(X, nothing)
        return found, _suspects(*constant((motion, X, found)), ranks, missing)

    def all_moved() -> tuple[Any, Array]:
        blank = None
        if validation.is_traced(still):
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, X, nothing))
        return blank, _as_standards(*constant((motion, X)))

    nothing, fitted = _nothing_followed(constant(motion.top), X, ranks), fitted_modes(motion.modes)
    still = _known(motion.mode) == STILL if fitted else True
    still = still if validation.is_traced(still) else bool(still)
    found, modes = branch(still, as_they_are, all_moved)
    state = X, nothing
    for mode in motion.modes:
        wanted = _known(modes)[:, mode]
        slow = partial(_restore, motion, *state, wanted, ranks, missing, mode)
        state = when_needed(wanted, slow, state, mode)
    if not fitted:
        return found
    return when_needed(_known(state[1].restored) | (still ^ True), partial(solved, *state), found)


def _known(value: Array) -> Any:
    """On the host if it is not traced, where working with it compiles nothing."""
    value = constant(value)
    return value if validation.is_traced(value) else np.asarray(value)


def _run(motion: Motion, x: Array, mode: int, missing: bool | None) -> tuple[Templates, Run]:
    templates, size = validation.in_precision((motion.templates[mode], motion.size), x.dtype)
    return on_channels(templates, unfolded(x / size, mode, missing))


@compiled()
def _as_standards(motion: Motion, X: Array) -> Array:
    """(samples, modes): True for the mode in which the standards move."""
    return validation.usable(X)[:, None] & (jnp.arange(X.ndim - 1) == motion.mode)[None]


@compiled("ranks", "missing")
def _suspects(
    motion: Motion, X: Array, found: Prediction, ranks: tuple[int, ...], missing: bool | None
) -> Array:
    """(samples, modes): True for the mode in which a sample's peaks may have changed."""
    templates, size = validation.in_precision((motion.templates, motion.size), X.dtype)
    suspect = partial(screen.suspect, templates, size, ranks, missing)
    return map_batches(suspect, 4 * X[0].nbytes, X, found)


def _nothing_followed(top: Array, X: Array, ranks: tuple[int, ...]) -> Followed:
    def zeros(*shape: int, dtype: Any = X.dtype) -> Any:
        return np.zeros((len(X), *shape), dtype)

    analytes = len(top)
    bases = tuple(zeros(*entry) for entry in zip(X.shape[1:], ranks, strict=True))
    return Followed(
        restored=zeros(dtype=bool),
        amounts=zeros(analytes),
        shifts=zeros(analytes),
        inflation=zeros(analytes) + 1,
        top=zeros(analytes) + _known(top).astype(X.dtype)[None],
        doubt=zeros(analytes),
        number=zeros(dtype=np.int32),
        deviations=zeros(max(ranks) + 1),
        interferents=tucker.Tucker(zeros(*ranks), bases) if any(ranks) else None,
        status=zeros(dtype=np.int32),
    )


@compiled("ranks", "missing", "mode")
def _restore(
    motion: Motion,
    X: Array,
    before: Followed,
    wanted: Array,
    ranks: tuple[int, ...],
    missing: bool | None,
    mode: int,
) -> tuple[Array, Followed]:
    analytes, most = before.shifts.shape[1], screen.most_interferents(X.shape[1:], ranks, mode)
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
