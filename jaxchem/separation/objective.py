"""The objective of one sample, on a core that holds all its structure:

    cost(sample − signal(t, motion)) + Σ penalty · motion²

The signal is the `Basis`'s. Where peaks move, time is the core's first axis, and stays whole.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.multilinear.compression import compressed
from jaxchem_kernels.multilinear.jacobians import Corner, Jacobian, Products
from jaxchem_kernels.multilinear.objective import Interferents
from jaxchem_kernels.products import coordinates, matmul, outside, squares, stacked, stored
from jaxchem_kernels.solvers.gauss_newton import Quadratic
from jaxtyping import Float, PyTree

from .basis import Basis, Frames, Movement, levelled
from .residual import SPARE_TERMS, level_of

Price = Callable[[Array, Jacobian, PyTree], Quadratic]  # of a residual, from a guess at its terms


class Core(NamedTuple):
    """A sample less its plain least-squares fit, and the signals, on a few profiles a mode."""

    plain: Float[Array, "k"]  # the coefficients of that fit
    squares: Array  # of what it leaves, on all cells
    shape: tuple[int, ...]  # of those cells
    values: Float[Array, "*core"]
    signals: Corner  # with time, if peaks move, as coordinates on `times`
    times: Float[Array, "_ times"] | None
    bases: list[Array | None]
    movement: Movement | None  # with the spectra as coordinates on the bases
    beyond: Quadratic  # plain least squares for what the core leaves out, at the plain fit

    def level(self, ranks: tuple[int, ...]) -> Array:
        """The deviation of the noise. Each profile that the core chose took some of it."""
        sides = zip(ranks, self.shape, self.values.shape, strict=True)
        taken = sum((rank + SPARE_TERMS) * (whole - part) for rank, whole, part in sides)
        return level_of(self.beyond.loss, math.prod(self.shape) - self.values.size - taken)

    def filling(self, signals: Array) -> Array:
        """The `signals`, which are some of its first cells, on all of the core."""
        sides = zip(self.values.shape, signals.shape[1:], strict=True)
        return jnp.pad(signals, [(0, 0), *((0, whole - part) for whole, part in sides)])


class Details(NamedTuple):
    interferents: Interferents
    left: Array  # the sum of squares of the residual, on all cells


def core_of(
    basis: Basis, frames: Frames, mode: int | None, ranks: tuple[int, ...], x: Array
) -> Core:
    """`x` is complete, and less the origin. The `ranks` are in the order of the core's axes."""
    x = levelled(basis.baselines, x)
    plain = coordinates(x, basis.flat)
    rest = x - matmul(plain, basis.flat).reshape(x.shape)
    total, counts = squares(rest), [rank + SPARE_TERMS for rank in ranks]
    profiles, times, movement = list(frames.profiles), None, None
    if mode is not None:
        rest, times, profiles[0] = jnp.moveaxis(rest, mode, 0), profiles[0].T, None  # type: ignore[union-attr]
    values, bases = compressed(rest, profiles, counts)

    # A basis begins with its frame, so coordinates on the frame need no change.
    turns = list(bases)
    for axis, frame in enumerate(profiles[: frames.held]):
        turns[axis] = None if frame is None or bases[axis] is not None else frame.T
    signals = Corner(tucker.contract(frames.signals, [None, *turns]))
    if mode is not None:
        movement = basis.movements[mode]
        spectra = movement.peaks.spectra.reshape(-1, *rest.shape[1:])
        spectra = tucker.contract(spectra, [None, *bases[1:]]).reshape(len(spectra), -1)
        movement = movement._replace(peaks=movement.peaks._replace(spectra=spectra))

    beyond = Quadratic(jnp.maximum(total - squares(values), 0), None, None)  # type: ignore[arg-type]
    if mode is not None or not frames.held:
        inside = signals.cells.reshape(len(plain), -1)
        gram = jnp.diag(jnp.any(basis.to_scores != 0, axis=1)) - matmul(inside, inside.T)
        on_times = values if times is None else tucker.along(values, times, 0)
        beyond = Quadratic(beyond.loss, -signals.times(on_times), gram)
    return Core(plain, total, rest.shape, values, signals, times, bases, movement, beyond)


def objective(
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"] | None,
    parameters: Float[Array, "parameters"],
    guess: PyTree,
) -> Quadratic:
    """Its details are `Details`."""
    count, beyond = len(core.plain), core.beyond.loss
    change, motions = parameters[:count] - core.plain, (0, len(parameters) - count)
    if core.movement is None:
        fitted = matmul(change, core.signals.cells.reshape(count, -1))
        fitted = core.filling(fitted.reshape(1, *core.signals.cells.shape[1:]))[0]
        jacobian = core.signals
    else:
        fitted, jacobian = _in_motion(core, core.movement, parameters)
    loss, gradient, curvature, interferents, guess = price(core.values - fitted, jacobian, guess)
    if core.beyond.gradient is not None:
        pull = core.beyond.gradient - matmul(core.beyond.curvature, change)
        beyond -= matmul(core.beyond.gradient + pull, change)
        gradient += jnp.pad(pull, motions)
        curvature += jnp.pad(core.beyond.curvature, motions)
    if penalty is not None:
        loss, gradient = loss + matmul(penalty, parameters**2), gradient - penalty * parameters
        curvature += jnp.diag(penalty)
    details = Details(interferents, interferents.left + beyond)
    return Quadratic(loss + beyond, gradient, curvature, details, guess)


def _in_motion(core: Core, movement: Movement, parameters: Array) -> tuple[Array, Products]:
    """The signal less the plain fit, and its Jacobian.

    Both are sums of a few terms: the signals' own, what the motion adds to each peak, and the
    slopes of the peaks by each kind of change.
    """
    peaks, (count, frame, *others) = movement.peaks, core.signals.cells.shape
    moved, slopes = peaks.moved(movement.curves, movement.motion(parameters))
    own = stacked([moved - peaks.profiles, *slopes])
    own = outside(own.reshape(-1, moved.shape[1]), peaks.baseline)
    assert core.times is not None
    profiles = jnp.vstack([jnp.tile(core.times, (count, 1)), own])
    spectra = core.signals.cells.reshape(count * frame, -1), jnp.tile(peaks.spectra, (5, 1))
    spectra = jnp.vstack(spectra)

    amounts = matmul(movement.amounts(parameters[:count]), peaks.members)
    of_signals = jnp.repeat(jnp.eye(count, dtype=amounts.dtype), frame, axis=1)
    by_amount = jnp.hstack([of_signals, matmul(movement.content[1:], peaks.members)])
    weights = block_diag(by_amount, peaks.changes_by_motion())
    weights *= jnp.pad(jnp.tile(amounts, 4), (by_amount.shape[1], 0), constant_values=1)[None]
    sizes = jnp.append(jnp.repeat(parameters[:count] - core.plain, frame), amounts)
    fitted = matmul(stored(profiles[: len(sizes)].T), spectra[: len(sizes)] * sizes[:, None])
    return fitted.reshape(-1, *others), Products(weights, profiles, spectra.reshape(-1, *others))
