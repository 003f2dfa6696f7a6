"""Following the peaks in samples. One that shows no change is left exactly as it is."""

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

from ...core import validation
from ...core.method import Context, Prediction
from ...core.status import Evidence, Status
from . import screen
from .motion import STILL, Motion
from .on_demand import fitted_modes, when_needed
from .restore import restore
from .templates import Run, Templates, folded, foreign, on_channels, unfolded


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
    residuals: Array | None  # of each cell, if the context asks for them
    status: Array
    evidence: Evidence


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

    nothing, fitted = _nothing_followed(motion.top, X, context), fitted_modes(motion.modes)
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
    changed = _known(state[1].restored) | (_known(motion.mode) != STILL)
    return when_needed(changed, partial(solved, *state), found)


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


def _nothing_followed(top: Array, X: Array, context: Context) -> Followed:
    def zeros(*shape: int, dtype: Any = X.dtype) -> Any:
        return np.zeros((len(X), *shape), dtype)

    analytes, ranks = len(top), context.ranks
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
        residuals=zeros(*X.shape[1:]) if context._residuals else None,
        status=zeros(dtype=np.int32),
        evidence=Evidence(residual=zeros(), reach=zeros(analytes), dip=zeros()),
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
                folded(found.interferents * size, jnp.zeros_like(x), mode), found.number, ranks
            ),
            residuals=None if before.residuals is None else folded(found.residuals * size, x, mode),
            status=found.status,
            evidence=found.evidence._replace(reach=found.evidence.reach[:analytes]),
        )
        changed = folded(found.values * size, x, mode), after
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
