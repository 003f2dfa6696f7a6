"""A sample, the signals that it may hold, and a fit of it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..algebra import tucker
from ..algebra.small import orthonormal, solve
from ..algebra.tucker import Bases, Tucker
from ..products import length, matmul, squares

_RUNAWAY = 30  # times the norm of the sample


class Signals(NamedTuple):
    """Signals that are orthonormal or zero, in a whole sample."""

    arrays: Array  # (k, ...)
    frames: Bases | None  # if given, `arrays` holds the signals' Tucker cores on these bases
    gram: Array  # (k, k): the identity, less what a core leaves out of the signals

    def products(self, x: Array) -> Array:
        coordinates = tucker.contract(x, self.frames) if self.frames else x
        return matmul(self.arrays.reshape(len(self.arrays), -1), coordinates.ravel())

    def combined(self, t: Array) -> Array:
        flat = matmul(t, self.arrays.reshape(len(t), -1))
        return tucker.compose(flat.reshape(self.arrays.shape[1:]), self.frames or ())


def orthonormal_signals(signals: Array, frames: Bases | None) -> tuple[Signals, Array]:
    """From `signals` (k, ...), with the (k, k) matrix that makes them orthonormal.

    `frames` are orthonormal bases that hold them exactly, if such are known.
    """
    if frames:
        signals = jax.vmap(lambda signal: tucker.contract(signal, frames))(signals)
    basis, transform = orthonormal(signals.reshape(len(signals), -1))
    identity = jnp.eye(len(basis), dtype=basis.dtype)
    return Signals(arrays=basis.reshape(signals.shape), frames=frames, gram=identity), transform


class Sample(NamedTuple):
    """A whole sample, or its core."""

    x: Array  # zero where missing
    signals: Signals
    products: Array  # (k,) of the signals with x
    size: Array  # the norm of the whole sample
    outside: Array  # the sum of squares that a core leaves out

    def rest(self, t: Array) -> Array:
        return self.x - self.signals.combined(t)

    def residual(self, fit: "Fit") -> Array:
        return self.rest(fit.coefficients) - tucker.compose(*fit.model)


def whole(x: Array, signals: Signals) -> Sample:
    return Sample(
        x=x,
        signals=signals,
        products=signals.products(x),
        size=jnp.sqrt(squares(x)),
        outside=jnp.zeros((), x.dtype),
    )


class Fit(NamedTuple):
    coefficients: Array  # (k,)
    model: Tucker
    loss: Array
    converged: Array
    hessian: Array  # (k, k) of half the loss in the coefficients, with the model following them


def without_model(t: Array, loss: Array, shape: Sequence[int], widths: Sequence[int]) -> Fit:
    """A fit of the signals alone, shaped like one with a model."""
    bases = tuple(jnp.zeros(size, t.dtype) for size in zip(shape, widths, strict=True))
    return Fit(
        coefficients=t,
        model=Tucker(jnp.zeros(widths, t.dtype), bases),
        loss=loss,
        converged=jnp.asarray(True),
        hessian=jnp.eye(len(t), dtype=t.dtype),
    )


def ran_away(sample: Sample, fit: Fit) -> Array:
    """A signal of L's own rank can grow without end, while L cancels it and fits the rest."""
    return length(fit.coefficients) > _RUNAWAY * sample.size


def unabsorbed(sample: Sample, fit: Fit, probes: Array) -> Array:
    """(m,) for (m, cells): the squared length of what neither the signals nor L can follow.

    For a complete sample, and signals without frames.
    """
    pull = tucker.tangent(fit.model)
    taken = jax.vmap(pull)(sample.signals.arrays)

    def one(probe: Array) -> Array:
        coordinates = pull(probe)
        along = sample.signals.products(probe) - matmul(taken, coordinates)
        return (
            jnp.sum(probe**2) - jnp.sum(coordinates**2) - jnp.sum(along * solve(fit.hessian, along))
        )

    return jnp.maximum(jax.vmap(one)(probes.reshape(-1, *sample.x.shape)), 0)
