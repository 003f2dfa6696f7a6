"""One fit of a method to its standards: preprocess them, put their peaks at rest, and fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxtyping import PyTree

from ..core import validation
from ..core.method import Method
from ..core.status import Status, first_of
from ..core.validation import Modes, ShiftOption
from ..preprocess.steps import Step, colours_noise
from ..separation.moving.motion import Motion
from ..uncertainty.errors import treated_noise
from ..uncertainty.levels import Weights
from .samples import follows_shifts, modes
from .standards import (
    Standards,
    at_rest,
    preprocessed,
    settled,
    to_follow,
    weights_for,
    with_species,
    with_weights,
)


class Learned(NamedTuple):
    method: Method  # settled
    steps: tuple[Step, ...]  # fitted
    weights: Weights | None
    motion: Motion | None
    standards: Standards  # preprocessed, weighted, and at rest
    fit: PyTree
    status: Array


def learned(
    method: Method,
    steps: tuple[Step, ...],
    shifts: ShiftOption,
    internal: bool,
    measured: Standards,
) -> Learned:
    steps, standards = preprocessed(method, steps, measured)
    weights = weights_for(method, steps, standards) if follows_shifts(shifts) else None
    standards = with_weights(standards, weights)
    if not internal:  # whose peak would pass for a species
        method = with_species(method, standards)
    peaks = to_follow(method, steps, standards, internal) if follows_shifts(shifts) else None
    if peaks is not None and isinstance(shifts, Modes):
        peaks = peaks._replace(modes=shifts.held)
    motion, standards = at_rest(peaks, standards)
    method, context = settled(method, standards), standards.context
    if colours_noise(steps):
        if measured.X.shape == standards.X.shape:
            context = context._replace(_measured=modes(measured.X))
        if modes(standards.X).ndim > 2:
            noise = modes(treated_noise(*constant((steps, measured.X)), 8))
            context = context._replace(_treated_noise=noise)
    fitting = fitted if method._iterative or modes(standards.X).ndim == 2 else _fitted_briefly
    fit, status = fitting(method, standards._replace(context=context))
    return Learned(method, steps, weights, motion, standards, fit, status)


def _fit(method: Method, standards: Standards) -> tuple[PyTree, Array]:
    """What the method learns, and the model's status."""
    X, Y, context = standards
    blanks = None if context.blanks is None else modes(context.blanks)
    fit = method.fit(modes(X), Y, context._replace(blanks=blanks))
    unusable = jnp.any(jnp.isinf(Y)) | ~jnp.all(validation.usable(X))
    return fit, first_of((unusable, Status.NOT_FINITE), (True, getattr(fit, "status", 0)))


fitted, _fitted_briefly = compiled()(_fit), compiled(brief=True)(_fit)
