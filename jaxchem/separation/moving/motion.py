"""The standards' peaks along each mode, for every method that takes a matrix or a cube.

`learn` finds them, and puts the standards at rest if they move or drift. It has a quick check, and
a slower fit. That takes long to compile, so outside `jit` it is compiled only for the mode that
needs it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.batching import anywhere, either
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths

from ...core import thresholds, validation
from ...core.frozen import Frozen, static
from ...core.method import Compounds
from ...core.status import Status, first_of
from . import elution, standards
from .design import Design, spectral_span, still_peaks
from .standards import Templates

T = TypeVar("T")

STILL = -1  # in place of a mode
_LEAST_POINTS = 10  # of a mode in which a peak can be seen to move


class Motion(Frozen):
    """What `learn` finds."""

    templates: tuple[Templates | None, ...]  # for each mode
    mode: Array  # along which the standards move or drift, or STILL
    size: Array  # the norm of the largest standard, which is the templates' unit
    full_scale: Array  # (analytes,) the largest concentrations, to which the templates belong
    internal: bool = static()  # whether the last compound is an internal standard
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
    """The motion, and the standards and blanks as the method should see them.

    If they may move along a mode that `compounds` leaves out, they stay as they are. The motion
    then names that mode, so that the caller can try again with it.
    """
    if not any(can_move(X.shape[1:], compounds)):
        return None, X, blanks
    motion, imperfect = _if_still(X, Y, compounds, missing)
    if blanks is not None or compounds.internal or X.ndim == 2:
        imperfect = jax.device_put(True)  # each has a baseline or an injection to be fitted
    choose = partial(_time_mode, *constant((X, Y, imperfect)), compounds, missing)
    outcome = motion, X, blanks
    chosen: Any = _if_needed(constant(imperfect), choose, constant(motion.mode))
    chosen = chosen if validation.is_traced(chosen) else np.asarray(chosen)
    for mode in motion.modes:
        if compounds.modes is None or mode in compounds.modes:
            slow = partial(_align, *outcome, Y, chosen == mode, compounds, missing, mode)
            outcome = _if_needed(chosen == mode, slow, outcome)
        else:
            named = jnp.where(chosen == mode, chosen, outcome[0].mode)
            outcome = outcome[0]._replace(mode=named), *outcome[1:]
    return outcome


def _if_needed(condition: Array, slow: Callable[[], T], otherwise: T) -> T:
    if validation.is_traced(condition):
        return lax.cond(anywhere(condition), slow, lambda: otherwise)
    return slow() if jax.device_get(condition).any() else otherwise


def _filled(X: Array, missing: bool | None) -> Array:
    return X if missing is False else jax.vmap(lowrank.bridged)(jnp.nan_to_num(X), ~jnp.isnan(X))


def _runs(X: Array, mode: int) -> Array:
    """(standards, times, channels), whichever mode stands for time."""
    return jnp.moveaxis(X, mode + 1, 1).reshape(len(X), X.shape[mode + 1], -1)


def _full_scale(Y: Array) -> Array:
    return jnp.nanmax(jnp.abs(constant(Y)), axis=0)


def _design(X: Array, Y: Array, compounds: Compounds, mode: int) -> Design:
    times, internal = X.shape[mode + 1], compounds.internal
    species = compounds.species + (1,) * internal
    spare_rank = 0 if internal else min(X[0].size // times - 1, times // 2) - sum(species)
    return Design(
        amounts=jnp.pad(Y / _full_scale(Y)[None], ((0, 0), (0, int(internal))), constant_values=1),
        species=species,
        unlisted=max(min(compounds.unlisted, spare_rank), 0),
        windows=compounds.windows[mode] if compounds.windows else (times,),
        internal=internal,
    )


@compiled("compounds", "missing", brief=True)
def _if_still(
    X: Array, Y: Array, compounds: Compounds, missing: bool | None
) -> tuple[Motion, Array]:
    """The motion if the standards are still, and whether they leave more than noise then."""
    filled = _filled(X, missing)
    size = jnp.max(lengths(constant(filled)))
    templates: list[Templates | None] = []
    for mode, possible in enumerate(can_move(X.shape[1:], compounds)):
        templates.append(None)
        if possible:
            design = _design(X, Y, compounds, mode)
            profiles, spectra = still_peaks(
                _runs(filled / size, mode), lowrank.fill_with_means(design.amounts), design
            )
            templates[mode] = Templates(
                profiles,
                spectra,
                design.members,
                0 * design.polynomials,
                0 * size,
                jnp.asarray(False),
                0 * size,
                0 * size,
            )
    motion = Motion(
        templates=tuple(templates),
        mode=jnp.asarray(STILL, jnp.int32),
        size=size,
        full_scale=_full_scale(Y),
        internal=compounds.internal,
        status=jnp.zeros((), jnp.int32),
    )
    return motion, ~_leave_noise(constant(X / size), len(compounds.species))


def _leave_noise(X: Array, analytes: int) -> Array:
    """Whether what mixing leaves of the standards differs in each, as noise of any colour does.

    Peaks that move leave the same few shapes in all. With none to spare, nothing shows a change.
    """
    if min(len(X), X[0].size) <= analytes:
        return jnp.asarray(True)
    complete = jnp.all(~jnp.isnan(X), axis=0, keepdims=True)
    X = jnp.where(complete, X, 0)
    values = singular_values(X.reshape(len(X), -1))[analytes:]
    usual = values[len(values) // 2]
    if len(values) < 2 * thresholds.LEAST_SPARE:  # too few to compare, so the roughness stands in
        usual = jnp.minimum(usual, jnp.sqrt(jnp.sum(jnp.diff(X, 2, axis=1) ** 2) / (6 * len(X))))
    return values[0] < thresholds.EVEN * usual + thresholds.ROUNDING * epsilon(X)


@compiled("compounds", "missing", brief=True)
def _time_mode(
    X: Array, Y: Array, wanted: Array, compounds: Compounds, missing: bool | None
) -> Array:
    """No shift changes a spectrum, so it is the one along which the fewest make up the runs."""
    X = _filled(X, missing)
    X, signs = X / jnp.max(lengths(X)), []
    for mode, possible in enumerate(can_move(X.shape[1:], compounds)):
        signs.append(jnp.full(4, jnp.inf, X.dtype))
        if possible:
            runs, design = _runs(X, mode), _design(X, Y, compounds, mode)
            _, unlisted, beyond = spectral_span(runs, design)
            shapes = standards.shifted_share(runs, design), standards.breadth(runs, design)
            signs[mode] = jnp.stack([unlisted.astype(X.dtype), beyond, *shapes])
    unlisted, unexplained, shifted, breadth = jnp.stack(signs).T
    unexplained = jnp.where(unlisted == jnp.min(unlisted), unexplained, jnp.inf)
    # Broad peaks and a flat baseline fit in any mode. Time is then the one along which shifts
    # explain the runs, or else the one with the narrowest peaks.
    alike = unexplained <= thresholds.MODE_MARGIN * jnp.min(unexplained)
    breadth = jnp.where(shifted > thresholds.MOST_LEFT, -shifted, breadth)
    return jnp.where(wanted, jnp.argmin(jnp.where(alike, breadth, jnp.inf)), STILL).astype(
        jnp.int32
    )


@compiled("compounds", "missing", "mode", brief=True)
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
    runs, seen = _runs(_filled(X, missing) / motion.size, mode), None
    if missing is not False:
        seen = _runs(~jnp.isnan(X), mode)
    level = None if blanks is None else _runs(jnp.nan_to_num(blanks) / motion.size, mode)
    alignment = standards.aligned(runs, seen, level, _design(X, Y, compounds, mode))
    sound = wanted & jnp.all(jnp.isfinite(alignment.restored))
    changed, templates = sound & alignment.changed, list(motion.templates)
    templates[mode] = either(sound, alignment.templates, templates[mode])

    def put(values: Array, like: Array) -> Array:
        arrays = jnp.moveaxis(values.reshape(jnp.moveaxis(like, mode + 1, 1).shape), 1, mode + 1)
        return jnp.where(changed & ~jnp.isnan(like), arrays * motion.size, like)

    if blanks is not None and level is not None:
        blanks = put(elution.levelled(level, alignment.templates.baseline), blanks)
    motion = motion._replace(templates=tuple(templates), mode=jnp.where(changed, mode, motion.mode))
    if compounds.internal:
        lost = wanted & ~(sound & alignment.proportional)
        motion = motion._replace(status=first_of((lost, Status.UNCALIBRATED), motion.status))
    return motion, put(alignment.restored, X), blanks
