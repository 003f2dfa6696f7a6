"""Residual multilinearisation: min ‖x − t·signals − L‖ over t and a Tucker model L.

Damped Gauss-Newton on t, with L projected out. The signals' Jacobian is their part outside the
tangent space of L. With missing cells that part comes from conjugate gradients.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra import tucker
from ..algebra.lowrank import interpolate
from ..algebra.small import orthonormal, solve
from ..algebra.tucker import Bases, Tucker
from ..batching import either
from ..products import einsum, epsilon, length, matmul

_MAX_STEPS = 200
_SETTLING = 4  # steps
_RUNAWAY = 30  # times the norm of the sample
_FINE = 1e-11  # of one cell's variance: close enough for finite differences to match the gradient


class Signals(NamedTuple):
    """Orthonormal or zero signals along axis 1, where no product has to transpose them."""

    stacked: Array  # (first mode, k, other modes...)
    frames: Bases | None  # if given, `stacked` holds the signals' Tucker cores on these bases

    def each(self, function: Callable[[Array, Bases | None], Array]) -> Array:
        return jax.vmap(lambda signal: function(signal, self.frames), 1)(self.stacked)

    def products(self, x: Array) -> Array:
        coordinates = tucker.contract(x, self.frames) if self.frames else x
        rows = self.stacked.reshape(*self.stacked.shape[:2], -1)
        return jnp.sum(
            einsum("rkc,rc->rk", rows, coordinates.reshape(len(coordinates), -1)), axis=0
        )


class Sample(NamedTuple):
    x: Array  # (...), zero where missing
    seen: Array | None  # (...), 1 where measured
    signals: Signals
    spans: Bases  # for each mode, a basis of the leading profiles in the signals
    plain: Array  # (k,) the coefficients without L
    size: Array  # the norm of x

    def rest(self, t: Array) -> Array:
        stacked, frames = self.signals
        combined = sum((t[i] * stacked[:, i] for i in range(1, len(t))), t[0] * stacked[:, 0])
        return self.x - tucker.compose(combined, frames or ())

    def bridged(self, rest: Array) -> Array:
        """With gaps interpolated. Zeros would cut a band in two, and a fit keep only one half."""
        if self.seen is None:
            return rest
        return interpolate(rest, self.seen > 0, max(range(rest.ndim), key=rest.shape.__getitem__))

    def residual(self, rest: Array, model: Tucker) -> Array:
        residual = rest - tucker.compose(*model)
        return residual if self.seen is None else self.seen * residual


def orthonormal_signals(
    signals: Array, seen: Array | None, frames: Bases | None
) -> tuple[Signals, Array]:
    """`signals` (k, ...) on the measured cells, and the (k, k) matrix that makes them orthonormal.

    `frames` are orthonormal bases that hold them exactly, if such are known.
    """
    if seen is not None:
        signals, frames = signals * seen[None], None
    signals = (
        jax.vmap(lambda signal: tucker.contract(signal, frames))(signals) if frames else signals
    )
    basis, transform = orthonormal(signals.reshape(len(signals), -1))
    return Signals(jnp.moveaxis(basis.reshape(signals.shape), 0, 1), frames), transform


def sample(x: Array, seen: Array | None, signals: Signals, spans: Bases) -> Sample:
    return Sample(
        x=x, seen=seen, signals=signals, spans=spans, plain=signals.products(x), size=length(x)
    )


class Fit(NamedTuple):
    coefficients: Array  # (k,)
    model: Tucker
    loss: Array
    converged: Array
    hessian: Array  # (k, k) of half the loss in the coefficients, with the model following them


def ran_away(sample: Sample, fit: Fit) -> Array:
    """A signal of L's own rank can grow without end, while L cancels it and fits the rest."""
    return length(fit.coefficients) > _RUNAWAY * sample.size


def unabsorbed(sample: Sample, fit: Fit, probes: Array) -> Array:
    """(m,) for (m, cells): the squared length of what neither the signals nor L can follow.

    For a complete sample.
    """
    pull = tucker.tangent(fit.model)
    taken = sample.signals.each(pull)

    def one(probe: Array) -> Array:
        coordinates = pull(probe)
        along = sample.signals.products(probe) - matmul(taken, coordinates)
        return (
            jnp.sum(probe**2) - jnp.sum(coordinates**2) - jnp.sum(along * solve(fit.hessian, along))
        )

    return jnp.maximum(jax.vmap(one)(probes.reshape(-1, *sample.x.shape)), 0)


def without_model(sample: Sample, widths: Sequence[int]) -> Fit:
    """Plain least squares, shaped like a fit with a model."""
    x, t = sample.x, sample.plain
    bases = tuple(jnp.zeros(size, x.dtype) for size in zip(x.shape, widths, strict=True))
    empty, loss = Tucker(jnp.zeros(widths, x.dtype), bases), jnp.sum(sample.rest(t) ** 2)
    return Fit(
        coefficients=t,
        model=empty,
        loss=loss,
        converged=jnp.asarray(True),
        hessian=jnp.eye(len(t), dtype=x.dtype),
    )


class _Search(NamedTuple):
    tried: Array  # starts
    best: Fit
    rough: Array
    ended: Array


def multilinearise(
    sample: Sample, ranks: Array, widths: Sequence[int], guess: Array, enough: Array, most: Array
) -> tuple[Fit, Array]:
    """The best minimum from a start for each mode, then `guess`, then zero.

    Last, the first start is tried again with L settling before t moves: with a weak term of L
    still unknown, the first step can leap out of the right valley.
    The search ends early once the loss is `enough`, or when a second mode's start lands on the
    minimum already found. If no minimum can be below `most`, one rough descent is all that is
    made, and the second result is True.
    """
    x = sample.x
    bases = tucker.arbitrary_bases(x.shape, widths, x.dtype)
    longest_first = sorted(range(x.ndim), key=lambda mode: -x.shape[mode])
    starts: list[Any] = [partial(_blind_start, sample, bases, ranks, m) for m in longest_first]
    zero = jnp.zeros((), x.dtype)
    starts += [lambda t=t: (t, bases, zero) for t in (guess, jnp.zeros_like(guess))]

    def attempt(search: _Search) -> _Search:
        index, best = search.tried, search.best
        t, start, bound = lax.switch(index % len(starts), starts)
        apart = t - best.coefficients
        # The Hessian alone would call all of a long, flat valley near.
        near = jnp.sum(apart * (matmul(best.hessian, apart) + 1e-3 * apart)) < 0.1 * best.loss
        lost = ran_away(sample, best)
        confirmed = (index > 0) & (index < x.ndim) & near & ~lost
        rough = (index == 0) & (bound > most)
        wait = _SETTLING * (index == len(starts))
        fit = lax.cond(
            confirmed, lambda: best, lambda: _minimise(sample, t, start, ranks, rough, wait)
        )
        # A later start must be clearly better, so that rounding never decides.
        better = fit.loss < best.loss * (1 - epsilon(x) ** 0.5)
        better = jnp.where((index == 0) | (lost == ran_away(sample, fit)), better, lost)
        best = either(better, fit, best)
        found = confirmed | ((best.loss <= enough) & ~ran_away(sample, best))
        return _Search(tried=index + 1, best=best, rough=rough, ended=rough | found)

    none = without_model(sample, widths)._replace(loss=zero + jnp.inf)
    first = _Search(
        tried=jnp.zeros((), int), best=none, rough=jnp.asarray(False), ended=jnp.asarray(False)
    )
    last = lax.while_loop(lambda s: (s.tried <= len(starts)) & ~s.ended, attempt, first)
    return last.best, last.rough


def _blind_start(sample: Sample, bases: Bases, ranks: Array, mode: int) -> tuple[Any, ...]:
    """Coefficients that are exact for noise-free data, if L has profiles of its own in `mode`.

    What lies outside the signals' span in that mode is L alone, and gives its other profiles.
    With those known, the problem is linear. What the ranks leave of it bounds the loss below.
    """
    span, rest = sample.spans[mode], sample.bridged(sample.rest(sample.plain))
    blind = rest - tucker.along(tucker.along(rest, span.T, mode), span, mode)
    core, others = tucker.approximate(blind, bases, ranks, rest.ndim)
    bound = jnp.sum(blind**2) - jnp.sum(core**2) if sample.seen is None else 0 * jnp.sum(core)

    def absorbed(array: Array, frames: Bases | None = None) -> Array:
        return tucker.across(array, frames, others, mode).ravel()

    taken = sample.signals.each(absorbed)
    gram = jnp.eye(len(taken), dtype=rest.dtype) * (1 + 1e-6) - matmul(taken, taken.T)
    return sample.plain - solve(gram, matmul(taken, absorbed(rest))), others, bound


class _Linearised(NamedTuple):
    hessian: Array
    gradient: Array
    gain: Array  # what L alone could still take from the loss
    follow: Any  # how L follows the residual and each signal, where cells are missing


def _linearise(sample: Sample, fit: Fit, residual: Array) -> _Linearised:
    if (seen := sample.seen) is None:
        pull = tucker.tangent(fit.model)
        # For a matrix, `refine` has left nothing along the first basis, which saves a product.
        coordinates, taken = pull(residual, settled=residual.ndim == 2), sample.signals.each(pull)
        hessian = jnp.eye(len(taken), dtype=coordinates.dtype) - matmul(taken, taken.T)
        core = fit.model.core.ravel()  # the leading coordinates, so signals · L needs no pass
        along = sample.plain - fit.coefficients - matmul(taken[:, : core.size], core)
        if coordinates.dtype == jnp.float32:  # too coarse for that difference of large sums
            along = sample.signals.products(residual)
        return _Linearised(
            hessian=hessian,
            gradient=along - matmul(taken, coordinates),
            gain=jnp.sum(coordinates * coordinates),
            follow=None,
        )

    targets = jnp.concatenate([residual[None], jnp.moveaxis(sample.signals.stacked, 1, 0)])
    follow = jax.vmap(tucker.projector(fit.model, seen, 1e-3))(targets).reshape(len(targets), -1)
    outside = targets.reshape(follow.shape) - seen.reshape(1, -1) * follow
    gram = matmul(outside, outside.T)
    return _Linearised(
        hessian=gram[1:, 1:],
        gradient=gram[1:, 0],
        gain=jnp.sum(seen.ravel() * follow[0] ** 2),
        follow=follow,
    )


class _Descent(NamedTuple):
    steps: Array
    fit: Fit
    residual: Array
    damping: Array
    proposal: Array  # (k,) the coefficients to try next
    filling: Array | None  # L in the missing cells


def _minimise(
    sample: Sample, t: Array, bases: Bases, ranks: Array, rough: Array, wait: Array
) -> Fit:
    x, seen, eps = sample.x, sample.seen, epsilon(sample.x)
    total, identity = sample.size**2, jnp.eye(len(t), dtype=x.dtype)

    def step(state: _Descent) -> _Descent:
        """Move to the proposed point if it is better, and propose the next."""
        count, fit, residual, damping, proposal, filling = state
        rest = sample.rest(proposal)
        target = rest if seen is None or filling is None else jnp.where(seen > 0, rest, filling)
        model = tucker.refine(target, fit.model.bases, ranks)
        trial_residual = sample.residual(rest, model)
        loss = jnp.sum(trial_residual * trial_residual)
        better = loss <= fit.loss + 4 * eps * jnp.sqrt(fit.loss * total)
        fit, residual = either(
            better | (count == 0),
            (fit._replace(coefficients=proposal, model=model, loss=loss), trial_residual),
            (fit, residual),
        )
        damping = jnp.where(better, damping / 5, jnp.maximum(4 * damping, 0.1))

        hessian, gradient, gain, follow = _linearise(sample, fit, residual)
        hessian += 8 * eps * identity
        change = solve(hessian * (1 + damping * identity), gradient)
        gain += jnp.sum(change * gradient) * (1 + damping)
        change *= count >= wait
        # A spare rank chases noise for long, and far less than one cell's variance cannot matter.
        slight = jnp.where(rough, 1e-2, jnp.where(count < 10, _FINE, zero + 0.05) / x.size)
        converged = gain <= slight * fit.loss + 64 * eps**2 * total
        if seen is not None:  # missing cells take the values that the step predicts for L
            predicted = follow[0] / (1 + damping) - matmul(change, follow[1:])
            filling = tucker.compose(*fit.model) + predicted.reshape(x.shape)
        fit = fit._replace(converged=converged & (count >= wait), hessian=hessian)
        return _Descent(
            steps=count + 1,
            fit=fit,
            residual=residual,
            damping=damping,
            proposal=fit.coefficients + change,
            filling=filling,
        )

    zero, filling = jnp.zeros((), x.dtype), None
    model = Tucker(jnp.zeros([basis.shape[1] for basis in bases], x.dtype), bases)
    if seen is not None:
        filling = sample.bridged(sample.rest(t))
    fit = Fit(
        coefficients=t,
        model=model,
        loss=zero + jnp.inf,
        converged=jnp.asarray(False),
        hessian=identity,
    )
    start = _Descent(
        steps=jnp.zeros((), int), fit=fit, residual=x, damping=zero, proposal=t, filling=filling
    )

    def going(state: _Descent) -> Array:
        count, fit = state.steps, state.fit
        return (count == 0) | ((count < _MAX_STEPS) & ~fit.converged & ~ran_away(sample, fit))

    return lax.while_loop(going, step, start).fit
