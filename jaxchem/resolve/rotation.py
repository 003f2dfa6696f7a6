"""The best rotation of a resolution that keeps its constraints, by an augmented Lagrangian."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.products import epsilon, length, matmul, ratio

from .constraints.rules import Rules

Factors = Sequence[Array]  # both (components, points)

_ROUNDS, _STEPS = 150, 60
_LONGEST_STEP = 0.7  # of one round; below 1, it cannot pass through a singular rotation
_STIFFNESS = 1e3, 1e7


def deviations(others: Array, noise: Array) -> Array:
    """(components, 1): the noise in each profile that least squares on `others` gives."""
    return noise * jnp.sqrt(jnp.abs(diagonal(inverse(matmul(others, others.T)))))[:, None]


def _sizes(factors: Factors) -> list[Array]:
    return [length(factor, axis=1, keepdims=True) for factor in factors]


class _Round(NamedTuple):
    rounds: Array
    factors: Factors
    multipliers: Factors
    stiffness: Array
    moved: Array
    unmet: Array


class _Descent(NamedTuple):
    steps: Array
    point: Array
    memory: Any  # optax's own
    going: Array


class Rotations(NamedTuple):
    """The set of `C T⁻¹, T S` that obey `rules` to within the noise."""

    start: Factors
    gaps: Factors  # where a value is unknown
    rules: Sequence[Rules]
    noise: Array  # how far a cell of the data may be off

    def _tolerance(self, factors: Factors) -> list[Array]:
        """For each profile, as a share of its length."""
        pairs = zip(factors[::-1], _sizes(factors), strict=True)
        return [ratio(deviations(other, self.noise), size) for other, size in pairs]

    def _rotated(self, factors: Factors, step: Array) -> list[Array]:
        rows, spectra = _sizes(factors)
        # A unit step alters one of the two profiles that it mixes by its own length.
        units = jnp.minimum(ratio(spectra, spectra.T), ratio(rows.T, rows))
        change = units * _LONGEST_STEP * step / jnp.sqrt(1 + jnp.sum(step**2))
        turn = jnp.eye(len(step), dtype=step.dtype) + change
        free = (self.rules[0].leaves_scale() & self.rules[1].leaves_scale())[:, None]
        turn *= jnp.where(free, ratio(spectra, _sizes([matmul(turn, factors[1])])[0]), 1)
        return [matmul(jnp.linalg.inv(turn).T, factors[0]), matmul(turn, factors[1])]

    def _violations(self, factors: Factors, shifts: Factors, tolerance: Factors) -> list[Array]:
        """What exceeds the tolerance, in lengths of the profile, after the multipliers' shifts."""
        beyond = []
        for mode, (factor, size) in enumerate(zip(factors, _sizes(factors), strict=True)):
            factor += shifts[mode] * size
            apart = ratio(factor - self.rules[mode].nearest(factor), size)
            apart -= jnp.clip(apart, -tolerance[mode], tolerance[mode])
            beyond.append(jnp.where(self.gaps[mode], 0, apart))
        return beyond

    def minimise(self, objective: Callable[[Factors], Array]) -> tuple[Factors, Array, Array]:
        """The factors at a local minimum, whether they settled, and whether they obey."""
        eps, k = epsilon(self.noise), len(self.start[0])
        first_tolerance, one = self._tolerance(self.start), jnp.ones_like(self.noise)

        def one_round(state: _Round) -> _Round:
            count, factors, multipliers, stiffness, _, _ = state
            # Nearly parallel profiles are noisy, which must not raise the tolerance ever more.
            tolerance = list(map(jnp.minimum, first_tolerance, self._tolerance(factors)))
            shifts = [multiplier / stiffness for multiplier in multipliers]

            def loss(step: Array) -> Array:
                rotated = self._rotated(factors, step)
                beyond = self._violations(rotated, shifts, tolerance)
                return objective(rotated) + stiffness / 2 * sum(jnp.sum(b**2) for b in beyond)

            rotated = self._rotated(factors, _lbfgs(loss, jnp.zeros((k, k), self.noise.dtype)))
            beyond = self._violations(rotated, shifts, tolerance)
            moved = _distance(rotated, factors, _sizes(factors))
            unmet = _distance(beyond, shifts, [one, one])
            multipliers = [stiffness * part for part in beyond]
            stiffer = jnp.minimum(3 * stiffness, min(_STIFFNESS[1], 0.01 / eps))
            stiffness = jnp.where(moved < 0.03, stiffer, stiffness)
            return _Round(
                rounds=count + 1,
                factors=rotated,
                multipliers=multipliers,
                stiffness=stiffness,
                moved=moved,
                unmet=unmet,
            )

        def going(state: _Round) -> Array:
            return (state.rounds < _ROUNDS) & (jnp.maximum(state.moved, state.unmet) > eps**0.45)

        zeros = [jnp.zeros_like(factor) for factor in self.start]
        state = _Round(
            rounds=jnp.zeros((), int),
            factors=list(self.start),
            multipliers=zeros,
            stiffness=_STIFFNESS[0] * one,
            moved=one,
            unmet=one,
        )
        _, factors, _, _, moved, _ = lax.while_loop(going, one_round, state)
        violation = _distance(self._violations(factors, zeros, first_tolerance), zeros, [one, one])
        tolerated = sum(map(jnp.max, first_tolerance)) + max(1e-4, 10 * eps**0.5)
        settled = (moved <= tolerated) & (objective(factors) <= objective(self.start) + tolerated)
        return factors, settled, violation <= tolerated


def _distance(new: Factors, old: Factors, sizes: Sequence[Array]) -> Array:
    parts = (ratio(a - b, size) for a, b, size in zip(new, old, sizes, strict=True))
    return length(jnp.stack([length(part) for part in parts]))


def _lbfgs(loss: Callable[[Array], Array], start: Array) -> Array:
    import optax  # slow to import, and needed only here

    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(state: _Descent) -> _Descent:
        count, point, memory, _ = state
        value, gradient = evaluate(point, state=memory)
        change, memory = solver.update(
            gradient, memory, point, value=value, grad=gradient, value_fn=loss
        )
        change = jnp.nan_to_num(change).astype(point.dtype)
        going = (length(change) > epsilon(point) ** 0.6) & (length(point) < 10)
        return _Descent(steps=count + 1, point=point + change, memory=memory, going=going)

    first = _Descent(
        steps=jnp.zeros((), int), point=start, memory=solver.init(start), going=jnp.asarray(True)
    )
    return lax.while_loop(lambda state: state.going & (state.steps < _STEPS), step, first).point
