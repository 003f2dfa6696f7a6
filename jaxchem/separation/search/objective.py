"""The objective of one sample, on a core that holds all its structure:

    cost(sample − signal(t, motion)) + Σ penalty · motion²

The signal is the `Basis`'s. Where peaks move, time is the core's first axis, and stays whole.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import plus_diagonal
from jaxchem_kernels.batching import padded_switch
from jaxchem_kernels.multilinear.compression import compressed
from jaxchem_kernels.multilinear.jacobians import Corner, Jacobian, Products
from jaxchem_kernels.multilinear.objective import Interferents
from jaxchem_kernels.products import coordinates, identity, matmul, squares, stored
from jaxchem_kernels.solvers.gauss_newton import Quadratic
from jaxtyping import Float, PyTree

from ..basis import Basis, Frames, levelled
from ..moving.movement import Movement
from ..residual import SPARE_TERMS

T = TypeVar("T")

Price = Callable[[Array, Jacobian, PyTree], Quadratic]  # of a residual, from a guess at its terms


class SampleAxes(NamedTuple):
    """What a search must know of a sample's axes, in the order of the core's."""

    shape: Array
    ranks: Array  # the most interferents in each
    freedom: Array  # of what the core leaves out
    largest_term: Array  # the noise floor of an unfolding of a cube's core, in variances


class Core(NamedTuple):
    """A sample less its plain least-squares fit, and the signals, on a few profiles a mode."""

    plain: Float[Array, "k"]  # the coefficients of that fit
    squares: Array  # of what it leaves, on all cells
    layout: SampleAxes
    values: Float[Array, "*core"]
    signals: Corner  # with time, if peaks move, as coordinates on `times`
    times: Float[Array, "_ times"] | None
    bases: list[Array | None]
    movement: Movement | None  # with the spectra as coordinates on the bases
    beyond: Quadratic  # plain least squares for what the core leaves out, at the plain fit

    def filling(self, signals: Array) -> Array:
        """The `signals`, which are some of its first cells, on all of the core."""
        sides = zip(self.values.shape, signals.shape[1:], strict=True)
        return jnp.pad(signals, [(0, 0), *((0, whole - part) for whole, part in sides)])


class Details(NamedTuple):
    interferents: Interferents
    left: Array  # the sum of squares of the residual, on all cells


def core_of(
    basis: Basis,
    frames: Sequence[Frames],
    movement: Movement | None,
    ranks: tuple[int, ...],
    x: Array,
) -> Core:
    """Compress a complete sample `x`, from which the origin is subtracted.

    With a `movement` there are `frames` for each mode that could move.
    """
    x = levelled(basis.baselines, x)
    plain = coordinates(x, basis.flat)
    rest = x - matmul(plain, basis.flat).reshape(x.shape)
    ways = [partial(_on_frames, own, ranks, rest) for own in frames]
    values, cells, times, bases, spectra, layout = along_its_mode(frames, movement, ways)
    total, signals = squares(rest), Corner(cells)
    if movement is not None:
        spectra = spectra.reshape(len(spectra), -1)
        movement = movement._replace(peaks=movement.peaks._replace(spectra=spectra))

    beyond = Quadratic(jnp.maximum(total - squares(values), 0), None, None)  # type: ignore[arg-type]
    if movement is not None or not frames[0].held:
        inside = cells.reshape(len(plain), -1)
        gram = plus_diagonal(-matmul(inside, inside.T), jnp.any(basis.to_scores != 0, axis=1))
        on_times = values if times is None else tucker.along(values, times, 0)
        beyond = Quadratic(beyond.loss, -signals.times(on_times), gram)
    return Core(plain, total, layout, values, signals, times, bases, movement, beyond)


def along_its_mode(
    frames: Sequence[Frames], movement: Movement | None, ways: Sequence[Callable[[], T]]
) -> T:
    """Call the one of the `ways` that belongs to the `movement`'s mode. They match the `frames`."""
    later: list[Any] = [own.mode for own in frames[1:]]
    index = 0 if movement is None else sum(movement.mode >= mode for mode in later)
    return padded_switch(index, ways)


def time_first(mode: int | None, values: Sequence[T]) -> tuple[T, ...]:
    """A value for each axis of a sample, in the order of a core's axes."""
    return tuple(values[axis] for axis in sorted(range(len(values)), key=lambda axis: axis != mode))


def _on_frames(frames: Frames, ranks: tuple[int, ...], rest: Array) -> tuple[Any, ...]:
    """The values, the signals, the times, the bases, the peaks' spectra and the layout."""
    profiles, times, spectra = list(frames.profiles), None, None
    if frames.mode is not None:
        rest, times, profiles[0] = jnp.moveaxis(rest, frames.mode, 0), profiles[0].T, None  # type: ignore[union-attr]
    ranks = time_first(frames.mode, ranks)
    values, bases = compressed(rest, profiles, [rank + SPARE_TERMS for rank in ranks])

    # A basis begins with its frame, so coordinates on the frame need no change.
    turns = list(bases)
    for axis, frame in enumerate(profiles[: frames.held]):
        turns[axis] = None if frame is None or bases[axis] is not None else frame.T
    signals = tucker.contract(frames.signals, [None, *turns])
    if frames.spectra is not None:
        spectra = tucker.contract(frames.spectra, [None, *bases[1:]])
        for axis in range(1, rest.ndim):  # along any mode, the bases must be alike
            if bases[axis] is None:
                bases[axis] = identity(rest.shape[axis], rest.dtype)

    # Each profile that the core chose took some of the noise.
    sides = list(zip(ranks, rest.shape, values.shape, strict=True))
    taken = sum((rank + SPARE_TERMS) * (whole - part) for rank, whole, part in sides)
    largest_term = max((whole**0.5 + (values.size / part) ** 0.5) ** 2 for _, whole, part in sides)
    counts = (jnp.array(each, jnp.int32) for each in (rest.shape, ranks))
    sizes = (
        jnp.array(each, rest.dtype) for each in (rest.size - values.size - taken, largest_term)
    )
    return values, signals, times, bases, spectra, SampleAxes(*counts, *sizes)


def objective(
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"] | None,
    parameters: Float[Array, "parameters"],
    guess: PyTree,
) -> Quadratic:
    """The cost with its gradient and curvature, over the core and what the core leaves out."""
    count, beyond = len(core.plain), core.beyond.loss
    change, motions = parameters[:count] - core.plain, (0, len(parameters) - count)
    if core.movement is None:
        fitted = matmul(change, core.signals.cells.reshape(count, -1))
        fitted = core.filling(fitted.reshape(1, *core.signals.cells.shape[1:]))[0]
        jacobian: Jacobian = core.signals
    else:
        fitted, jacobian = signal_in_motion(core, core.movement, parameters)
    loss, gradient, curvature, interferents, guess = price(core.values - fitted, jacobian, guess)
    if core.beyond.gradient is not None:
        pull = core.beyond.gradient - matmul(core.beyond.curvature, change)
        beyond -= matmul(core.beyond.gradient + pull, change)
        gradient += jnp.pad(pull, motions)
        curvature += jnp.pad(core.beyond.curvature, motions)
    if penalty is not None:
        loss, gradient = loss + matmul(penalty, parameters**2), gradient - penalty * parameters
        curvature = plus_diagonal(curvature, penalty)
    details = Details(interferents, interferents.left + beyond)
    return Quadratic(loss + beyond, gradient, curvature, details, guess)


def signal_in_motion(core: Core, movement: Movement, parameters: Array) -> tuple[Array, Products]:
    """The signal less the plain fit, and its Jacobian.

    Both are sums of a few terms: the signals' own, what the motion adds to each peak, and the
    slopes of the peaks by each kind of change.
    """
    count, frame, *others = core.signals.cells.shape
    changes = movement.changes(parameters)
    assert core.times is not None
    profiles = jnp.concatenate([jnp.tile(core.times, (count, 1)), changes.added, changes.slopes])
    of_signals = core.signals.cells.reshape(count * frame, -1)
    spectra = jnp.concatenate([of_signals, jnp.tile(movement.peaks.spectra, (5, 1))])
    by_coefficient = jnp.repeat(jnp.eye(len(parameters), count, dtype=spectra.dtype), frame, axis=1)
    weights = jnp.concatenate([by_coefficient, changes.weights], axis=1)
    sizes = jnp.append(jnp.repeat(parameters[:count] - core.plain, frame), changes.amounts)
    fitted = matmul(stored(profiles[: len(sizes)].T), spectra[: len(sizes)] * sizes[:, None])
    return fitted.reshape(-1, *others), Products(weights, profiles, spectra.reshape(-1, *others))
