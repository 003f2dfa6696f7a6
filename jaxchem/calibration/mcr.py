"""Calibration by MCR-ALS (de Oliveira et al., Talanta 2014)."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.iterate import default_tolerance
from jaxchem_kernels.lowrank import fill_with_means, orthonormal
from jaxchem_kernels.nnls import Limits
from jaxchem_kernels.products import einsum, epsilon, matmul, unit
from jaxchem_kernels.select import assign, independent_rows
from jaxchem_kernels.small import solve

from .. import _batches, _validate
from .._frozen import Frozen, keyword, static
from .._multiset import require_room
from .._status import Status, first_of
from ..resolve.constraint import Block, Constraint, Faults, Layout
from ..resolve.linear import Known, NonNegative, NonNegativeWhere
from ..resolve.mcr import MCRFit, resolve
from ..resolve.rules import Rules, all_faults, as_constraints
from ..resolve.starts import estimate_rank
from .method import Context, Method, Prediction
from .noise import learn_noise, looks_nonnegative
from .quality import calibration_error, follows
from .separate import Space, least_squares, separate, space, standard_scores


class MCRCalibration(Frozen):
    """What `MCR` learns from spectra."""

    resolution: MCRFit  # of the standards
    analytes: Array  # (analytes,) the component of each
    slope: Array  # (batches, analytes) of score against concentration
    offset: Array
    rmsec: Array  # (analytes,)
    status: Array
    _space: Space


class MCR(Method):
    """Resolve the standards into pure spectra, and relate their scores to concentration.

    Args:
        components: all that absorb in the standards. The default is their estimated rank, and
            no fewer than the analytes.
        correlation: hold the analytes' profiles at their references, rescaled by batch, which
            is the correlation constraint. False resolves without the references and fits the
            line afterwards, the classical external calibration.
        on_concentrations, on_spectra: constraints on the standards' resolution, as for
            `mcr_als`. Spectra are non-negative by default unless the data are clearly not.
        max_iter: the most sweeps.
    """

    components: int | None = static(default=None)
    correlation: bool = static(default=True, kw_only=True)
    on_concentrations: Any = keyword(default=(NonNegative(),))
    on_spectra: Any = keyword(default=None)
    max_iter: int = static(default=10_000, kw_only=True)

    facts = ("batch",)
    _additive = True

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=_validate.count(self.components, "components"))
        _validate.count(self.max_iter, "max_iter")
        self._set(on_concentrations=as_constraints(self.on_concentrations, "on_concentrations"))
        if self.on_spectra is not None:
            self._set(on_spectra=as_constraints(self.on_spectra, "on_spectra"))

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        if X.ndim != 2:
            raise ValueError(f"MCR takes one spectrum a sample, but X has shape {X.shape}")
        _batches.require_standards(Y, None, ())
        _validate.independent(Y, "MCR")
        components, analytes = self.components, Y.shape[1]
        if components is None:
            if _validate.is_traced(rank := estimate_rank(X)):
                raise TypeError("components sets array shapes, so under jit give MCR(components=n)")
            components = max(int(rank), analytes)
        if components < analytes:
            raise ValueError(f"components={components} is fewer than the {analytes} analytes")
        require_room(components, X.shape)
        if self.correlation and not _validate.is_traced(Y):
            known = np.sum(~np.isnan(Y), axis=0)
            batches = 1 if context.batch is None else context.batch.shape[1]
            if known.min() < (needed := components + 2 * (batches - 1)):
                raise ValueError(
                    f"too few standards: analyte {known.argmin()} has {known.min()} references, "
                    f"but {components} components in {batches} batch(es) need {needed}"
                )
        settled = self._replace(components=components)
        _validate.raise_faults(_contradictions(settled, X, Y))
        return settled

    def _on_rows(self, references: Array) -> tuple[Constraint, ...]:
        if not self.correlation:
            return self.on_concentrations
        held = _References(references, components=range(references.shape[1]))
        return (*self.on_concentrations, held)

    def fit(self, X: Array, Y: Array, context: Context) -> MCRCalibration:
        assert self.components is not None
        k, filled = self.components, fill_with_means(X)
        references, start = Y, None
        if self.correlation:
            vectors = jnp.linalg.svd(filled, full_matrices=False)[0][:, :k]
            if context.batch is not None:
                references = _rescaled(vectors, Y, context.batch)
            # Unknown references start from a regression of the known ones on the leading scores.
            implied = matmul(least_squares(vectors.T, references.T, True)[0], vectors.T).T
            start = _start(filled, jnp.where(jnp.isnan(references), implied, references), k)
        resolution, _ = resolve(
            X,
            None,
            None,
            start,
            self._on_rows(references),
            (NonNegativeWhere(looks_nonnegative(X, k)),)
            if self.on_spectra is None
            else self.on_spectra,
            default_tolerance(X.dtype),
            self.max_iter,
            components=k,
            sizes=(X.shape[:1], X.shape[1:]),
            missing=context.missing,
        )
        member = _member(context, len(X))
        analytes = jnp.arange(Y.shape[1])
        if not self.correlation:
            analytes = assign(_agreement(resolution.concentrations, Y, member))
        spectra = resolution.spectra
        origin = 0 * jnp.sum(spectra, axis=0)  # NaN where a channel is undetermined
        # Scores are free in sign: clipping would bias blanks, and samples unlike the standards.
        scores, left = standard_scores(jnp.nan_to_num(spectra), X + origin[None], context.missing)
        slope, offset = _batches.fit_lines(scores[:, analytes], Y, member)
        found = _batches.read_lines(scores[:, analytes], slope, offset, member)
        rmsec = calibration_error(found, Y, 2 * len(slope))
        ended = resolution.status  # a channel that no standard measured is simply left out
        status = first_of(
            ((ended != 0) & (ended != Status.UNDETERMINED), ended),
            (~follows(rmsec, Y) | ~jnp.all(slope > 0), Status.UNCALIBRATED),
        )
        noise = learn_noise(X, left, k, context.blanks, k)
        readout = jax.nn.one_hot(analytes, k, dtype=X.dtype) / jnp.nanmax(jnp.abs(scores), 0)[None]
        known = space(spectra, origin, noise, readout)
        return MCRCalibration(resolution, analytes, slope, offset, rmsec, status, known)

    def predict(self, fit: MCRCalibration, X: Array, context: Context) -> Prediction:
        found = separate(fit._space, X, context)
        member = _member(context, len(X))
        status = first_of((~jnp.any(member, axis=1), Status.UNCALIBRATED), (True, found.status))
        concentrations = _batches.read_lines(
            found.scores[:, fit.analytes], fit.slope, fit.offset, member
        )
        return found._replace(status=status).prediction(concentrations)


class _References(Known):
    """Known values that win over NonNegative: a blank rescaled by its batch may be below zero."""

    def _conflicts(self, limits: Limits, block: Block) -> Faults:
        return {}


@jax.jit
def _contradictions(method: MCR, X: Array, Y: Array) -> Faults:
    assert method.components is not None
    k = method.components
    rows = Rules(method._on_rows(Y), Layout("on_concentrations", k, X.shape[:1], X.dtype))
    channels = Rules(method.on_spectra or (), Layout("on_spectra", k, X.shape[1:], X.dtype, True))
    return all_faults([rows, channels])


def _rescaled(space: Array, Y: Array, member: Array) -> Array:
    """The references on the first batch's scale (eq. 7), by the lines that fit the data best.

    A concentration profile lies in the `space` of the data's leading scores, so the lines follow
    from one linear least squares. Iterating eq. 5-7 instead can run away with spare components.
    """

    def one(y: Array) -> Array:
        known = ~jnp.isnan(y)
        use = (member & known[:, None]).T.astype(y.dtype)
        y = jnp.where(known, y, 0)
        level, share = y / jnp.max(jnp.abs(y)), jnp.sum(use, axis=1, keepdims=True)
        # Slopes keep their mean, since shrinking them all would hide any misfit.
        tilts = (use[1:] - use[:1] * share[1:] / share[:1]) * level[None]
        columns = jnp.concatenate([level[None], tilts, use[1:]])
        basis, _ = orthonormal(jnp.where(known[None], space.T, 0))
        outside = columns - matmul(matmul(columns, basis.T), basis)
        gram = matmul(outside, outside.T)
        ridge = epsilon(y) * jnp.eye(len(gram) - 1, dtype=y.dtype)
        change = -solve(gram[1:, 1:] + ridge, gram[1:, 0])
        first_slope = 1 - jnp.sum(change[: len(tilts)] * share[1:, 0]) / share[0, 0]
        scaled = (level + matmul(change, columns[1:])) * jnp.max(jnp.abs(y)) / first_slope
        return jnp.where(known, scaled, jnp.nan)

    return jax.vmap(one, 1, 1)(Y) if member.shape[1] > 1 else Y


def _start(X: Array, references: Array, components: int) -> Array:
    """The references, and for the other components the channels that those explain least."""
    basis, _ = orthonormal(references.T)
    rest = X.T - matmul(matmul(X.T, basis.T), basis)
    picked = independent_rows(rest, jnp.ones_like(rest[:, 0]), components - len(basis))
    others = X[:, picked]
    others = others - 2 * jnp.min(others, axis=0, keepdims=True, initial=0)
    return jnp.concatenate([references, others], axis=1)


def _member(context: Context, samples: int) -> Array:
    return jnp.ones((samples, 1), bool) if context.batch is None else context.batch


def _agreement(scores: Array, Y: Array, member: Array) -> Array:
    """(analytes, components): the correlation of each reference with each score, within batches."""
    use = (member[:, :, None] & ~jnp.isnan(Y)[:, None])[..., None]

    def centred(values: Array) -> Array:
        values = jnp.broadcast_to(values, (*use.shape[:3], values.shape[-1]))
        values = jnp.where(use, values - jnp.mean(values, 0, where=use, keepdims=True), 0)
        return unit(jnp.sum(values, axis=1), axis=0)

    return einsum(
        "na,nak->ak", centred(Y[:, None, :, None])[..., 0], centred(scores[:, None, None])
    )
