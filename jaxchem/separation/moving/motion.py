"""Peaks that move between runs, for every method that takes a matrix or a cube.

`learn` finds the standards' peaks along each mode, and puts the standards at rest if they move or
drift. It has a quick check, and a slow fit that runs on demand.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.lowrank import fill_with_means
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.batching import either
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths
from jaxchem_kernels.signals import moving

from ...core import thresholds
from ...core.frozen import Frozen, static
from ...core.method import Compounds
from ...core.status import Status, first_of
from . import standards
from .design import Design, spectral_span
from .on_demand import when_needed
from .templates import Run, Templates, folded, unfolded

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
    imperfect &= (misfit[chosen] > thresholds.MEASURED_MISFIT) | ~_leave_noise(X, compounds)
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


def _leave_noise(X: Array, compounds: Compounds) -> Array:
    """Whether what mixing leaves of the standards differs in each, as noise of any colour does.

    Peaks that move leave the same few shapes in all.
    """
    listed = len(compounds.species)
    if min(len(X), X[0].size) < listed + 2 * thresholds.LEAST_SPARE:
        return jnp.array(False)
    values = singular_values(fill_with_means(constant(X).reshape(len(X), -1)))[listed:]
    return values[0] < thresholds.EVEN * values[len(values) // 2]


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
        arrays = jax.vmap(partial(folded, mode=mode))(values * motion.size, like)
        return jnp.where(changed, arrays, like)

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
